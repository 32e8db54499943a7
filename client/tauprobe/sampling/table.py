"""Queries some rows of a finite table, and estimates the sum that all of them would give.

A surrogate predicts each row's decision τ as g. A row is queried with a known probability π, and the
Horvitz–Thompson correction keeps the estimate unbiased however poor the prediction:

    Σ w τ f  ≈  Σ w g f  +  Σ_queried (w / π) (τ − g) f.

With ψ a row's influence on a parameter, the queries add the variance Σ (1/π − 1) w² ψ² (τ − g)² to the table's own,
Σ w² ψ² τ. It is least for π ∝ w |ψ| sd(τ − g), and vanishes when every row is queried.

Each row has one uniform number u for good, and is queried once u < π. Rounds only raise π, so every answer counts in
the final estimate (sequential Poisson sampling). A row's π and g come from the answers in other folds than its own.

Särndal, Swensson and Wretman (1992), Model Assisted Survey Sampling, chapter 6; Ohlsson (1998), J. Off. Stat. 14, 149.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.sampling.sample import Draws, Sample, Subsample, passing
from tauprobe.sampling.table_surrogate import TableSurrogate


@dataclass(frozen=True)
class SimulatedTable:
    """Weighted rows, of which the `open` ones have yet to be put to the live classifiers."""

    centre: Floats
    draws: Draws
    known: Floats
    """The scores that cost nothing, with NaN for the live stages of the open rows."""
    thresholds: Floats
    open: Integers
    unlisted: int
    score: Callable[[Integers], Floats] = lambda rows: np.empty((len(rows), 0))
    """Places among the open rows ↦ their scores in the live stages, which come last."""
    features: Callable[[], Sequence[Floats]] = list
    """All that is known of the open rows and may foretell their scores."""
    evidence: int | None = None
    """As `Selector.evidence`."""


class TableSampler:
    """Without `learns` there is no surrogate, and g = 0. Its arrays follow the table's open rows."""

    def __init__(self, table: SimulatedTable, seed: np.random.SeedSequence, learns: bool) -> None:
        self.table, self._learns, size = table, learns, len(table.open)
        self._rng = np.random.default_rng(seed)
        self._uniform = self._rng.random(size)
        self._surrogate: TableSurrogate | None = None
        self._scores, self._asked = table.known.copy(), np.zeros(size, bool)
        self.inclusion = np.zeros(size)
        self.prediction = np.full(size, float(learns))
        self.variance = np.ones(size)
        """Of τ − g, as expected."""

    @property
    def asked(self) -> int:
        return int(self._asked.sum())

    @property
    def answers(self) -> Floats:
        """The scores of the rows that have been asked about."""
        return self._scores[self.table.open[self._asked]]

    def extend(self, size: int, priority: Floats) -> None:
        """Query until `size` rows have been, by raising each π towards a multiple of its `priority`."""
        waiting, more = np.flatnonzero(~self._asked), size - self.asked
        if more >= len(waiting):
            chosen, self.inclusion = waiting, np.ones(len(self._asked))
        else:
            ranks = self._uniform[waiting] / priority[waiting]
            order = np.argpartition(ranks, more)
            chosen, self.inclusion = (
                np.sort(waiting[order[:more]]),
                self._raised(ranks[order[more]] * priority),
            )
        if len(chosen):
            scores = self.table.score(chosen)
            self._scores[self.table.open[chosen], self._scores.shape[1] - scores.shape[1] :] = scores
        self._asked[chosen] = True
        if self._learns and not self._asked.all():
            self._learn()

    def query_variance(self, influence: Floats, inclusion: Floats | None = None) -> Floats:
        """What the queries are expected to add, for each row of `influence`, which holds w ψ."""
        return np.asarray(
            influence**2 @ ((1 / (self.inclusion if inclusion is None else inclusion) - 1) * self.variance)
        )

    def size_for(self, influence: Floats, allowed: Floats, priority: Floats) -> int:
        """The queries in all that would bring each such variance down to `allowed`, with today's surrogate."""
        low, high = np.log(1 / priority.sum()), np.log(1 / priority.min())
        for _ in range(16):
            middle = (low + high) / 2
            enough = np.all(
                self.query_variance(influence, self._raised(np.exp(middle) * priority)) <= allowed
            )
            low, high = (low, middle) if enough else (middle, high)
        raised = self._raised(np.exp(high) * priority)
        # A row that has not been queried has u uniform in (π, 1).
        return self.asked + round(
            float(((raised - self.inclusion)[~self._asked] / (1 - self.inclusion[~self._asked])).sum())
        )

    def expected(self) -> Floats:
        """For every row of the table its answer, or else the probability that it passes."""
        passes = passing(self._scores, self.table.thresholds).astype(float)
        passes[self.table.open[~self._asked]] = self.prediction[~self._asked] if self._learns else 1.0
        return passes

    def sample(self) -> Sample:
        """Each row is in it once, so that the rows' terms are independent and their scatter is the whole error."""
        return self._estimate().with_score(self.table.evidence)

    def _estimate(self) -> Sample:
        table, passed = self.table, passing(self._scores, self.table.thresholds)
        if self._asked.all():
            return Sample(table.centre, table.draws, self._scores, passed, unlisted=table.unlisted)
        inclusion, prediction, known = np.ones(len(passed)), np.zeros(len(passed)), np.ones(len(passed), bool)
        inclusion[table.open], prediction[table.open], known[table.open] = (
            self.inclusion,
            self.prediction,
            self._asked,
        )
        queried, unqueried = table.draws.take(known), ~known & (prediction > 0)
        # (w / π) (τ − (1 − π) g) = w g + (w / π) (τ − g)
        return Sample(
            table.centre,
            replace(queried, weight=queried.weight / inclusion[known]),
            self._scores[known],
            passed[known],
            prediction=((1 - inclusion) * prediction)[known],
            unqueried=replace(table.draws, weight=table.draws.weight * prediction).take(unqueried),
            unlisted=table.unlisted + int(np.sum(~known)),
            subsample=Subsample(inclusion[known], prediction[unqueried]),
        )

    def _raised(self, wanted: Floats) -> Floats:
        return np.asarray(np.clip(wanted, self.inclusion, 1))

    def _learn(self) -> None:
        self._surrogate = self._surrogate or TableSurrogate(self.table.features(), self._rng)
        passed = passing(self.answers, self.table.thresholds)
        self.prediction, self.variance = self._surrogate.predict(np.flatnonzero(self._asked), passed)
