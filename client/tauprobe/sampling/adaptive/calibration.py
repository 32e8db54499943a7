"""Calibration weights, which give a small pool the precision of a far larger one that need not be kept.

To first order the fit depends on a pool only through the sums t = Σ w x, where x is 1 and the influence on each
parameter. Linear calibration makes the least change to the weights that moves these sums by a given Δ:

    w′ = w (1 + q λ·x),        λ = (Σ w q x xᵀ + ridge)⁻¹ Δ.

The pool is drawn in two independent halves, and each is moved by what the other's sums lack against the large
pool's. That Δ has mean zero and is independent of the draws that carry it, so no sum of any function is biased.

Deville and Särndal (1992), J. Am. Stat. Assoc. 87, 376.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.sampling.adaptive.pools import Pool
from tauprobe.sampling.sample import Draws

_RIDGE = 0.005
"""About twice this share of a small pool's noise is left in it."""
_SMALLEST = 32
"""The fewest draws in a half, for each sum."""


@dataclass(frozen=True)
class Calibration:
    """How to draw the small pool."""

    pool: Pool
    draws_per_query: int

    def half(self, queries: int) -> int:
        """The draws in each half, for a block of this many queries. With fewer, their weights would change much."""
        return max(self.draws_per_query * queries // 2, _SMALLEST * (1 + len(self.pool.model.parameters)))


def totals(influences: Floats, weight: Floats) -> Floats:
    """The sums that are calibrated: S̄ itself, and the influence on each parameter."""
    return np.append(weight.sum(), influences @ weight)


def calibrate(one: Draws, other: Draws, wanted: Floats, influence: Callable[[Columns], Floats]) -> Draws:
    """Both halves, each of which holds half of the weight, moved towards the large pool's `totals`."""
    first, second = (np.vstack([np.ones(len(half)), influence(half.objects)]) for half in (one, other))
    return Draws.join(
        [
            _shifted(one, first, wanted / 2 - second @ other.weight),
            _shifted(other, second, wanted / 2 - first @ one.weight),
        ]
    )


def _shifted(draws: Draws, variables: Floats, shift: Floats) -> Draws:
    """The draws, reweighted so that the sums of the variables rise by nearly `shift`."""
    squares = variables**2 @ draws.weight
    # All influences are in statistical errors, so they share one ridge: a very small one is left alone.
    scales = np.append(squares[0], np.full(len(squares) - 1, squares[1:].mean()))
    if not scales.all():
        return draws
    # Outliers get a small q. A negative weight on one would grow, away from the centre, until S̄ vanished.
    leverage = (scales[0] / scales) @ variables**2 / len(scales)
    damped = variables / (1 + leverage / 2)
    multipliers = np.linalg.solve((variables * draws.weight) @ damped.T + _RIDGE * np.diag(scales), shift)
    return replace(draws, weight=draws.weight * (1 + multipliers @ damped))
