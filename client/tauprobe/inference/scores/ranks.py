"""Scales for scores that depend on their order alone, so that no increasing function of the scores changes a fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Floats, Mask


@dataclass(frozen=True)
class MidRanks:
    """The empirical distribution function of some scores, in which ties count as half below and half above.

    One object is added beyond each end, so that no rank is 0 or 1.
    """

    values: Floats
    below: Floats
    """The share of the scores that lie below each of the `values`, and then the share of them all."""

    @classmethod
    def of(cls, scores: Floats, weight: Floats) -> Self:
        values, index = np.unique(scores, return_inverse=True)
        one = weight @ weight / weight.sum()
        total = np.append(0, np.cumsum(np.bincount(index, weight)))
        return cls(values, (total + one) / (total[-1] + 2 * one))

    def __call__(self, scores: Floats) -> Floats:
        left, right = np.searchsorted(self.values, scores), np.searchsorted(self.values, scores, "right")
        return np.asarray((self.below[left] + self.below[right]) / 2)


@dataclass(frozen=True)
class ScoreScale:
    """s ↦ ln F(s) − ln(1 − G(s)), where F and G are the mid-ranks among the first population and among the others.

    The log odds of the two are nearly linear in it, whether they overlap widely or only in their tails. Plain ranks
    would squeeze the overlap of a good classifier into a few per cent of their range.
    """

    first: MidRanks
    others: MidRanks

    @classmethod
    def of(cls, scores: Floats, weight: Floats, is_first: Mask) -> Self:
        return cls(*(MidRanks.of(scores[rows], weight[rows]) for rows in (is_first, ~is_first)))

    def __call__(self, scores: Floats) -> Floats:
        return np.asarray(np.log(self.first(scores)) - np.log1p(-self.others(scores)))
