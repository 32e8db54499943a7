"""The selection-corrected likelihood (Kim 2020, arXiv:2007.11100), for one catalogue and one set of draws:

    ln L(θ) = Σ_i ln R(d_i; θ) − Σ_g N_g ln S̄_g(θ)

S̄(θ) is an importance-sampling estimate: the sum of the draws' weights, each rescaled from the parameters `anchor` to θ.

- With declared efficiencies a draw is rescaled by the density of its own population: the paper's sum.
- Otherwise it is rescaled by R(d; θ) / R(d; anchor), the very function that the data see. So R and S̄
  share one ε, and a draw's type adds no noise.

Where ε is measured, the anchor is moved to the best fit. The data's mean ∇ ln R is then set against the
draws', an estimating equation that is unbiased whatever the error in ε, which costs only
precision.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.likelihood.efficiency import Efficiency
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.priors import Priors
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Draws

_LARGEST_SHIFT = 500.0
"""In the logarithm of a weight; more would overflow."""


@dataclass(frozen=True)
class Normaliser:
    """S̄_g(θ) as an importance sum."""

    density: MixtureDensity
    weight: Floats
    log_anchor: Floats
    group: Integers
    groups: int

    @classmethod
    def of(
        cls, problem: Problem, efficiency: Efficiency, draws: Draws, centre: Floats, anchor: Floats
    ) -> "Normaliser":
        weight = reweight(problem.model, draws, centre, anchor)
        density = problem.draw_density(draws.objects, efficiency)
        return cls(
            density,
            weight,
            density.log(anchor),
            protocols.groups(problem.model, draws.objects),
            len(problem.counts),
        )

    def shares(self, log_density: Floats) -> tuple[Floats, Floats]:
        """Each draw's share of its S̄, and ln S̄ for each group: NaN where the sum is not positive."""
        terms = self.weight * np.exp(np.minimum(log_density - self.log_anchor, _LARGEST_SHIFT))
        total = np.bincount(self.group, terms, self.groups) if self.groups > 1 else terms.sum(keepdims=True)
        total = np.where(total > 0, total, np.nan)
        return terms / (total[self.group] if self.groups > 1 else total), np.log(total)

    def shares_at(self, theta: Floats) -> Floats:
        return self.shares(self.density.log(theta))[0]

    def log_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln S̄ for each group, and its gradient. It is quick when the draws are sorted by group."""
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
    """The weights that draws made at `centre` have at `theta`."""
    if np.array_equal(centre, theta):
        return draws.weight
    return Reweighting(model, draws, centre)(theta)


class Reweighting:
    """`reweight` for one set of draws and many θ."""

    def __init__(self, model: Model, draws: Draws, centre: Floats) -> None:
        self._density, self._weight = MixtureDensity.typed(model, draws.objects), draws.weight
        self._log_centre = self._density.log(centre)

    def __call__(self, theta: Floats) -> Floats:
        return np.asarray(self._weight * np.exp(self._density.log(theta) - self._log_centre))


@dataclass(frozen=True)
class Likelihood:
    """With no `normaliser` the selection is ignored, which gives the uncorrected fit. Priors are included."""

    density: MixtureDensity
    weight: Floats
    counts: Floats
    normaliser: Normaliser | None

    @cached_property
    def priors(self) -> Priors:
        return Priors.of(self.density.model.parameters)

    @cached_property
    def _latest(self) -> dict[bytes, tuple[float, Floats]]:
        """The last value and gradient. Each step of a fit starts where the one before it ended."""
        return {}

    def value(self, theta: Floats) -> float:
        total = self.weight @ self.density.log(theta) + self.priors.log_density(theta)
        if self.normaliser is not None:
            total -= self.counts @ self.normaliser.shares(self.normaliser.density.log(theta))[1]
        return float(total)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        if (known := self._latest.get(key := theta.tobytes())) is None:
            self._latest.clear()
            known = self._latest[key] = self._evaluate(theta)
        return known[0], known[1].copy()

    def _evaluate(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient = self.priors.log_density(theta), self.priors.gradient(theta)
        for rows, log_density, each in self.density.by_chunk(theta):
            value += float(log_density @ self.weight[rows])
            gradient += each @ self.weight[rows]
        if self.normaliser is not None:
            log_sbar, gradients = self.normaliser.log_and_gradient(theta)
            value -= float(self.counts @ log_sbar)
            gradient -= self.counts @ gradients
        return float(value), gradient

    def hessian(self, theta: Floats, central: bool = True) -> Floats:
        """H = −∂² ln L, from differences of the analytic gradient. Forward ones take half the time."""
        steps = (1e-4 if central else 1e-6) * self.density.model.scales
        theta = inside(self.density.model, theta, steps)
        middle = None if central else self.value_and_gradient(theta)[1]
        rows = [
            (self.value_and_gradient(theta - step)[1] if middle is None else middle)
            - self.value_and_gradient(theta + step)[1]
            for step in np.diag(steps)
        ]
        matrix = np.array(rows) / ((1 + central) * steps[:, None])
        return (matrix + matrix.T) / 2


def effective_draws(weight: Floats) -> float:
    """Kish's effective sample size."""
    return float(np.abs(weight).sum() ** 2 / (weight @ weight))


def inside(model: Model, theta: Floats, margin: Floats) -> Floats:
    """The nearest point with room for a finite difference on both sides."""
    lower, upper = model.bounds
    return np.asarray(np.clip(theta, lower + margin, upper - margin))
