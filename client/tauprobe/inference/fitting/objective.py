"""The likelihood of one catalogue and one sample of draws, in the forms that a fit needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.solver import AnchoredAt, Box
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.likelihood.information import fisher
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser, Reweighting, reweight
from tauprobe.inference.problem import Problem
from tauprobe.memo import Memo
from tauprobe.models import protocols
from tauprobe.sampling.sample import Draws, Sample

REWEIGHTING_RANGE = 3.0
"""How far from their centre draws are reweighted, in units of each parameter's scale."""
MANY_PARAMETERS = 8
"""With more parameters, the Hessian is most of the work of a fit, and is taken from a subsample of the draws."""
_COARSE = 2**13
"""The number of draws, and of objects, in the subsample that is searched before the full likelihood is."""
_MOST_GROWTH, _LARGEST_NEGATIVE_SHARE, _MOST_TRIMS = 10.0, 0.1, 8
"""A draw of negative weight has drawn the fit to itself if its weight has grown this many times, to this share of S̄."""

Found = TypeVar("Found")


class Objective:
    """`box` is the range of θ that a fit may search, and `unconstrained` marks the parameters that ln L ignores."""

    def __init__(
        self, problem: Problem, sample: Sample, final: bool = True, trimmed_at: tuple[Floats, ...] = ()
    ) -> None:
        """Unless the fit is `final`, ε is measured from a subsample, which costs the fit a little precision.

        Draws of negative weight are ignored if that weight explodes at any of the points `trimmed_at`.
        """
        self.problem, self.centre, model = problem, sample.centre, problem.model
        self.trimmed_at = trimmed_at
        draws = self._by_group(sample)
        for_efficiency = draws if final or not self.follows_fit else draws.thinned(4 * _COARSE)
        self.efficiency = problem.efficiency(for_efficiency, self.centre, float(sample.queried.weight.mean()))
        self._draws, self._catalogue = draws, problem.compact_catalogue()

        self._few_draws = draws
        if len(draws) > (most := max(_COARSE, 32 * len(problem.counts))):
            # Far from the centre a negative weight can cancel the rest of S̄, and a search would end at that pole.
            self._few_draws = self._in_proportion(draws.take(draws.weight > 0)).thinned(most)

        expected = self.fisher(self.centre)
        self.information = expected + np.diag(model.scales**-2)
        """The Fisher information at the centre, made positive definite, which scales the solver's steps."""
        self.unconstrained = np.diag(expected) * model.scales**2 < 1e-18 * problem.catalogue.size
        extent, (lower, upper) = (
            np.where(self.unconstrained, 0, REWEIGHTING_RANGE * model.scales),
            model.bounds,
        )
        self.box = Box(np.maximum(lower, self.centre - extent), np.minimum(upper, self.centre + extent))

    @property
    def follows_fit(self) -> bool:
        """Whether the anchor is moved to the fit, as it is where ε is measured."""
        return self.problem.treatment is Treatment.MEASURED

    @cached_property
    def full(self) -> Likelihood:
        return self._likelihood(self._catalogue, self._draws)

    @cached_property
    def anchored_at(self) -> AnchoredAt:
        """θ ↦ the full likelihood, anchored there if the anchor `follows_fit`."""
        return self._anchoring(self.full, self._draws)

    @cached_property
    def coarse(self) -> Likelihood:
        """A likelihood that is quick to search, from a subsample of the objects and of the draws of positive weight."""
        return self._subsampled(self._few_draws)

    def subsampled(self, per_group: int) -> Likelihood:
        """A cheaper likelihood for third derivatives. Unlike `coarse`, it keeps the draws of negative weight."""
        return self._subsampled(self._draws.thinned(max(_COARSE, per_group * len(self.problem.counts))))

    def from_draws(self, sample: Sample) -> AnchoredAt:
        """As `anchored_at`, but for the draws of `sample`, which may be a subsample of the objective's own."""
        draws = self._by_group(sample)
        if len(draws) == len(self._draws):
            return self.anchored_at
        return self._anchoring(self._likelihood(self._catalogue, draws), draws)

    def fisher(self, theta: Floats) -> Floats:
        draws = self._few_draws
        moved = replace(draws, weight=reweight(self.problem.model, draws, self.centre, theta))
        return fisher(self.problem, self.efficiency, moved, theta)

    def is_near_a_pole(self, theta: Floats) -> bool:
        """Whether one draw, whose negative weight is negligible at the centre, cancels much of an S̄ at `theta`."""
        if self._draws.weight.min() >= 0:
            return False
        large = self.anchored_at(theta).draws.shares_at(theta) < -_LARGEST_NEGATIVE_SHARE
        return bool(large.any() and len(self._exploding(self._draws.take(large), theta)))

    def _exploding(self, draws: Draws, theta: Floats) -> Integers:
        rows = np.flatnonzero(draws.weight < 0)
        grown = reweight(self.problem.model, draws.take(rows), self.centre, theta) / draws.weight[rows]
        return np.asarray(rows[grown > _MOST_GROWTH])

    def _by_group(self, sample: Sample) -> Draws:
        draws = self.problem.by_group(self.problem.compact(sample.selected))
        for theta in self.trimmed_at:
            weight = draws.weight.copy()
            weight[self._exploding(draws, theta)] = 0
            draws = replace(draws, weight=weight)
        return draws

    def _in_proportion(self, draws: Draws) -> Draws:
        """The draws with each group's weight equal to its number of objects, so that thinning leaves no group empty."""
        counts, group = self.problem.counts, protocols.groups(self.problem.model, draws.objects)
        return replace(draws, weight=draws.weight * (counts[group] / np.bincount(group, draws.weight)[group]))

    def _anchoring(self, likelihood: Likelihood, draws: Draws) -> AnchoredAt:
        if not self.follows_fit:
            return lambda _: likelihood
        weight_at, memo = Reweighting(self.problem.model, draws, self.centre), Memo[Likelihood]()
        return lambda theta: memo.get(theta, lambda: likelihood.anchored_at(theta, weight_at(theta)))

    def _subsampled(self, draws: Draws) -> Likelihood:
        catalogue = self._catalogue.thinned(_COARSE)
        if catalogue is self._catalogue and draws is self._draws:
            return self.full
        likelihood = self._likelihood(catalogue, draws)
        return likelihood if np.isfinite(likelihood.value(self.centre)) else self.full

    def _likelihood(self, catalogue: Catalogue, draws: Draws) -> Likelihood:
        problem, model, objects = self.problem, self.problem.model, catalogue.objects
        counts = np.bincount(protocols.groups(model, objects), catalogue.weight, len(problem.counts))
        return Likelihood(
            MixtureDensity.mixed(model, objects, self.efficiency.log(objects)),
            catalogue.weight,
            counts.astype(float),
            Normaliser.of(problem, self.efficiency, draws, self.centre, self.centre),
        )


def away_from_poles(
    problem: Problem,
    sample: Sample,
    final: bool,
    search: Callable[[Objective], tuple[Floats, Found]],
    poles: tuple[Floats, ...] = (),
) -> tuple[Objective, Found]:
    """What `search` finds, with the importance weights trimmed if they lead it to a pole. It also gives its maximum.

    The adaptive sampler's weights have either sign. Far in a tail, such as that of the outliers, reweighting can
    multiply a negligible weight by thousands. If that weight is negative it cancels S̄, and ln L rises without limit.
    The search is then repeated without such draws. The Monte Carlo error still counts them, so it is large if they
    matter at the new maximum. `poles` are any that another fit to the same draws has met already.
    """
    while True:
        theta, found = search(objective := Objective(problem, sample, final, poles))
        if len(poles) >= _MOST_TRIMS or not objective.is_near_a_pole(theta):
            return objective, found
        poles += (theta,)
