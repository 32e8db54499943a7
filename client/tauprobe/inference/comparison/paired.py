"""Monte Carlo errors of figures that share their draws (common random numbers).

A figure's first-order change is a sum over the draws, and so over independent blocks of them. Each figure keeps
its blocks' deviations. Their norm is its error, and the norm of a difference is the error of that difference.
"""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.sampling.sample import block_deviations


@dataclass(frozen=True)
class Paired:
    value: Floats
    deviations: Floats
    """Each block's first-order change of `value`, along one more axis."""

    @property
    def error(self) -> Floats:
        return np.where(np.isnan(self.value), np.nan, np.sqrt(np.sum(self.deviations**2, axis=-1)))

    def __getitem__(self, index: int) -> "Paired":
        return Paired(self.value[index], self.deviations[index])

    def __sub__(self, other: "Paired") -> "Paired":
        return Paired(self.value - other.value, self.deviations - other.deviations)

    def __truediv__(self, other: "Paired") -> "Paired":
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.value / other.value
            return Paired(
                ratio, (self.deviations - ratio[..., None] * other.deviations) / other.value[..., None]
            )

    def hypot(self, other: "Paired") -> "Paired":
        total = np.hypot(self.value, other.value)
        change = self.value[..., None] * self.deviations + other.value[..., None] * other.deviations
        return Paired(total, change / total[..., None])


@dataclass(frozen=True)
class Blocks:
    shares: Floats
    """Each block's share of the weight of all the draws, which is scaled to the survey's size."""

    def deviations(self, terms: Floats, block: Integers) -> Floats:
        """The blocks' deviations for the sum of each row of `terms`."""
        return block_deviations(terms, block, self.shares)

    def total(self, terms: Floats, block: Integers) -> Paired:
        return Paired(np.asarray(terms.sum()), self.deviations(terms[None], block)[0])

    def exact(self, value: Floats) -> Paired:
        return Paired(value, np.zeros((*value.shape, len(self.shares))))
