"""What a sampler hands to the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.models.model import SCORE, TRUE_TYPE
from tauprobe.sampling.grid import collapse
from tauprobe.sampling.thinning import golden_sequence, in_proportion

NOT_ASKED = -np.inf
"""The `SCORE` of a draw in a control variate, which stands for objects that would have one."""


def passing(scores: Floats, thresholds: Floats) -> Mask:
    return np.asarray(np.all(scores >= thresholds, axis=1))


def with_score(objects: Columns, scores: Floats, stage: int | None) -> Columns:
    """The objects with the answers of one stage, if any is given, as their `SCORE`."""
    if stage is None:
        return objects
    return {**objects, SCORE: np.where(np.isfinite(scores[:, stage]), scores[:, stage], np.nan)}


@dataclass(frozen=True)
class Draws:
    """Weighted objects. Draws of different blocks have uncorrelated errors."""

    objects: Columns
    weight: Floats
    block: Integers

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, rows: Integers | Mask | slice) -> "Draws":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            # An irregular mask is slow to apply to each column in turn.
            rows = np.flatnonzero(rows)
        return Draws(take(self.objects, rows), self.weight[rows], self.block[rows])

    def weighted(self, factor: Floats) -> "Draws":
        """With each weight times its factor, and only where that is positive."""
        return replace(self, weight=self.weight * factor).take(self.weight * factor > 0)

    def keep(self, columns: tuple[str, ...]) -> "Draws":
        """With these columns, the type and any score."""
        names = *columns, TRUE_TYPE, *[SCORE] * (SCORE in self.objects)
        return replace(self, objects={name: self.objects[name] for name in names})

    def not_asked(self) -> "Draws":
        """As terms of a control variate, whose scores are not known."""
        return replace(self, objects={**self.objects, SCORE: np.full(len(self), NOT_ASKED)})

    def on_grid(self, column: str, step: float) -> "Draws":
        """One block of fewer draws that gives the same sum of any smooth function of `column`."""
        parts = []
        types = self.objects[TRUE_TYPE]
        present = np.flatnonzero(np.bincount(types)).astype(types.dtype)
        for population in present:
            rows = np.flatnonzero(types == population) if len(present) > 1 else slice(None)
            nodes, weight = collapse(self.objects[column][rows], self.weight[rows], step)
            objects = {column: nodes, TRUE_TYPE: np.full(len(nodes), population)}
            parts.append(Draws(objects, weight, np.full(len(nodes), self.block[0])))
        return Draws.join(parts) if parts else self.keep((column,))

    def thinned(self, size: int) -> "Draws":
        """At most `size` of the draws, by systematic resampling, for a rough sum."""
        if len(self) <= size:
            return self
        rows, weight = in_proportion(self.weight, size)
        return replace(self.take(rows), weight=weight)

    @staticmethod
    def join(parts: list["Draws"]) -> "Draws":
        return Draws(
            join([part.objects for part in parts]),
            np.concatenate([part.weight for part in parts]),
            np.concatenate([part.block for part in parts]),
        )


Compact = Callable[[Draws], Draws]
"""One block's draws ↦ fewer that give the same sums."""


@dataclass(frozen=True)
class Subsample:
    """How the queried rows of a finite table were chosen. `sampling/table.py` has the estimator."""

    inclusion: Floats
    """Each queried row's probability of being so."""
    prediction: Floats
    """Each unqueried row's probability of passing."""


@dataclass(frozen=True)
class Sample:
    """A Monte Carlo estimate of the density of selected objects at the parameters `centre`.

    For any f, the integral of f × τ over detected objects is estimated by

        Σ_queried weight × (τ − prediction) × f  +  Σ_unqueried weight × f.

    The second sum is a control variate: the weights of the unqueried draws include a surrogate's prediction
    of τ. The whole is a weighted mean of unbiased blocks, with `shares` as the weights. With no `shares`,
    each draw is a block of its own.

    If f depends on a score that only the queried draws have, the control variate is prediction × f̃, where f̃ is f
    with a guess in place of the score. A queried draw then adds weight × (τ f − prediction × f̃), as two terms.
    """

    centre: Floats
    queried: Draws
    scores: Floats
    passed: Mask
    prediction: Floats | None = None
    unqueried: Draws | None = None
    shares: Floats | None = None
    unlisted: int = 0
    """Independent draws that were rejected, and of which nothing else is known."""
    reduced: int = 0
    """Further draws that were queried, and are kept only as sums in `unqueried`."""
    subsample: Subsample | None = None

    @staticmethod
    def of(centre: Floats, selected: Draws, shares: Floats | None = None) -> "Sample":
        """From draws that are known to be selected."""
        return Sample(
            centre, selected, np.empty((len(selected), 0)), np.ones(len(selected), bool), shares=shares
        )

    def __len__(self) -> int:
        return len(self.queried) + self.reduced

    def with_score(self, stage: int | None) -> "Sample":
        """With the answers of one stage, if any is given, as the queried draws' `SCORE`."""
        if stage is None:
            return self
        objects = with_score(self.queried.objects, self.scores, stage)
        return replace(self, queried=replace(self.queried, objects=objects))

    def without_guesses(self) -> "Sample":
        """The sample in whose `selected` a queried draw is one term. It has the same S̄ at the centre."""
        if not self._guesses_scores:
            return self
        objects = {name: values for name, values in self.queried.objects.items() if name != SCORE}
        return replace(self, queried=replace(self.queried, objects=objects))

    def queried_rows(self, rows: Integers | Mask) -> "Sample":
        """Some of the queried draws with their answers, to train on. It is no estimate of the whole."""
        return Sample(self.centre, self.queried.take(rows), self.scores[rows], self.passed[rows])

    def thinned(self, size: int) -> "Sample":
        """A noisier estimate from at most `size` of the selected draws, which keep their blocks."""
        return Sample.of(self.centre, self.selected.thinned(size), self.shares)

    @cached_property
    def accepted(self) -> Draws:
        """The queried draws that passed: a noisier estimate than `selected`, but with all their columns."""
        return self.queried.take(self.passed & (self.queried.weight > 0))

    @cached_property
    def selected(self) -> Draws:
        """The queried and the unqueried sum as one set of draws, whose weights may be negative."""
        parts = [replace(self.queried, weight=weight) for weight in self._queried_weights]
        if self.unqueried is not None:
            shared = tuple(name for name in self.unqueried.objects if name != TRUE_TYPE)
            parts = [*(part.keep(shared) for part in parts), self.unqueried]
        if self._guesses_scores:
            parts[1:] = [part.not_asked() for part in parts[1:]]
        terms = Draws.join(parts) if len(parts) > 1 else parts[0]
        return terms.take(terms.weight != 0)

    @property
    def _guesses_scores(self) -> bool:
        lacking = self.unqueried is not None and SCORE not in self.unqueried.objects
        return lacking and self.prediction is not None and SCORE in self.queried.objects

    @property
    def _queried_weights(self) -> list[Floats]:
        """Of each queried draw's one term in `selected`, or of its two."""
        weight, prediction = self.queried.weight, 0 if self.prediction is None else self.prediction
        if self._guesses_scores:
            return [weight * self.passed, -weight * prediction]
        return [weight * (self.passed - prediction)]

    def _by_draw(self, terms: Floats, control: Floats | float = 1.0) -> Floats:
        """With each queried draw's second term, times its factor in `control`, added to its first."""
        answered, guessed = (np.flatnonzero(weight) for weight in self._queried_weights)
        sums, stop = np.zeros((len(terms), len(self.queried))), len(answered) + len(guessed)
        sums[:, guessed] = terms[:, len(answered) : stop]
        sums *= control
        sums[:, answered] += terms[:, : len(answered)]
        return np.hstack([sums, terms[:, stop:]])

    @property
    def likely_selected(self) -> Columns:
        """Of a table's rows, those that passed, and the predicted share of those that were not queried."""
        if self.subsample is None or self.unqueried is None:
            return self.accepted.objects
        chance = self.subsample.prediction
        likely = chance > golden_sequence(len(chance))
        accepted = {name: self.accepted.objects[name] for name in self.unqueried.objects}
        return join([accepted, take(self.unqueried.objects, likely)])

    def query_error(self, terms: Floats) -> Floats:
        """The part of `error` that querying every row of the table would remove."""
        if self.subsample is None or self.prediction is None:
            return np.zeros(len(terms))
        missed, residual = 1 - self.subsample.inclusion, self.passed - self.prediction
        if self._guesses_scores:
            surprises = self._by_draw(terms, 1 / np.where(missed > 0, missed, 1))[:, : len(missed)]
            return np.asarray(np.sqrt(surprises**2 @ missed))
        listed = self.queried.weight * residual != 0
        surprise = self.passed - self.prediction / np.where(missed > 0, missed, 1)
        share = missed[listed] * (surprise[listed] / residual[listed]) ** 2
        return np.asarray(np.sqrt(terms[:, : len(share)] ** 2 @ share))

    def deviations(self, terms: Floats) -> Floats:
        """Rows whose sum of squares is the variance of `terms.sum(axis=-1)`; terms follow `selected`.

        They are linear in `terms`, so those of several sums also give their covariances.
        """
        terms = np.atleast_2d(terms)
        if self.shares is not None:
            return block_deviations(terms, self.selected.block, self.shares)
        if self._guesses_scores:
            terms = self._by_draw(terms)
        # The rejected draws are all alike, so one column stands for them.
        total, n = terms.sum(axis=1, keepdims=True), len(self) + self.unlisted
        rejected = -total / n * np.sqrt(n - terms.shape[1])
        return np.asarray(np.hstack([terms - total / n, rejected]) * np.sqrt(n / (n - 1)))

    def error(self, terms: Floats) -> Floats:
        """The standard deviation of each row's sum over independent runs."""
        return np.asarray(np.linalg.norm(self.deviations(terms), axis=1))


def block_deviations(terms: Floats, block: Integers, shares: Floats) -> Floats:
    """How far each block's sum of each row of `terms` is from its share of the total.

    They are scaled so that their squares add up to the variance of the total.
    """
    # A block's draws mostly stand together, and are summed far more quickly as runs.
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    runs = np.add.reduceat(terms, starts, axis=1) if len(starts) else terms
    sums = np.array([np.bincount(block[starts], row, len(shares)) for row in runs])
    return np.asarray((sums - shares * sums.sum(axis=1, keepdims=True)) / np.sqrt(1 - shares))


class Sampler(Protocol):
    def extend(self, draws: int) -> Sample:
        """Query until `draws` objects have been asked about in all, and give the estimate from them."""
