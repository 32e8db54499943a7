"""Subsamples for rough sums. They use no random numbers, so a replay picks the same rows.

Draws have very unequal weights, and are resampled in proportion to them. A catalogue's objects are picked evenly.
Both subsamples steer the adaptive sampler, so a change to either rule changes its draws, and users' cached answers
would no longer match.
"""

import numpy as np

from tauprobe.arrays import Floats, Integers


def golden_sequence(size: int) -> Floats:
    """Points that fill [0, 1) evenly. Unlike a fixed stride, they cannot resonate with the order of Sobol points."""
    return np.asarray(np.arange(size) * 0.6180339887498949 % 1, dtype=float)


def in_proportion(weight: Floats, size: int) -> tuple[Integers, Floats]:
    """At most `size` rows by systematic resampling, and new weights that keep their signs and the total."""
    cumulative = np.cumsum(np.abs(weight))
    marks = (np.arange(size) + 0.5) * (cumulative[-1] / size)
    marks += (golden_sequence(size) - 0.5) * (cumulative[-1] / size)
    rows, count = np.unique(np.searchsorted(cumulative, marks), return_counts=True)
    return rows, np.sign(weight[rows]) * count * cumulative[-1] / size


def evenly(weight: Floats, size: int) -> tuple[Integers, Floats]:
    """`size` rows that are spread evenly whatever their weights, and those weights scaled to the same total."""
    rows = np.sort(golden_sequence(size) * len(weight)).astype(np.intp)
    return rows, weight[rows] * weight.sum() / weight[rows].sum()
