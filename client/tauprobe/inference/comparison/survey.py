"""A survey's expected objects as weighted draws, and the sample that one selection makes of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.comparison.paired import Blocks
from tauprobe.inference.comparison.points import Points
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws

_FOR_EFFICIENCY = 4096
"""The number of each population's draws to which ε is fitted. The fits are unbiased whatever its error."""


@dataclass(frozen=True)
class Selection:
    """Which draws one candidate passes at one threshold."""

    passed: Mask
    """Whether each of a survey's draws passes, and then each of its spare ones."""
    seen: tuple[str, ...]
    """The columns that decide the selection."""
    asked: Mask
    """Whether each draw is put to each stage, with shape (n, stages)."""
    score: Floats | None = None
    """Each draw's score, if the fit uses one as evidence. It is NaN where a draw has none."""


@dataclass(frozen=True)
class Selected:
    """The draws that pass, with the density R of a fit that knows how they were selected."""

    rows: Mask
    points: Points
    weight: Floats
    offset: Floats
    """The logarithm of each population's factor in R."""
    measured: bool
    """Whether the offset holds a measured ε."""

    @cached_property
    def density(self) -> MixtureDensity:
        return self.points.density(self.offset)

    @cached_property
    def typed_density(self) -> MixtureDensity:
        return self.points.density(None)


@dataclass(frozen=True)
class Elsewhere:
    """Draws made at other parameters than the truth, in the same blocks."""

    draws: Draws
    centre: Floats


class _Undeclared(Problem):
    """One declared efficiency cannot hold for every candidate, so none is used."""

    @property
    def treatment(self) -> Treatment:
        if (usual := super().treatment) is not Treatment.DECLARED:
            return usual
        return Treatment.CANCELS if set(self.seen) <= set(self.catalogue.columns) else Treatment.MEASURED


@dataclass(frozen=True)
class ExpectedSurvey:
    model: Model
    """The model, conditioned on the draws."""
    truth: Floats
    observed: tuple[str, ...]
    draws: Draws
    """Detected objects, whose positive weights add up to the survey's size."""
    drawn: int
    """How many draws it took to get them."""
    draw_at: Callable[[Floats], Draws] | None = None
    """New detected objects, at other parameters. None where the draws are a table of simulations."""
    spare: Elsewhere | None = None
    """Objects of the first population, spread as a fit would spread it to cover the contaminants."""
    seen: tuple[str, ...] = ()
    """What may have decided a selection that is recorded in a table of simulations."""

    @cached_property
    def queried(self) -> Draws:
        return self.draws if self.spare is None else Draws.join([self.draws, self.spare.draws])

    @cached_property
    def points(self) -> Points:
        return Points.of(self.model, self.draws)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(np.bincount(self.draws.block, self.draws.weight) / self.draws.weight.sum())

    @property
    def unselected(self) -> Selection:
        return Selection(np.ones(len(self.queried), bool), self.seen, np.empty((len(self.queried), 0), bool))

    def select(self, selection: Selection) -> Selected:
        passed = selection.passed[: len(self.draws)]
        rows = np.flatnonzero(passed)
        points, draws, offset = self.points.take(rows), self.draws.take(rows), self._optional[:, rows]
        if selection.score is not None:
            draws = replace(draws, objects={**draws.objects, SCORE: selection.score[rows]})
        log_efficiency = self._log_efficiency(draws, points.position, selection.seen)
        if log_efficiency is not None:
            offset = offset + log_efficiency
        return Selected(passed, points, draws.weight, offset, log_efficiency is not None)

    def optional_factors(self, draws: Draws) -> Floats:
        """The logarithm of each population's density in the optional columns that are fitted."""
        nothing = np.zeros((len(self.model.populations), len(draws)))
        if not set(self.observed) & set(self.model.optional):
            return nothing
        used = {name: draws.objects[name] for name in self.observed}
        return np.asarray(MixtureDensity.mixed(self.model, used, nothing).offset)

    def _log_efficiency(self, draws: Draws, position: Floats, seen: tuple[str, ...]) -> Floats | None:
        """ln ε of each population at each draw, with the calibration of any score; or None if ε cancels."""
        population, asked = draws.objects[TRUE_TYPE], ~protocols.exempt(self.model, draws.objects)
        share = np.minimum(_FOR_EFFICIENCY / np.maximum(np.bincount(population, asked), 1), 1)[population]
        few = replace(draws, weight=draws.weight / share).take(position < share)
        fitted = (name for name in (*self.observed, SCORE) if name in few.objects)
        catalogue = Catalogue({name: few.objects[name] for name in fitted}, few.weight)
        problem = _Undeclared(self.model, catalogue, seen)
        if problem.treatment is not Treatment.MEASURED:
            return None
        # The contaminants are the rare events that the regression learns from.
        rare = few.weight[few.objects[TRUE_TYPE] > 0]
        unit = float(rare.mean()) if len(rare) else 1.0
        return problem.efficiency(few.keep(self.observed), self.truth, unit).log(draws.objects)

    @cached_property
    def _optional(self) -> Floats:
        return self.optional_factors(self.draws)
