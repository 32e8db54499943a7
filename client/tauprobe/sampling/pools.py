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
_CARRIERS_A_SUM = 24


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


class Refinement:
    """Gives a small pool the precision of a far larger one, which is then thrown away.

    To first order the fit depends on a pool only through its summed pull on each parameter. The difference
    between the two pools' sums is put on a few carriers, as the least weights that reproduce it. That
    difference has mean zero and the carriers are independent of it, so no sum of any function is biased.
    """

    def __init__(self, pool: Pool, factor: int, pulls: Callable[[Columns], Floats], selected: Draws) -> None:
        """`factor` counts the large pool's draws for each query. The carriers come from `selected`."""
        self.pool, self.factor, self._pulls, self._selected = pool, factor, pulls, selected
        self._terms = self._summands(selected)
        squares = self._terms**2 * selected.weight
        self._units = np.sqrt(np.maximum(squares.sum(axis=1), np.finfo(float).tiny))
        # Each of the sums gets an equal share of the carriers, however few objects matter to it.
        self._chance = self._units**-2 @ squares
        self._chance /= self._chance.sum()

    def correction(self, small: Draws, large: Draws, seed: np.random.SeedSequence, block: int) -> Draws:
        """What to add to `small`."""
        few, many = (self._summands(draws) @ draws.weight for draws in (small, large))
        count = _CARRIERS_A_SUM * len(few)
        rows = np.random.default_rng(seed).choice(len(self._chance), count, p=self._chance)
        root = np.sqrt(self._selected.weight[rows] / self._chance[rows])
        scaled = self._terms[:, rows] * root / self._units[:, None]
        weight = root * np.linalg.lstsq(scaled, (many - few) / self._units, rcond=1e-6)[0]
        return Draws(self._selected.take(rows).objects, weight, np.full(count, block, dtype=np.int32))

    def _summands(self, draws: Draws) -> Floats:
        """With a row of ones, so that S̄ itself is refined too."""
        return np.vstack([np.ones(len(draws)), self._pulls(draws.objects)])


def _warp(uniform: Floats, density: Floats) -> Floats:
    """Move the numbers, in place, to follow a stepped density of mean 1. Gives its value at each."""
    cumulative = np.append(0, np.cumsum(density)) / density.sum()
    uniform[:] = np.interp(uniform, cumulative, np.linspace(0, 1, len(cumulative)))
    return density[np.minimum((uniform * len(density)).astype(np.intp), len(density) - 1)]
