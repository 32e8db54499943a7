"""The likelihood of one catalogue and one sample of draws, in the forms that a fit needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.likelihood.corrected import Likelihood, Normaliser, Reweighting, reweight
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.likelihood.information import fisher
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Draws, Sample

REACH = 3.0
"""How far from their centre draws are reweighted, in units of each parameter's scale."""
MANY_PARAMETERS = 8
"""With more, the Hessian is most of the work of a fit, and is taken from a subsample of the draws."""
_COARSE = 2**13
"""Draws, and objects, in the likelihood that is searched before the full one is."""


class Objective:
    def __init__(self, problem: Problem, sample: Sample, final: bool = True) -> None:
        """Unless it is `final`, ε is measured from a subsample, which costs the fit a little precision."""
        self.problem, self.centre, model = problem, sample.centre, problem.model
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
        """Positive definite, to scale an optimiser's steps."""
        self.unconstrained = np.diag(expected) * model.scales**2 < 1e-18 * problem.catalogue.size
        reach, (lower, upper) = np.where(self.unconstrained, 0, REACH * model.scales), model.bounds
        self.box = Box(np.maximum(lower, self.centre - reach), np.minimum(upper, self.centre + reach))

    @property
    def follows_fit(self) -> bool:
        """Whether the anchor is moved to the fit, as it is where ε is measured."""
        return self.problem.treatment is Treatment.MEASURED

    @cached_property
    def full(self) -> Likelihood:
        return self._likelihood(self._catalogue, self._draws)

    @cached_property
    def anchored_at(self) -> Callable[[Floats], Likelihood]:
        """θ ↦ the full likelihood, anchored there if it `follows_fit`."""
        return self._anchoring(self.full, self._draws)

    @cached_property
    def coarse(self) -> Likelihood:
        """From fewer objects, and fewer draws of positive weight: quick to search."""
        return self._subsampled(self._few_draws)

    def subsampled(self, per_group: int) -> Likelihood:
        """As `coarse`, but with the negative weights, for third derivatives."""
        return self._subsampled(self._draws.thinned(max(_COARSE, per_group * len(self.problem.counts))))

    def rough_hessian(self, sample: Sample) -> Callable[[Floats], Floats]:
        """θ ↦ the Hessian from these draws, by forward differences."""
        draws, anchored_at = self._by_group(sample), self.anchored_at
        if len(draws) != len(self._draws):
            anchored_at = self._anchoring(self._likelihood(self._catalogue, draws), draws)
        return lambda theta: anchored_at(theta).hessian(theta, central=False)

    def fisher(self, theta: Floats) -> Floats:
        draws = self._few_draws
        moved = replace(draws, weight=reweight(self.problem.model, draws, self.centre, theta))
        return fisher(self.problem, self.efficiency, moved, theta)

    def _by_group(self, sample: Sample) -> Draws:
        return self.problem.by_group(self.problem.compact(sample.selected))

    def _in_proportion(self, draws: Draws) -> Draws:
        """With each group's weight equal to its number of objects, so that thinning leaves no group empty."""
        counts, group = self.problem.counts, protocols.groups(self.problem.model, draws.objects)
        return replace(draws, weight=draws.weight * (counts[group] / np.bincount(group, draws.weight)[group]))

    def _anchoring(self, likelihood: Likelihood, draws: Draws) -> Callable[[Floats], Likelihood]:
        if not self.follows_fit or (normaliser := likelihood.normaliser) is None:
            return lambda _: likelihood
        weight_at = Reweighting(self.problem.model, draws, self.centre)
        latest: dict[bytes, Likelihood] = {}

        def anchored_at(theta: Floats) -> Likelihood:
            if (key := theta.tobytes()) not in latest:
                latest.clear()
                moved = replace(normaliser, weight=weight_at(theta), log_anchor=normaliser.density.log(theta))
                latest[key] = replace(likelihood, normaliser=moved)
            return latest[key]

        return anchored_at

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
