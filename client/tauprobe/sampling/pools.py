"""Free draws: those that the adaptive sampler chooses its queries from, and sums its guess over."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.models.model import Model
from tauprobe.sampling.points import draw_population, even_points, sobol_points, spawn
from tauprobe.sampling.sample import Draws

FINE = 14
"""The power of two in the quadrature rule of a model with groups."""
_STRETCHES = 128
_LEFT_OVER = 0.005
"""About twice this share of a small pool's noise is not refined away."""


@dataclass(frozen=True)
class Pool:
    model: Model
    centre: Floats
    shares: Floats
    """Of the populations."""
    densities: Floats | None = None
    """For each population, how the pool favours equal stretches of the first uniform number."""

    @classmethod
    def aimed(cls, model: Model, centre: Floats, terms: Floats) -> Self:
        """The pool that best sums a function whose terms on the `FINE` rule are given.

        In a model with groups the first uniform number picks the group, and a few sparse ones may decide a
        parameter. The noise is then least with a density that follows the root mean square term.
        """
        order = np.argsort(even_points(model.dimensions, FINE)[:, 0])
        stretches = terms.reshape(len(model.populations), -1)[:, order].reshape(
            len(model.populations), _STRETCHES, -1
        )
        need = np.sqrt(np.mean(stretches**2, axis=2)) + np.finfo(float).tiny
        densities = 0.8 * need / need.mean(axis=1, keepdims=True) + 0.2
        return cls(model, centre, need.sum(axis=1) / need.sum(), densities)

    def draw(self, size: int, seed: np.random.SeedSequence, block: int) -> Draws:
        """About `size` Sobol points: a power of two for each population."""
        parts = []
        for t, share in enumerate(self.shares):
            count = 2 ** round(np.log2(max(share * size, 64)))
            points = sobol_points(self.model.dimensions, spawn(seed, t), 0, count)
            density = 1.0 if self.densities is None else _warp(points[:, 0], self.densities[t])
            part = draw_population(self.model, t, points, self.centre, block)
            parts.append(replace(part, weight=part.weight / density))
        return Draws.join(parts)


@dataclass(frozen=True)
class Refinement:
    """Gives two independent small pools the precision of a far larger one, which is then thrown away.

    To first order the fit depends on a pool only through its summed pull on each parameter. What each small
    pool's sums lack is made up by the least change to the weights of the other. That lack has mean zero, and
    is independent of the draws that carry it, so no sum of any function is biased.
    """

    pool: Pool
    factor: int
    """Draws of the large pool for each query."""
    pulls: Callable[[Columns], Floats]

    @property
    def fewest(self) -> int:
        """Draws in a small pool, for its weights to change little."""
        return 64 * (1 + len(self.pool.model.parameters))

    def refined(self, one: Draws, other: Draws, large: Draws) -> Draws:
        """Each small pool holds half of the weight."""
        wanted = self._summands(large) @ large.weight / 2
        first, second = self._summands(one), self._summands(other)
        return Draws.join(
            [
                _adding(one, first, wanted - second @ other.weight),
                _adding(other, second, wanted - first @ one.weight),
            ]
        )

    def _summands(self, draws: Draws) -> Floats:
        """With a row of ones, so that S̄ itself is refined too."""
        return np.vstack([np.ones(len(draws)), self.pulls(draws.objects)])


def _adding(draws: Draws, summands: Floats, lack: Floats) -> Draws:
    """The draws, reweighted so that their sums rise by nearly `lack`."""
    squares = summands**2 @ draws.weight
    # All pulls are in statistical errors. One that these draws hardly have is left alone, not blown up.
    sizes = np.append(squares[0], np.full(len(squares) - 1, squares[1:].mean()))
    if not sizes.all():
        return draws
    # Outlying draws are spared. A negative weight on one would grow, away from the centre, until S̄ vanished.
    outlying = (sizes[0] / sizes) @ summands**2 / len(sizes)
    give = summands / (1 + outlying / 2)
    tilt = np.linalg.solve((summands * draws.weight) @ give.T + _LEFT_OVER * np.diag(sizes), lack)
    return replace(draws, weight=draws.weight * (1 + tilt @ give))


def _warp(uniform: Floats, density: Floats) -> Floats:
    """Move the numbers, in place, to follow a stepped density of mean 1. Gives its value at each."""
    cumulative = np.append(0, np.cumsum(density)) / density.sum()
    uniform[:] = np.interp(uniform, cumulative, np.linspace(0, 1, len(cumulative)))
    return density[np.minimum((uniform * len(density)).astype(np.intp), len(density) - 1)]
