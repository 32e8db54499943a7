"""Finds a systematic that two entries of a study both give, which would count its variance twice."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import StudyError

_SCATTER = np.array([0.15, 1.0, 0.08])
"""Typical of m, x1 and c, to put their shifts on one scale."""
_ALIKE = 0.05
"""The relative difference within which two sets of shifts are the same. It allows for a copy with fewer digits."""


def check_duplicates(entries: Sequence[tuple[Sequence[str], Floats]]) -> Iterator[str]:
    """Refuse two nuisances with the same shifts, and warn of two whose shifts are proportional.

    Each entry has the names of its nuisances, and their shifts before `scale`, with shape (3, objects, nuisances).
    The shifts are NaN for an object that the entry does not cover, and only objects that both cover are compared.
    """
    scaled = [(names, shifts / _SCATTER[:, None, None]) for names, shifts in entries]
    covered = [np.isfinite(shifts).all(axis=(0, 2)) for _, shifts in entries]
    for i, j in combinations(range(len(entries)), 2):
        if not (both := covered[i] & covered[j]).any():
            continue
        first, second = scaled[i][1][:, both], scaled[j][1][:, both]
        products = np.tensordot(first, second, ((0, 1), (0, 1)))
        squares, others = np.sum(first**2, axis=(0, 1)), np.sum(second**2, axis=(0, 1))
        for a, b in np.argwhere(products**2 > (1 - _ALIKE**2) * np.outer(squares, others)):
            pair = f"The systematics '{scaled[i][0][a]}' and '{scaled[j][0][b]}'"
            equal = squares[a] + others[b] - 2 * products[a, b] < _ALIKE**2 * squares[a]
            # Independent zero points each shift their objects by a constant, so constants prove little.
            constant = np.ptp(first[..., a], axis=1).max() < _ALIKE * np.abs(first[..., a]).max()
            if equal and (not constant or np.array_equal(covered[i], covered[j])):
                raise StudyError(
                    f"{pair} shift {both.sum():,} objects by the same amounts, so one table seems to be given twice, "
                    "which would count its variance twice. Remove one. If they are two independent effects of "
                    "equal size, keep one and multiply its `scale` by 1.414"
                )
            if not constant:
                yield (
                    f"{pair} are proportional: the second is {products[a, b] / squares[a]:.2g} times the first. They "
                    "are counted as independent, so if they are one effect in two sizes or directions, remove one."
                )
