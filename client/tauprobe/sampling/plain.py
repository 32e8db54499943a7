"""The paper's method: independent draws of detected objects, each put to the classifier."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from tauprobe.arrays import Columns, Floats, take
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.points import Stream, detected_shares, spawn
from tauprobe.sampling.sample import Draws, Sample
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.tally import LISTED, Compact, Tally

_BLOCKS, _BLOCK_RUN = 128, 2**14
"""Once draws are reduced to sums, their error comes from this many blocks, which take runs of draws in turn."""


class DrawStream:
    """An endless row of independent detected objects, of which any stretch can be made by itself."""

    def __init__(self, model: Model, theta: Floats, seed: np.random.SeedSequence) -> None:
        self._model, self._theta, self._seed = model, theta, seed
        self._shares = detected_shares(model, theta)

    def between(self, start: int, stop: int) -> Draws:
        """Objects whose mean weight is the detected fraction."""
        n, width = stop - start, 1 + self._model.dimensions
        uniform = np.random.Generator(np.random.PCG64(self._seed).advance(start * width)).random((n, width))
        np.maximum(uniform, 2.0**-54, out=uniform)
        population = np.zeros(n, dtype=np.int8)
        for edge in np.cumsum(self._shares)[:-1]:
            population += uniform[:, 0] >= edge
        columns: dict[str, Floats] = {}
        weight = np.empty(n)
        for t in np.flatnonzero(self._shares):
            rows = np.flatnonzero(population == t) if len(self._shares) > 1 else slice(None)
            objects, mass = self._model.draw(int(t), uniform[rows, 1:], self._theta)
            weight[rows] = mass / self._shares[t]
            for name, values in objects.items():
                if name not in columns:
                    columns[name] = np.empty(n, values.dtype)
                columns[name][rows] = values
        block = (np.arange(start, stop) // _BLOCK_RUN % _BLOCKS).astype(np.int32)
        return Draws({**columns, TRUE_TYPE: population}, weight, block)

    def unweighted(self, start: int, stop: int) -> Columns:
        """Those of the objects that, left after rejection by weight, follow the model as they are."""
        draws = self.between(start, stop)
        if np.ptp(draws.weight) <= 1e-9 * draws.weight.max():
            return draws.objects
        chance = np.random.default_rng(spawn(self._seed, start)).random(len(draws))
        return take(draws.objects, chance * draws.weight.max() < draws.weight)


class Plain:
    """A longer run starts with the draws of a shorter one, so a cache pays for each only once."""

    def __init__(
        self,
        model: Model,
        centre: Floats,
        selector: Selector,
        seed: np.random.SeedSequence,
        compact: Compact | None = None,
    ) -> None:
        self._selector, self._tally = selector, Tally(model, centre, selector, compact)
        self._stream = DrawStream(model, centre, spawn(seed, Stream.PLAIN))

    def extend(self, draws: int) -> Sample:
        tally = self._tally
        for total in tally.stops(draws):
            size = self._selector.job_size(total - tally.count)
            if total > LISTED:
                # Jobs end where runs do, so that the sums are rounded alike however the work is shared.
                size = max(size // _BLOCK_RUN, 1) * _BLOCK_RUN
            cuts = [tally.count, *range(tally.count // size * size + size, total, size), total]
            tally.add([partial(self._stream.between, *ends) for ends in pairwise(cuts)], total)
        sample = tally.sample(lambda listed, all_of_them: tally.count if all_of_them else len(listed), None)
        if not sample.reduced:
            return sample
        runs = np.diff([*range(0, tally.count, _BLOCK_RUN), tally.count])
        return replace(sample, shares=np.bincount(np.arange(len(runs)) % _BLOCKS, runs) / tally.count)
