"""The selection fraction S̄(θ), as an importance-sampling sum over weighted draws.

    S̄_g(θ) = Σ_{j in group g} w_j R(d_j; θ) / R(d_j; anchor)

The weights w_j hold at the parameters `anchor`. With declared efficiencies a draw is rescaled by the density of its
own population in place of R, which is the paper's sum. Otherwise the draws and the data share one R, so they share
one efficiency ε, and a draw's type adds no noise.

Where ε is measured, the anchor is moved to the best fit. The fit then sets the data's mean ∇ ln R equal to the
draws'. That estimating equation is unbiased whatever the error in ε, which costs only precision.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.likelihood.efficiency import Efficiency
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Draws, Sample

_LARGEST_SHIFT = 500.0
"""The most by which the logarithm of a weight may rise; more would overflow."""


@dataclass(frozen=True)
class Normaliser:
    """The draws' side of the likelihood. `log_anchor` is ln R(d_j; anchor)."""

    density: MixtureDensity
    weight: Floats
    log_anchor: Floats
    group: Integers
    groups: int

    @classmethod
    def of(
        cls, problem: Problem, efficiency: Efficiency, draws: Draws, centre: Floats, anchor: Floats
    ) -> "Normaliser":
        """For `draws` that were made at the parameters `centre`."""
        weight = reweight(problem.model, draws, centre, anchor)
        density = problem.draw_density(draws.objects, efficiency)
        group = protocols.groups(problem.model, draws.objects)
        return cls(density, weight, density.log(anchor), group, len(problem.counts))

    def shares(self, log_density: Floats) -> tuple[Floats, Floats]:
        """Each draw's share of its group's S̄, and each group's ln S̄, which is NaN if the sum is not positive."""
        terms = self.weight * np.exp(np.minimum(log_density - self.log_anchor, _LARGEST_SHIFT))
        total = np.bincount(self.group, terms, self.groups) if self.groups > 1 else terms.sum(keepdims=True)
        total = np.where(total > 0, total, np.nan)
        return terms / (total[self.group] if self.groups > 1 else total), np.log(total)

    def shares_at(self, theta: Floats) -> Floats:
        return self.shares(self.density.log(theta))[0]

    def log_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln S̄ for each group, and its gradient. This is quick when the draws are sorted by group."""
        total, gradients = np.zeros(self.groups), np.zeros((self.groups, len(theta)))
        for rows, log_density, gradient in self.density.by_chunk(theta):
            terms = self.weight[rows] * np.exp(
                np.minimum(log_density - self.log_anchor[rows], _LARGEST_SHIFT)
            )
            group = self.group[rows]
            for start, stop in pairwise([0, *(np.flatnonzero(group[1:] != group[:-1]) + 1), len(group)]):
                total[group[start]] += terms[start:stop].sum()
                gradients[group[start]] += gradient[:, start:stop] @ terms[start:stop]
        total = np.where(total > 0, total, np.nan)
        return np.log(total), gradients / total[:, None]


def reweight(model: Model, draws: Draws, centre: Floats, theta: Floats) -> Floats:
    """The importance weights at `theta` of draws that were made at `centre`."""
    return draws.weight if np.array_equal(centre, theta) else Reweighting(model, draws, centre)(theta)


def recentred(model: Model, sample: Sample, theta: Floats) -> Sample:
    """The same draws, with the weights that they have at `theta`."""
    queried, unqueried = (
        draws and replace(draws, weight=reweight(model, draws, sample.centre, theta))
        for draws in (sample.queried, sample.unqueried)
    )
    assert queried is not None
    return replace(sample, centre=theta, queried=queried, unqueried=unqueried)


class Reweighting:
    """θ ↦ the importance weights of one set of draws, which are prepared only once."""

    def __init__(self, model: Model, draws: Draws, centre: Floats) -> None:
        self._density, self._weight = MixtureDensity.typed(model, draws.objects), draws.weight
        self._log_centre = self._density.log(centre)

    def __call__(self, theta: Floats) -> Floats:
        return np.asarray(self._weight * np.exp(self._density.log(theta) - self._log_centre))


def effective_draws(weight: Floats) -> float:
    """Kish's effective sample size, (Σ |w|)² / Σ w²."""
    return float(np.abs(weight).sum() ** 2 / (weight @ weight))
