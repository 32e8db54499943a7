"""Each variant of a study in turn, and how far it moves the main fit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np

from tauprobe.config.loading import LoadedStudy
from tauprobe.config.variants import VariantSection
from tauprobe.errors import StudyError, TauprobeError
from tauprobe.inference.errors.differences import Influences
from tauprobe.inference.shared_draws import SharedDraws
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.results.analysis import Analysis, Variant
from tauprobe.results.blinding.offsets import read_offsets
from tauprobe.results.record import query_totals
from tauprobe.results.variants.entries import failed_variant, fitted_variant
from tauprobe.sampling.sample import Sample
from tauprobe.workflows.analyse import analyse
from tauprobe.workflows.classifiers import Classifiers
from tauprobe.workflows.data import prepare
from tauprobe.workflows.session import Session, read_table_of_simulations
from tauprobe.workflows.variants.sharing import with_shared_draws

Opener = Callable[[LoadedStudy], AbstractContextManager[Session]]
"""Opens a session with the main study's cache, for a variant that has other classifiers or thresholds."""

_MAIN, _OWN = "main", "own"
"""The names of two independent sets of draws."""


class VariantFitter:
    """`main` is the finished analysis of the study that is open in `session`."""

    def __init__(self, session: Session, main: Analysis, opener: Opener) -> None:
        self._session, self._main, self._opener = session, main, opener

    def fit(self, section: VariantSection) -> Variant:
        """A variant that fails is returned with the cause."""
        queries = dict.fromkeys(("requested", "cached", "sent", "checks", "retried", "requests", "cost"), 0)
        offsets: Mapping[str, float] = {}
        try:
            loaded = with_photoz(_study_of(section, self._session.loaded))
            offsets = {} if self._main.key is None else read_offsets(loaded)
            with self._open(loaded, queries) as session, np.errstate(all="ignore"):
                analysis, influences, shared = self._analyse(session)
                errors = influences.difference_errors(self._influences)
                figures = fitted_variant(section, analysis, self._main, errors, shared)
        except TauprobeError as error:
            figures = failed_variant(section, str(error))
        except (ArithmeticError, ValueError, IndexError) as error:
            # numpy's and scipy's complaints about a degenerate catalogue. LinAlgError is a ValueError.
            figures = failed_variant(section, f"the fit failed with {type(error).__name__}: {error}")
        return Variant(figures | {"queries": queries}, dict(offsets))

    def _analyse(self, session: Session) -> tuple[Analysis, Influences, bool]:
        """Also says whether the main study's draws served. A table's rows are shared through the cache instead."""
        if self._shared is not None and (found := with_shared_draws(self._main, self._shared, session)):
            return found[0], _influences(*found, _MAIN), True
        analysis = analyse(session)
        return analysis, _influences(analysis, _as_shared(analysis)[1], _OWN), False

    @cached_property
    def _shared(self) -> SharedDraws | None:
        return _as_shared(self._main)[0]

    @cached_property
    def _influences(self) -> Influences:
        sample = (self._shared or self._main.outcome).integral.sample
        return _influences(self._main, sample, _MAIN)

    @contextmanager
    def _open(self, loaded: LoadedStudy, queries: dict[str, int]) -> Iterator[Session]:
        """The variant's inputs, with the running classifiers if they are the same. Its `queries` are filled in."""
        main, same = self._session, loaded.study.classifiers == self._session.loaded.study.classifiers
        before = query_totals(main.pipeline.counts() if same else ())
        with nullcontext(main) if same else self._opener(loaded) as session:
            try:
                if same:
                    select, simulations = prepare(loaded), read_table_of_simulations(loaded)
                    classifiers = Classifiers(main.pipeline, loaded, main.bars, main.selector.executor)
                    data = select(classifiers, simulations)
                    session = replace(
                        main, loaded=loaded, classifiers=classifiers, data=data, simulations=simulations
                    )
                yield session
                session.pipeline.confirm()
            finally:
                after = query_totals(session.pipeline.counts())
                queries.update({key: (after[key] or 0) - (before[key] or 0) for key in queries})


def _study_of(section: VariantSection, main: LoadedStudy) -> LoadedStudy:
    """The variant's study. If its classifiers select otherwise, they must select the catalogue too."""
    loaded = main.changed(section.overrides)
    ours, theirs = ([stage.threshold for stage in one.study.classifiers] for one in (loaded, main))
    data = loaded.study.data
    if (
        ours == theirs
        or data.file is None
        or data.select
        or {"data.file", "data.select"} & {*section.overrides}
    ):
        return loaded
    if len(ours) < len(theirs) or any(new < old for new, old in zip(ours, theirs, strict=False)):
        raise StudyError(
            "the catalogue was selected at the study's threshold, so it lacks the objects that a lower one would add. "
            "Give the candidates before selection as data.file, with data.select = true"
        )
    return loaded.changed({"data.select": True})


def _as_shared(analysis: Analysis) -> tuple[SharedDraws | None, Sample]:
    """The analysis's own draws in blocks; or None and the sample as it is, if that is a table's rows."""
    if analysis.outcome.integral.simulations is not None:
        return None, analysis.outcome.integral.sample
    shared = SharedDraws.of(analysis.problem, analysis.outcome)
    return shared, shared.integral.sample


def _influences(analysis: Analysis, sample: Sample, name: str) -> Influences:
    drawn = name if analysis.outcome.integral.simulations is None else None
    return Influences.of(
        analysis.data, analysis.problem, sample, analysis.outcome.fit, analysis.marginal, drawn
    )
