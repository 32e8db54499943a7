"""Scrambled Sobol points, stratified by population. Independent scramblings give the error."""

from dataclasses import replace
from functools import partial

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.points import Stream, detected_shares, draw_population, sobol_points, spawn
from tauprobe.sampling.sample import Draws, Sample
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.tally import LISTED, Compact, Tally

SCRAMBLINGS = 32
"""Enough to know the error to 13%. Fewer, longer sequences would be a little more precise."""
_LONGEST_RUN = 2**16

_Run = tuple[int, int, int, int]
"""A scrambling, a population, and the first and last-plus-one of its points."""


class Sobol:
    """Needs at least one draw for each scrambling and population."""

    def __init__(
        self,
        model: Model,
        centre: Floats,
        selector: Selector,
        seed: np.random.SeedSequence,
        compact: Compact | None = None,
    ) -> None:
        self._selector, self._tally = selector, Tally(model, centre, selector, compact)
        self._make = partial(_draw, model, centre, spawn(seed, Stream.SOBOL))
        # A rare population often decides the fit, so each is sure of some draws.
        self._shares = 0.9 * detected_shares(model, centre) + 0.1 / len(model.populations)

    def extend(self, draws: int) -> Sample:
        for total in self._tally.stops(draws):
            before, after = self._counts(self._tally.count), self._counts(total)
            jobs: list[list[_Run]] = [[]]
            size, taken = self._selector.job_size(total - self._tally.count), 0
            if total > LISTED:
                # So that the sums are rounded alike however the work is shared.
                size = 2 * _LONGEST_RUN
            for (block, t), stop in np.ndenumerate(after):
                for start in range(before[block, t], stop, _LONGEST_RUN):
                    if taken >= size:
                        jobs.append([])
                        taken = 0
                    jobs[-1].append((block, t, start, min(start + _LONGEST_RUN, int(stop))))
                    taken += jobs[-1][-1][3] - start
            self._tally.add([partial(self._make, runs) for runs in jobs], total)

        def divisor(some: Draws, all_of_them: bool) -> Floats:
            counts = self._counts(self._tally.count if all_of_them else LISTED)
            return np.asarray(SCRAMBLINGS * counts[some.block, some.objects[TRUE_TYPE]], dtype=float)

        return self._tally.sample(divisor, np.full(SCRAMBLINGS, 1 / SCRAMBLINGS))

    def _counts(self, draws: int) -> Integers:
        sizes = (draws + np.arange(SCRAMBLINGS)[::-1]) // SCRAMBLINGS
        return np.array([_apportion(size, self._shares) for size in sizes]) * (draws > 0)


def _draw(model: Model, centre: Floats, seed: np.random.SeedSequence, runs: list[_Run]) -> Draws:
    parts = []
    for block, t, start, stop in runs:
        points = sobol_points(model.dimensions, spawn(seed, block, t), start, stop)
        part = draw_population(model, t, points, centre, block)
        parts.append(replace(part, weight=part.weight * len(part)))
    return Draws.join(parts)


def _apportion(total: int, shares: Floats) -> Integers:
    """Adams's method: each population gets at least one, and none loses any as the total grows."""
    counts = np.maximum(np.floor((total - len(shares)) * shares), 1).astype(int)
    while counts.sum() < total:
        counts[np.argmin(counts / shares)] += 1
    return np.asarray(counts)
