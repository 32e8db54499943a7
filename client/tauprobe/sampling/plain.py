"""The paper's method: independent draws of detected objects, each put to the classifier."""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Columns, Floats, take
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.points import Stream, detected, spawn
from tauprobe.sampling.sample import Draws, Sample, Selector, passing


class DrawStream:
    """Independent detected objects. The stream is the same however it is cut into calls."""

    def __init__(self, model: Model, theta: Floats, seed: np.random.SeedSequence) -> None:
        self._model, self._theta = model, theta
        self._rng = np.random.default_rng(seed)
        rule = detected(model, theta)
        mass = np.bincount(rule.objects[TRUE_TYPE], rule.weight, len(model.populations))
        self._shares = mass / mass.sum()

    def next(self, n: int) -> Draws:
        """Objects whose mean weight is the detected fraction."""
        uniform = np.maximum(self._rng.random((n, 1 + self._model.dimensions)), 2.0**-54)
        population = np.searchsorted(np.cumsum(self._shares)[:-1], uniform[:, 0], side="right")
        columns: dict[str, Floats] = {}
        weight = np.empty(n)
        for t in np.flatnonzero(self._shares):
            rows = np.flatnonzero(population == t)
            objects, mass = self._model.draw(int(t), uniform[rows, 1:], self._theta)
            weight[rows] = mass / self._shares[t]
            for name, values in objects.items():
                if name not in columns:
                    columns[name] = np.empty(n, values.dtype)
                columns[name][rows] = values
        return Draws({**columns, TRUE_TYPE: population.astype(np.int8)}, weight, np.zeros(n, np.int32))

    def unweighted(self, n: int) -> Columns:
        """At most `n` objects that follow the model as they are."""
        draws = self.next(n)
        if np.ptp(draws.weight) <= 1e-9 * draws.weight.max():
            return draws.objects
        return take(draws.objects, self._rng.random(n) * draws.weight.max() < draws.weight)


class Plain:
    """A longer run starts with the draws of a shorter one, so a cache pays for each only once."""

    def __init__(
        self, model: Model, centre: Floats, selector: Selector, seed: np.random.SeedSequence
    ) -> None:
        self._model, self._centre, self._selector = model, centre, selector
        self._stream = DrawStream(model, centre, spawn(seed, Stream.PLAIN))
        self._draws: list[Draws] = []
        self._scores: list[Floats] = []

    def extend(self, draws: int) -> Sample:
        more = draws - sum(map(len, self._draws))
        if more > 0:
            self._draws.append(self._stream.next(more))
            self._scores.append(self._selector.answers(self._model, self._draws[-1]))
        queried, scores = Draws.join(self._draws), np.concatenate(self._scores)
        queried = replace(queried, weight=queried.weight / len(queried))
        return Sample(self._centre, queried, scores, passing(scores, self._selector.thresholds))
