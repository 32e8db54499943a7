"""One analysis, from the study to the result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tauprobe.config.loading import StudySource, load
from tauprobe.inference.checks.assumptions import about_dropped_rows
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.querying import DEFAULT_CACHE
from tauprobe.results.analysis import Analysis
from tauprobe.results.conclusion import conclude
from tauprobe.results.result import Result
from tauprobe.workflows.budget import section_for_run
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.session import CacheFile, integrate_data, open_session
from tauprobe.workflows.simulations import integrate_simulations, recorded_stages


def run(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> Result:
    """Fit the selection-corrected likelihood of a study, given as a path or as a dict shaped like the file.

    `cache=None` keeps no answers. `overrides` maps dotted keys to values, as `--set` does. With `offline`,
    every answer must come from the cache. `scheduler` is a Dask scheduler's address or a
    `distributed.Client`, whose workers then draw and render.

    A missed target is no error: see `integration["target_reached"]`.
    """
    loaded = with_photoz(load(study, seed, overrides))
    with open_session(loaded, cache, offline, progress, scheduler) as session:
        data, pipeline, simulations = session.data, session.pipeline, None
        if session.simulations is None:
            root = np.random.SeedSequence(loaded.study.seed)
            data, problem, outcome = integrate_data(
                session, section_for_run(loaded.study, loaded.model), root
            )
        else:
            problem, outcome, simulations = integrate_simulations(session)
        pipeline.confirm()
        stages = *recorded_stages(simulations), *pipeline.counts()
        notes = (
            *loaded.notes,
            *about_dropped_rows(problem.model, data.kept, outcome.integral.sample),
            *(simulations.notes if simulations else ()),
            *pipeline.warnings,
        )
        return conclude(
            Analysis(loaded.study, data, problem, outcome, stages, notes), session.provenance(data)
        )
