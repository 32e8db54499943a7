"""Pools: the unqueried draws from which the adaptive sampler chooses its queries, and sums its control variate.

They are scrambled Sobol points, stratified by population. Where the model has groups they are also importance
sampled: the first uniform number u, which picks the group, is drawn with a piecewise constant density q, and each
weight is divided by q(u). The variance of Σ w f is least for q(u) ∝ √E[f² | u].

Owen (2013), Monte Carlo theory, methods and examples, chapter 9.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.models.model import Model
from tauprobe.sampling.points import draw_population, even_points, sobol_points, spawn
from tauprobe.sampling.sample import Draws

FINE = 14
"""The power of two in the quadrature rule of a model with groups."""
_BINS = 128


@dataclass(frozen=True)
class Pool:
    model: Model
    centre: Floats
    shares: Floats
    """Of the populations."""
    densities: Floats | None = None
    """For each population, q in equal bins of the first uniform number."""

    @classmethod
    def optimal(cls, model: Model, centre: Floats, terms: Floats) -> Self:
        """The pool that best sums a function whose terms on the `FINE` rule are given.

        A few sparse groups may decide a parameter. A fifth of the density stays uniform, so weights are bounded.
        """
        order = np.argsort(even_points(model.dimensions, FINE)[:, 0])
        binned = terms.reshape(len(model.populations), -1)[:, order].reshape(
            len(model.populations), _BINS, -1
        )
        rms = np.sqrt(np.mean(binned**2, axis=2)) + np.finfo(float).tiny
        densities = 0.8 * rms / rms.mean(axis=1, keepdims=True) + 0.2
        return cls(model, centre, rms.sum(axis=1) / rms.sum(), densities)

    def draw(self, size: int, seed: np.random.SeedSequence, block: int) -> Draws:
        """About `size` Sobol points: a power of two for each population."""
        parts = []
        for t, share in enumerate(self.shares):
            count = 2 ** round(np.log2(max(share * size, 64)))
            points = sobol_points(self.model.dimensions, spawn(seed, t), 0, count)
            density = 1.0 if self.densities is None else _transform(points[:, 0], self.densities[t])
            part = draw_population(self.model, t, points, self.centre, block)
            parts.append(replace(part, weight=part.weight / density))
        return Draws.join(parts)


def _transform(uniform: Floats, density: Floats) -> Floats:
    """Transform the numbers, in place, to follow a piecewise constant density of mean 1. Gives its value at each."""
    cumulative = np.append(0, np.cumsum(density)) / density.sum()
    uniform[:] = np.interp(uniform, cumulative, np.linspace(0, 1, len(cumulative)))
    return density[np.minimum((uniform * len(density)).astype(np.intp), len(density) - 1)]
