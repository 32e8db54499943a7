"""Adaptive importance sampling with a control variate: queries go where answers are uncertain and influential.

A surrogate predicts the classifiers' decision τ as g. Its integral needs no queries, so it is a control variate,
summed over a large pool of draws with weights w. A few draws of the pool are queried, each with a known inclusion
probability π, and the Horvitz–Thompson estimator of the residual corrects the sum:

    ∫ τ f  ≈  Σ_pool w g f  +  Σ_queried (w / π) (τ − g) f.

This is unbiased for any classifier and any surrogate, since every π is positive.

Each such estimate is a block (`rounds.py`). Blocks come in rounds that double the total, and the surrogate and the
influence are refitted between rounds (`planning.py`). So a block depends only on earlier answers, and so does its
share of the mean. The errors of the blocks are therefore uncorrelated, and every query counts in the estimate.
The first round has no earlier answers, and is cross-fitted (`cross_fitting.py`).

Horvitz and Thompson (1952), J. Am. Stat. Assoc. 47, 663.
"""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.models.model import Model
from tauprobe.sampling.adaptive.cross_fitting import cross_fit
from tauprobe.sampling.adaptive.influences import Guide
from tauprobe.sampling.adaptive.planning import Planner
from tauprobe.sampling.adaptive.rounds import BLOCKS_PER_ROUND, Block, Round
from tauprobe.sampling.adaptive.surrogate import Learner
from tauprobe.sampling.executor import task_size
from tauprobe.sampling.points import Stream, spawn
from tauprobe.sampling.sample import Compact, Draws, Sample, passing
from tauprobe.sampling.selector import Selector

FIRST_ROUND = 1024
_LARGEST_BLOCK = 8192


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
        self._learner = Learner(selector.inputs, selector.thresholds, len(model.populations))
        self._planner = Planner(model, centre, spawn(seed, Stream.ADAPTIVE), self._learner, guide, compact)
        self._rounds: list[Round] = []
        self._blocks: list[Block] = []
        self._round_of_block: list[int] = []
        self._scores: list[Floats] = []
        self._cross_fitted: dict[int, Block] = {}

    def extend(self, draws: int) -> Sample:
        executor = self._selector.executor
        while (spent := sum(map(len, self._scores))) < draws:
            if not self._rounds or spent == self._rounds[-1].stop:
                number, earlier = len(self._rounds), self._sample() if spent else None
                plan = partial(self._planner.plan, number, max(spent, FIRST_ROUND), earlier)
                self._rounds.append(executor.call(plan))
            self._query_blocks(self._rounds[-1], spent, draws)
            if len(self._rounds) == 1:
                revise = partial(cross_fit, self._rounds[0], self._sample(), self._learner)
                self._cross_fitted = executor.call(revise)
        return self._sample()

    def _query_blocks(self, current: Round, spent: int, draws: int) -> None:
        """Go on until the round ends or `draws` have been queried in all."""
        executor, stop = self._selector.executor, min(draws, current.stop)
        step = min(current.size // BLOCKS_PER_ROUND, _LARGEST_BLOCK, max(draws // BLOCKS_PER_ROUND, 1))
        sizes = (min(step, stop - start) for start in range(spent, stop, step))
        wanted = list(enumerate(sizes, len(self._blocks)))
        per_task = max(task_size(executor, stop - spent) // step, 1)
        tasks = [wanted[first : first + per_task] for first in range(0, len(wanted), per_task)]
        blocks = chain.from_iterable(executor.map(current.draw_blocks, tasks))
        for block, scores in self._selector.answer_each(self._model, blocks, lambda block: block.queried):
            self._blocks.append(block)
            self._round_of_block.append(len(self._rounds) - 1)
            self._scores.append(scores)

    def _sample(self) -> Sample:
        blocks = [self._cross_fitted.get(index, block) for index, block in enumerate(self._blocks)]
        queried = Draws.join([block.queried for block in blocks])
        unqueried = Draws.join([block.unqueried for block in blocks])
        scores, shares = np.concatenate(self._scores), self._shares()
        return Sample(
            self._centre,
            replace(queried, weight=queried.weight * shares[queried.block]),
            scores,
            passing(scores, self._selector.thresholds),
            np.concatenate([block.prediction for block in blocks]),
            replace(unqueried, weight=unqueried.weight * shares[unqueried.block]),
            shares,
        )

    def _shares(self) -> Floats:
        """Each block's weight in the mean.

        Each round takes its part of what the earlier ones left, judged on what was known at its start: where
        the surrogate learns, later queries are worth more. Inverse-variance weights from each round's own
        scatter would be a little more precise, but biased.
        """
        sizes = np.array([len(block.queried) for block in self._blocks], dtype=float)
        queries = np.bincount(self._round_of_block, sizes)
        ends = np.array([each.stop for each in self._rounds[: len(queries)]], dtype=float)
        parts, left = np.empty(len(queries)), 1.0
        for k in range(len(queries)):
            growth = 0.6 if k == 0 else 0.8 * self._rounds[k].surrogate.skill
            worth = queries[k:] * ends[k:] ** growth
            parts[k] = left * worth[0] / worth.sum()
            left -= parts[k]
        return np.asarray(sizes * (parts / queries)[self._round_of_block])
