"""The first steps of every workflow: read a study's inputs, start its classifiers, and select its catalogue."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tauprobe import querying
from tauprobe.arrays import Floats
from tauprobe.config.by_parameter import error_target
from tauprobe.config.limits import require_memory
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import IntegrationSection
from tauprobe.errors import StudyError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome, Solution
from tauprobe.inputs.simulated_fits import SimulatedFits, read_simulated_fits
from tauprobe.inputs.simulations import Simulations, read_simulations
from tauprobe.inputs.systematics import read_systematics
from tauprobe.lightcurves.library import import_sncosmo
from tauprobe.models import protocols
from tauprobe.report.progress import Bars, progress_bars
from tauprobe.results.provenance import provenance
from tauprobe.sampling.selector import Selector
from tauprobe.workflows.budget import choose_method
from tauprobe.workflows.classifiers import Classifiers
from tauprobe.workflows.cluster.scheduler import Scheduler, connect
from tauprobe.workflows.data import measure_typical, prepare
from tauprobe.workflows.integration import Integration, integrate

CacheFile = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Session:
    """A study with its classifiers running and its data in hand."""

    loaded: LoadedStudy
    pipeline: "querying.Pipeline"
    classifiers: Classifiers
    data: Data
    simulations: Simulations | SimulatedFits | None
    bars: Bars
    started: float

    @property
    def selector(self) -> Selector:
        return self.classifiers.selector

    def provenance(self, data: Data) -> dict[str, Any]:
        seconds = time.perf_counter() - self.started
        return provenance(self.loaded.study, self.loaded.label, data, self.pipeline.counts(), seconds)


@contextmanager
def open_session(
    loaded: LoadedStudy, cache: CacheFile, offline: bool, progress: bool, scheduler: Scheduler = None
) -> Iterator[Session]:
    started, study, model = time.perf_counter(), loaded.study, loaded.model
    # Mistakes that need no classifier to be found are reported before any is started.
    error_target(study.integration, model)
    choose_method(study.integration, model)
    require_memory("data.simulate", study.data.simulate, model)
    require_memory("integration.queries", None if study.simulations else study.integration.queries, model)
    select_data = prepare(loaded)
    simulations = read_table_of_simulations(loaded)
    with (
        connect(scheduler, loaded) as connected,
        progress_bars(progress) as bars,
        querying.open_pipeline(
            study.classifiers,
            base=loaded.base,
            cache=None if cache is None else os.fspath(cache),
            label=loaded.label,
            offline=offline,
            progress=bars.answered,
            meanwhile=partial(_import_ahead, loaded),
        ) as pipeline,
        # The sums are then the same on any number of cores, and the cores are left to the classifiers.
        threadpool_limits(1),
    ):
        classifiers = Classifiers(pipeline, loaded, bars, connected.executor)
        for warning in connected.warnings:
            pipeline.warn(warning)
        data = select_data(classifiers, simulations)
        yield Session(loaded, pipeline, classifiers, data, simulations, bars, started)


def _import_ahead(loaded: LoadedStudy) -> None:
    """The slow imports that a survey would otherwise make later, each in a second or two."""
    study = loaded.study
    if protocols.column_roles(loaded.model).covariates and study.integration.method in ("auto", "adaptive"):
        import_module("sklearn.ensemble")
    if study.lightcurves is not None and study.simulated_lightcurves is None:
        # The renderer raises it again, after its own checks of the study.
        with suppress(StudyError):
            import_sncosmo()


def read_table_of_simulations(loaded: LoadedStudy) -> Simulations | SimulatedFits | None:
    if (section := loaded.study.simulations) is None:
        return None
    return (read_simulated_fits if section.density is None else read_simulations)(loaded, section)


def integrate_data(
    session: Session, section: IntegrationSection, seed: np.random.SeedSequence, pilot: int | None = None
) -> tuple[Data, Problem, Outcome]:
    """Integrate, and give the data that were fitted.

    Those are the session's, but for a typical sample that was made on the assumption of a constant efficiency. If
    any round rules that out, the typical sample is measured with queries.
    """
    data, selector, model = session.data, session.selector, session.loaded.model
    if data.expected_fit is not None:
        problem = Problem.of(model, data.catalogue, selector.inputs)
        for outcome in Integration(problem, selector, section, seed, pilot).rounds():
            if not _agrees(outcome, data.expected_fit):
                break
        else:
            return data, problem, outcome
        data = read_systematics(session.loaded)(measure_typical(session.loaded.study.data, model, selector))
    problem = Problem.of(model, data.catalogue, selector.inputs)
    return data, problem, integrate(problem, selector, section, seed, pilot)


def _agrees(solution: Solution, expected: Floats) -> bool:
    fit, allowed = solution.fit, 5 * solution.mc_error.of_value + 0.03 * solution.fit.sigma
    return not fit.at_range_edge.any() and bool(np.all(np.abs(fit.theta - expected) <= allowed))
