"""An analysis, repeated on many mocks whose truth is known, with one set of queries for them all."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tauprobe.config.by_parameter import parameter_index, parameters_with
from tauprobe.config.loading import StudySource, load
from tauprobe.config.schema import Study
from tauprobe.config.validate import ValidateSection
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import KNOWN_TYPE, Data
from tauprobe.inference.shared_draws import SharedDraws, pooled
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.messages import Note
from tauprobe.models.model import SCORE
from tauprobe.querying import DEFAULT_CACHE
from tauprobe.results.analysis import Analysis
from tauprobe.results.blinding.offsets import censored, read_offsets
from tauprobe.results.conclusion import about_the_target
from tauprobe.results.mocks import FailedMock, FittedMock, MockFit
from tauprobe.results.record import query_totals
from tauprobe.results.validation import Validation, conclude_validation
from tauprobe.workflows.cluster.processes import cores, in_processes
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.session import CacheFile, Session, integrate_data, open_session
from tauprobe.workflows.simulations import integrate_simulations
from tauprobe.workflows.validation.fitting import MockFitter
from tauprobe.workflows.validation.from_files import MockFiles, list_files, read_mocks
from tauprobe.workflows.validation.from_model import draw_mocks
from tauprobe.workflows.validation.from_simulation import divide_simulation
from tauprobe.workflows.validation.mocks import DEFAULT_MOCKS, Mock

_WORTH_WORKERS = 8.0
"""Seconds of fitting below which other processes would take longer to start than they save."""
_NO_SYSTEMATICS = Note(
    "[[systematics]] are left out, since the mocks have none: each error is statistical, Monte Carlo and model."
)


def validate(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> Validation:
    """Fit many mock catalogues as the study fits its own, and test whether the fits recover the truth.

    The mocks are the files that the study's [validate] table names. Without files they are parts of the study's
    simulation, and without a simulation they are drawn from the best fit. All share one set of queries.

    Parameters
    ----------
    study : path or dict
        The study file, or a dict shaped like it.
    cache : path or None
        Where the classifiers' answers are kept. With a cache, an interrupted validation repeats no query.
    seed : int, optional
        Replaces the study's seed, which decides the draws and any mocks that are not files.
    overrides : dict, optional
        Dotted keys and their new values, as `--set` takes them.
    offline : bool
        Take every answer from the cache, and contact no classifier.
    progress : bool
        Show progress bars on a terminal.
    scheduler : str or distributed.Client, optional
        A Dask scheduler, whose workers then fit the mocks in place of this machine's cores.

    Returns
    -------
    Validation
        Each parameter's bias, pulls and coverage, each mock's fit, and `passed`. Failing is no error.

    Examples
    --------
    >>> validation = tauprobe.validate("study.toml", overrides={"validate.mocks": 100})
    >>> Om = validation.parameters["Om"]
    >>> print(validation.passed, Om.bias, Om.bias_error, Om.pull_width, Om.coverage["95"])
    >>> validation.write("validation")
    """
    loaded = with_photoz(load(study, seed, overrides))
    section, model, offsets = loaded.study.validation, loaded.model, read_offsets(loaded)
    notes: list[str] = [*loaded.notes, *[_NO_SYSTEMATICS] * bool(loaded.study.systematics)]
    # Mistakes that need no classifier to be found are reported before any is started.
    for name in section.criteria.parameters or ():
        parameter_index(model, name, "validate.criteria.parameters")
    files = None if section.files is None else list_files(loaded, section)
    if files is None and loaded.study.simulations is None:
        parameters_with(model, section.truth, "validate.truth")

    simulations = loaded.study.simulations
    if files is not None and simulations is not None:
        # A stated offset puts the simulation on the data's scale of magnitudes. That of the mocks is measured.
        simulations = simulations.model_copy(update={"magnitude_offset": None})
    for_mocks = loaded.with_study(systematics=[], simulations=simulations)

    with open_session(for_mocks, cache, offline, progress, scheduler) as session:
        made = _make_mocks(session, section, files, offsets)
        usable = [one for one in made.mocks if isinstance(one, Mock)]
        _require_one(made.mocks)
        notes += _about_unknown_truth(session, section, usable)
        notes += _about_evidence(session.data, usable[0])
        shared, of_draws = made.shared or _share(made.session, usable)
        session.pipeline.confirm()
        fitter = MockFitter(_without_tables(session), model, shared)
        fits = _fit_all(session, fitter, [one.data for one in usable], scheduler is not None, notes)
        outcomes = iter(list(session.bars.track(fits, len(usable), "mocks")))
        mocks = [_joined(one, next(outcomes)) if isinstance(one, Mock) else one for one in made.mocks]
        _require_one(mocks)
        return conclude_validation(
            model,
            section.criteria,
            made.source,
            mocks,
            session.data,
            shared,
            query_totals(session.pipeline.counts()) | {"selecting_mocks": made.queries},
            [
                *notes,
                *made.notes,
                *censored(of_draws, offsets if made.shared else ()),
                *session.pipeline.warnings,
            ],
            replace(session, loaded=loaded).provenance(session.data),
        )


@dataclass(frozen=True)
class _Made:
    source: str
    mocks: Sequence[Mock | FailedMock]
    queries: dict[str, int]
    """Those that selected the mocks."""
    session: Session
    """With what is left of any simulation."""
    notes: Sequence[str] = ()
    shared: tuple[SharedDraws, list[str]] | None = None
    """The draws and their warnings, if they had to be made first."""


def _make_mocks(
    session: Session, section: ValidateSection, files: list[MockFiles] | None, offsets: Mapping[str, float]
) -> _Made:
    """The `offsets` are those that blind the catalogue's own fit."""
    study, shared, notes = session.loaded.study, None, list[str]()
    if files is None and session.simulations is None:
        # These are the very draws of `run`, so its cache serves.
        root = np.random.SeedSequence(study.seed)
        data, problem, outcome = integrate_data(session, study.integration, root)
        # A mock's truth is shown, so in a blind analysis the mocks are drawn from the blinded fit.
        shown = outcome.fit.theta + [offsets.get(name, 0.0) for name in problem.model.names]
        best = dict(zip(problem.model.names, np.clip(shown, *problem.model.bounds).tolist(), strict=True))
        theta = parameters_with(problem.model, best | section.truth, "validate.truth")
        if not section.truth:
            shared = _shared(Analysis(study, data, problem, outcome, (), ()))
        if flags := [flag for flag in outcome.fit.flags if flag in ("not_converged", "out_of_reach")]:
            notes.append(
                f"The mocks are drawn from a fit that is flagged {flags[0]}. `tauprobe run` says why."
            )
    before = query_totals(session.pipeline.counts())
    mocks: Sequence[Mock | FailedMock]
    if files is not None:
        source = "files"
        mocks = list(session.bars.track(read_mocks(session, section, files), len(files), "reading mocks"))
    elif session.simulations is not None:
        division = divide_simulation(session, section)
        source, mocks, notes = "simulation", division.mocks, division.notes
        session = replace(session, simulations=division.rest)
    else:
        source, drawn = "model", draw_mocks(session, problem, theta)
        mocks = list(session.bars.track(drawn, section.mocks or DEFAULT_MOCKS, "drawing mocks"))
    after = query_totals(session.pipeline.counts())
    queries = {key: after[key] - before[key] for key in ("requested", "cached", "sent")}
    return _Made(source, mocks, queries, session, notes, shared)


def _require_one(mocks: Sequence[Mock | FittedMock | FailedMock]) -> None:
    if len(failed := [one for one in mocks if isinstance(one, FailedMock)]) == len(mocks):
        raise DataError(f"every mock failed. The first is {failed[0].name}: {failed[0].failure}")


def _about_unknown_truth(session: Session, section: ValidateSection, mocks: Sequence[Mock]) -> list[str]:
    """Warn of main parameters that cannot be judged. It is an error if none can, or if the study names one."""
    named = section.criteria.parameters
    wanted = named or [one.name for one in session.loaded.model.parameters if one.primary]
    if not (unknown := [name for name in wanted if not any(name in one.truth for one in mocks)]):
        return []
    needed = "the cosmology and M" if unknown[0].startswith("mu_") else "it"
    message = (
        f"truth of {', '.join(unknown)} is not known, so the mocks cannot test it. Give {needed} in validate.truth, "
        "or name other parameters in validate.criteria.parameters"
    )
    if named or unknown == wanted:
        raise StudyError(f"the {message}")
    return [f"The {message}."]


def _about_evidence(data: Data, mock: Mock) -> list[str]:
    keys = {SCORE: "data.score", KNOWN_TYPE: "data.known_types"}
    return [
        f"The mocks have no column for {keys[name]}, so they test the fit without it. Give mocks that have it in "
        "validate.files."
        for name in data.catalogue.evidence
        if name not in mock.data.catalogue.evidence
    ]


def _share(session: Session, mocks: Sequence[Mock]) -> tuple[SharedDraws, list[str]]:
    """Query as a run would for one catalogue that has the design of all the mocks together."""
    study = session.loaded.study
    catalogue = pooled(session.loaded.model, [one.data.catalogue for one in mocks])
    session, notes = replace(session, data=Data(catalogue, "the mocks", {})), list[str]()
    if session.simulations is None:
        _, problem, outcome = integrate_data(session, study.integration, np.random.SeedSequence(study.seed))
    else:
        problem, outcome, simulations = integrate_simulations(session)
        notes += simulations.notes
    return _shared(Analysis(study, session.data, problem, outcome, (), tuple(notes)))


def _shared(analysis: Analysis) -> tuple[SharedDraws, list[str]]:
    draws = SharedDraws.of(analysis.problem, analysis.outcome)
    return draws, [*about_the_target(analysis)[1], *analysis.notes]


def _without_tables(session: Session) -> Study:
    """The study with names in place of any tables in memory, which the workers do not need."""
    study = session.loaded.study
    data = study.data.model_copy(update={"file": None if study.data.file is None else session.data.source})
    simulations = study.simulations and study.simulations.model_copy(update={"file": ""})
    return study.model_copy(
        update={"data": data, "simulations": simulations, "validation": ValidateSection()}
    )


def _fit_all(
    session: Session, fitter: MockFitter, catalogues: list[Data], on_cluster: bool, notes: list[str]
) -> Iterator[MockFit | str]:
    """Every fit starts from the centre of the shared draws, so no result depends on how the work is divided."""
    started, rest = time.perf_counter(), catalogues[1:]
    yield (first := fitter.fit(catalogues[0]))
    fitter = fitter if isinstance(first, str) else replace(fitter, poles=first.poles)
    asked = session.loaded.study.validation.workers
    workers, expected = min(asked or cores(), len(rest)), (time.perf_counter() - started) * len(rest)
    if on_cluster:
        yield from session.selector.executor.map(fitter.fit, rest)
    elif workers > 1 and (asked or expected > _WORTH_WORKERS):
        yield from in_processes(fitter.fit, rest, workers, session.loaded.base, notes.append)
    else:
        yield from map(fitter.fit, rest)


def _joined(mock: Mock, outcome: MockFit | str) -> FittedMock | FailedMock:
    if isinstance(outcome, str):
        return FailedMock(mock.name, outcome)
    return FittedMock(mock.name, mock.data, mock.truth, outcome)
