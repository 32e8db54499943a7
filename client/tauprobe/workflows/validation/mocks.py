"""What the three sources of mocks have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, length
from tauprobe.config.validate import ValidateSection
from tauprobe.inference.catalogue import Data
from tauprobe.inference.problem import Problem
from tauprobe.sampling.points import Stream, spawn

DEFAULT_MOCKS = 25


@dataclass(frozen=True)
class Mock:
    """A selected catalogue, and apart from it the true values of those parameters for which they are known."""

    name: str
    data: Data
    truth: Mapping[str, float]


def wanted_counts(problem: Problem, section: ValidateSection) -> Integers:
    """A mock's objects in each of the catalogue's groups."""
    return apportioned(problem.counts, section.size or problem.catalogue.size)


def apportioned(shares: Floats, total: int) -> Integers:
    """Whole numbers in proportion to the `shares`, which add up to `total`."""
    ends = np.round(np.cumsum(shares) * (total / shares.sum())).astype(np.intp)
    return np.asarray(np.diff(ends, prepend=0))


def within(ranges: Mapping[str, tuple[float, float]], objects: Columns) -> Mask:
    """Which objects lie in the ranges by which `data.keep` cut the catalogue, as far as they have those columns."""
    kept = np.ones(length(objects), dtype=bool)
    for name in ranges.keys() & objects.keys():
        kept &= (objects[name] >= ranges[name][0]) & (objects[name] < ranges[name][1])
    return kept


def mock_seed(seed: int, *key: int) -> np.random.SeedSequence:
    """A stream that is independent of the study's draws, and of a simulated catalogue."""
    return spawn(np.random.SeedSequence(seed), Stream.MOCKS, *key)
