"""Scrambled Sobol points, stratified by population. Independent scramblings give the error."""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.points import SobolPoints, Stream, detected, draw_population, spawn
from tauprobe.sampling.sample import Draws, Sample, Selector, passing

SCRAMBLINGS = 32
"""Enough to know the error to 13%. Fewer, longer sequences would be a little more precise."""


class Sobol:
    """Needs at least one draw for each scrambling and population."""

    def __init__(
        self, model: Model, centre: Floats, selector: Selector, seed: np.random.SeedSequence
    ) -> None:
        self._model, self._centre, self._selector = model, centre, selector
        populations = len(model.populations)
        rule = detected(model, centre)
        mass = np.bincount(rule.objects[TRUE_TYPE], rule.weight, populations)
        # A rare population often decides the fit, so each is sure of some draws.
        self._shares = 0.9 * mass / mass.sum() + 0.1 / populations
        self._points = {
            (block, t): SobolPoints(model.dimensions, spawn(seed, Stream.SOBOL, block, t))
            for block in range(SCRAMBLINGS)
            for t in range(populations)
        }
        self._counts: Integers = np.zeros((SCRAMBLINGS, populations), dtype=int)
        self._draws: list[Draws] = []
        self._scores: list[Floats] = []

    def extend(self, draws: int) -> Sample:
        sizes = (draws + np.arange(SCRAMBLINGS)[::-1]) // SCRAMBLINGS
        counts = np.maximum([_apportion(size, self._shares) for size in sizes], self._counts)
        parts = []
        for (block, t), points in self._points.items():
            if more := int(counts[block, t] - self._counts[block, t]):
                part = draw_population(self._model, t, points.next(more), self._centre, block)
                parts.append(replace(part, weight=part.weight * more))
        if parts:
            self._draws.append(Draws.join(parts))
            self._scores.append(self._selector.answers(self._model, self._draws[-1]))
        self._counts = counts

        queried, scores = Draws.join(self._draws), np.concatenate(self._scores)
        weight = queried.weight / (SCRAMBLINGS * counts[queried.block, queried.objects[TRUE_TYPE]])
        passed = passing(scores, self._selector.thresholds)
        shares = np.full(SCRAMBLINGS, 1 / SCRAMBLINGS)
        return Sample(self._centre, replace(queried, weight=weight), scores, passed, shares=shares)


def _apportion(total: int, shares: Floats) -> Integers:
    """Adams's method: each population gets at least one, and none loses any as the total grows."""
    counts = np.maximum(np.floor((total - len(shares)) * shares), 1).astype(int)
    while counts.sum() < total:
        counts[np.argmin(counts / shares)] += 1
    return np.asarray(counts)
