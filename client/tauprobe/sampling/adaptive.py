"""Spend queries where their answers are both uncertain and influential.

A block starts from a pool of free Sobol draws, many times larger than its budget. A surrogate guesses τ for
the whole pool. Draw j is then queried with a known probability π_j ∝ |influence| × the surrogate's doubt, and

    Σ_pool guess × f  +  Σ_queried (τ − guess) × f / π

is unbiased for any classifier and any surrogate (Horvitz and Thompson), since every π is positive. The queried
draws are evenly spaced along the pool sorted by population, guess and influence, which stratifies them.

Blocks come in rounds that double the total. The surrogate and the influence are refitted between rounds, so
each block depends only on earlier answers, and so does its share of the mean. The errors of the blocks are
therefore uncorrelated, and every query counts in the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.points import Stream, detected, draw_population, even_points, sobol_points, spawn
from tauprobe.sampling.sample import Draws, Sample, passing
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.surrogate import Surrogate, flat, learn
from tauprobe.sampling.tally import Compact

Guide = Callable[[Draws, float], Callable[[Columns], Floats]]
"""Selected draws, and the weight that counts as one object ↦ the influence of any object."""

FIRST_ROUND = 1024
_BLOCKS_A_ROUND = 32
_LARGEST_BLOCK = 8192
_SMALL_POOL, _LARGE_POOL = 8, 16
"""Free draws for each query. Only a well-trained surrogate is good enough to need the large pool."""
_POOL_LIMIT = 2**22
"""Where a round's pools would hold more numbers than this, their factor falls towards 3."""
_FINE, _STRETCHES = 14, 128
"""For a model with groups: the power of two in its quadrature rule, and the steps of its pool's density."""
_BY_INFLUENCE, _BY_DENSITY = 0.10, 0.02
"""Shares of the queries that ignore the surrogate, and both it and the influence: what catches their errors."""


@dataclass(frozen=True)
class _Block:
    queried: Draws
    guess: Floats
    free: Draws


@dataclass(frozen=True)
class _Plan:
    """All that one round's blocks know of the earlier answers."""

    model: Model
    centre: Floats
    seed: np.random.SeedSequence
    compact: Compact
    start: int
    influence: Callable[[Columns], Floats]
    surrogate: Surrogate
    pool_shares: Floats
    densities: Floats | None
    """For each population, how the pool favours equal stretches of the first uniform number."""

    @property
    def size(self) -> int:
        return max(self.start, FIRST_ROUND)

    def job(self, sizes: dict[int, int]) -> Callable[[Selector], tuple[list[_Block], Floats]]:
        """The blocks with these numbers and sizes, and their scores."""
        blocks = [self._block(index, queries) for index, queries in sizes.items()]
        return lambda selector: (
            blocks,
            selector.answers(self.model, Draws.join([b.queried for b in blocks])),
        )

    def _block(self, index: int, queries: int) -> _Block:
        factor = _LARGE_POOL if self.surrogate.skill > 0.3 and self.start >= 2**14 else _SMALL_POOL
        factor = max(min(factor, _POOL_LIMIT // (self.size * self.model.dimensions)), 3)
        parts = []
        for t, share in enumerate(self.pool_shares):
            size = 2 ** round(np.log2(max(share * factor * queries, 64)))
            points = sobol_points(self.model.dimensions, spawn(self.seed, 1, index, t), 0, size)
            density = 1.0 if self.densities is None else _warp(points[:, 0], self.densities[t])
            part = draw_population(self.model, t, points, self.centre, index)
            parts.append(replace(part, weight=part.weight / density))
        pool = Draws.join(parts)

        guess, doubt = self.surrogate.predict(pool.objects)
        if (exempt := self.model.exempt(pool.objects)).any():
            guess, doubt = np.where(exempt, 1.0, guess), np.where(exempt, 0.0, doubt)
        influence = self.influence(pool.objects)
        chance = _inclusion(_priority(pool.weight, influence, doubt), queries)
        order = np.lexsort((influence, np.round(4 * guess), pool.objects[TRUE_TYPE]))
        offset = np.random.default_rng(spawn(self.seed, 2, index)).random()
        rows = order[_systematic(chance[order], queries, offset)]

        queried = replace(pool.take(rows), weight=pool.weight[rows] / chance[rows])
        free = replace(pool, weight=pool.weight * guess).take(guess * pool.weight > 0)
        return _Block(queried, guess[rows], self.compact(free))


class Adaptive:
    def __init__(
        self,
        model: Model,
        centre: Floats,
        selector: Selector,
        seed: np.random.SeedSequence,
        guide: Guide,
        compact: Compact,
    ) -> None:
        self._model, self._centre, self._selector = model, centre, selector
        self._seed, self._guide, self._compact = spawn(seed, Stream.ADAPTIVE), guide, compact
        self._detected = detected(model, centre)
        self._grouped = bool(np.ptp(model.groups(self._detected.objects)))
        if self._grouped:
            self._detected = detected(model, centre, _FINE)
        self._plans: list[_Plan] = []
        self._blocks: list[_Block] = []
        self._rounds: list[int] = []
        self._scores: list[Floats] = []

    def extend(self, draws: int) -> Sample:
        while (spent := sum(map(len, self._scores))) < draws:
            if not self._plans or spent == self._plans[-1].start + self._plans[-1].size:
                self._plans.append(self._plan(spent))
            plan = self._plans[-1]
            stop = min(draws, plan.start + plan.size)
            step = min(plan.size // _BLOCKS_A_ROUND, _LARGEST_BLOCK, max(draws // _BLOCKS_A_ROUND, 1))
            sizes = list(
                enumerate((min(step, stop - start) for start in range(spent, stop, step)), len(self._blocks))
            )
            each = max(self._selector.job_size(stop - spent) // step, 1)
            jobs = [
                partial(plan.job, dict(sizes[first : first + each])) for first in range(0, len(sizes), each)
            ]
            for blocks, scores in self._selector.run(jobs):
                self._blocks += blocks
                self._rounds += [len(self._plans) - 1] * len(blocks)
                self._scores.append(scores)
        return self._sample()

    def _sample(self) -> Sample:
        shares = self._shares()
        queried, free = (Draws.join([getattr(b, part) for b in self._blocks]) for part in ("queried", "free"))
        scores = np.concatenate(self._scores)
        return Sample(
            self._centre,
            replace(queried, weight=queried.weight * shares[queried.block]),
            scores,
            passing(scores, self._selector.thresholds),
            np.concatenate([block.guess for block in self._blocks]),
            replace(free, weight=free.weight * shares[free.block]),
            shares,
        )

    def _shares(self) -> Floats:
        """Each round takes its part of what the earlier ones left, judged on what was known at its start.

        Where the surrogate learns, later queries are worth more. Weights from each round's own scatter
        would be a little more precise, but biased.
        """
        sizes = np.array([len(block.queried) for block in self._blocks], dtype=float)
        rounds = np.bincount(self._rounds, sizes)
        ends = np.array([plan.start + plan.size for plan in self._plans[: len(rounds)]], dtype=float)
        parts, left = np.empty(len(rounds)), 1.0
        for k in range(len(rounds)):
            growth = 0.6 if k == 0 else 0.8 * self._plans[k].surrogate.skill
            worth = rounds[k:] * ends[k:] ** growth
            parts[k] = left * worth[0] / worth.sum()
            left -= parts[k]
        return np.asarray(sizes * (parts / rounds)[self._rounds])

    def _plan(self, spent: int) -> _Plan:
        model, populations = self._model, len(self._model.populations)
        pool = self._detected
        # With no answers yet, most of the first population is guessed to pass, and none of any other.
        declared, usual = model.declared, 0.9 * (np.arange(populations) == 0)
        surrogate = flat(usual if declared is None else declared, doubt=np.ones(populations))
        expected = replace(
            pool, weight=pool.weight * (1 if declared is None else declared[pool.objects[TRUE_TYPE]])
        )
        if spent:
            sample = self._sample()
            seed = spawn(self._seed, 0, len(self._plans))
            surrogate = learn(sample, self._selector, populations, seed)
            # A little of the prior keeps the influence defined while little has been accepted. Many groups
            # have no queried draw at all, so they need the free draws, and more of the prior.
            accepted, prior = sample.accepted.thinned(2**14), 1 / spent
            if self._grouped:
                accepted, prior = sample.selected.take(sample.selected.weight > 0).thinned(2**16), 0.03
            expected = Draws.join([accepted, replace(expected, weight=expected.weight * prior)])
        influence = self._guide(expected, float(pool.weight.sum()) / max(spent, FIRST_ROUND))
        wish = _priority(pool.weight, influence(pool.objects), surrogate.predict(pool.objects)[1])
        shares, densities = np.bincount(pool.objects[TRUE_TYPE], wish, populations).astype(float), None
        if self._grouped:
            own, densities = _stretches(model, pool, influence)
            shares = (shares + own) / 2
        return _Plan(
            model, self._centre, self._seed, self._compact, spent, influence, surrogate, shares, densities
        )


def _stretches(model: Model, rule: Draws, influence: Callable[[Columns], Floats]) -> tuple[Floats, Floats]:
    """Each population's share of the pool, and its density over the first uniform number.

    In a model with groups that number picks the group, and a few sparse ones may decide a parameter. The
    pool's own noise is then least with a density that follows the root mean square influence.
    """
    order = np.argsort(even_points(model.dimensions, _FINE)[:, 0])
    terms = (rule.weight * influence(rule.objects)).reshape(len(model.populations), -1)[:, order]
    need = np.sqrt(np.mean(terms.reshape(len(terms), _STRETCHES, -1) ** 2, axis=2)) + np.finfo(float).tiny
    return need.sum(axis=1) / need.sum(), 0.8 * need / need.mean(axis=1, keepdims=True) + 0.2


def _warp(uniform: Floats, density: Floats) -> Floats:
    """Move the numbers, in place, to follow a stepped density of mean 1. Gives its value at each."""
    cumulative = np.append(0, np.cumsum(density)) / density.sum()
    uniform[:] = np.interp(uniform, cumulative, np.linspace(0, 1, len(cumulative)))
    return density[np.minimum((uniform * len(density)).astype(np.intp), len(density) - 1)]


def _priority(weight: Floats, influence: Floats, doubt: Floats) -> Floats:
    def normalised(values: Floats) -> Floats:
        return values / max(values.sum(), np.finfo(float).tiny)

    size = weight * np.abs(influence)
    mixture = (1 - _BY_INFLUENCE - _BY_DENSITY) * normalised(size * doubt) + _BY_INFLUENCE * normalised(size)
    return normalised(mixture + _BY_DENSITY * normalised(weight) + 1e-12 / len(weight))


def _inclusion(priority: Floats, queries: int) -> Floats:
    """Probabilities in proportion to `priority`, but at most 1, that add up to `queries`."""
    certain = np.zeros(len(priority), dtype=bool)
    while True:
        rest = max(priority[~certain].sum(), np.finfo(float).tiny)
        chance = np.where(certain, 1.0, priority * ((queries - certain.sum()) / rest))
        if not np.any(chance > 1):
            return chance
        certain |= chance > 1


def _systematic(chance: Floats, queries: int, offset: float) -> Integers:
    """The rows whose stretch of the cumulative probability holds one of evenly spaced marks."""
    cumulative = np.cumsum(chance)
    return np.searchsorted(cumulative * (queries / cumulative[-1]), np.arange(queries) + offset).clip(
        0, len(chance) - 1
    )
