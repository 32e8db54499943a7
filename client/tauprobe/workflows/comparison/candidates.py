"""Puts a comparison's draws to the study's own stages once, and their survivors to each candidate's."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tauprobe import querying
from tauprobe.arrays import Floats
from tauprobe.config.compare import CandidateSection
from tauprobe.config.loading import LoadedStudy
from tauprobe.inference.comparison.survey import ExpectedSurvey, Selection
from tauprobe.lightcurves.photometry import INPUTS
from tauprobe.models.model import SCORE
from tauprobe.querying import Stage, StageCounts
from tauprobe.report.progress import progress_bars
from tauprobe.sampling.executor import Executor
from tauprobe.sampling.sample import passing, with_score
from tauprobe.workflows.classifiers import Classifiers
from tauprobe.workflows.comparison.common_table import CommonTable
from tauprobe.workflows.data import accepts_nothing
from tauprobe.workflows.session import CacheFile


@dataclass(frozen=True)
class Answered:
    """Every draw's scores from a chain of stages."""

    stages: tuple[Stage, ...]
    counts: tuple[StageCounts, ...]
    seen: tuple[str, ...]
    scores: Floats

    def selection(self, last_threshold: float | None = None) -> Selection:
        thresholds = np.array([stage.threshold for stage in self.counts])
        if last_threshold is not None:
            thresholds[-1] = last_threshold
        used = max((k for k, stage in enumerate(self.stages) if stage.use_score), default=None)
        score = with_score({}, self.scores, used).get(SCORE)
        return Selection(passing(self.scores, thresholds), self.seen, np.isfinite(self.scores), score)

    def as_evidence(self) -> Selection:
        """The last stage rejects nothing, and the fit uses its score."""
        return replace(self.selection(-np.inf), score=with_score({}, self.scores, -1)[SCORE])


@dataclass(frozen=True)
class Asker:
    """Only one candidate's servers run at a time. `counts` includes what a candidate spent before it failed."""

    loaded: LoadedStudy
    survey: ExpectedSurvey
    table: CommonTable | None
    cache: CacheFile
    offline: bool
    progress: bool
    executor: Executor
    counts: list[StageCounts] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def ask_own(self) -> Answered:
        nothing = Answered((), (), self.survey.seen, np.empty((len(self.survey.queried), 0)))
        if not self.loaded.study.classifiers:
            return nothing
        own = self._extended(nothing, self.loaded.study.classifiers, "")
        if not own.selection().passed.any():
            raise accepts_nothing(len(own.scores))
        return own

    def ask(self, candidate: CandidateSection, after: Answered) -> Answered:
        return self._extended(after, candidate.classifiers, f"{candidate.name}: ")

    def _extended(self, before: Answered, stages: Sequence[Stage], prefix: str) -> Answered:
        loaded, draws = self.loaded, self.survey.queried
        survivors = replace(draws, weight=draws.weight * before.selection().passed)
        with (
            progress_bars(self.progress) as bars,
            querying.open_pipeline(
                stages,
                base=loaded.base,
                cache=None if self.cache is None else os.fspath(self.cache),
                label=loaded.label,
                offline=self.offline,
                progress=lambda stage, objects: bars.answered(prefix + stage, objects),
            ) as pipeline,
        ):
            try:
                reads_curves = any(set(inputs) & set(INPUTS) for inputs in pipeline.inputs)
                alone = loaded.with_study(
                    classifiers=list(stages), lightcurves=loaded.study.lightcurves if reads_curves else None
                )
                classifiers = Classifiers(pipeline, alone, bars, self.executor)
                selector = classifiers.selector if self.table is None else self.table.selector(classifiers)
                scores = selector.answers(self.survey.model, survivors)
                pipeline.confirm()
            finally:
                counts = [replace(one, name=prefix + one.name) for one in pipeline.counts()]
                self.counts.extend(counts)
            self.warnings.extend(note for note in pipeline.warnings if note not in self.warnings)
        return Answered(
            (*before.stages, *stages),
            (*before.counts, *counts),
            (*before.seen, *selector.inputs),
            np.hstack([before.scores, scores]),
        )
