"""One stage at work: the cache first, then its source for the rest, with every object counted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.querying.cache import ledger
from tauprobe.querying.cache.database import Database
from tauprobe.querying.columns import Columns, length, take
from tauprobe.querying.endpoint import check_scores
from tauprobe.querying.inputs import convert
from tauprobe.querying.keys import Keys, distinct, hash_objects
from tauprobe.querying.results import Seen, StageCounts
from tauprobe.querying.sources import Source
from tauprobe.querying.stage import Stage
from tauprobe.querying.witnesses import Witnesses

# Bounds the working memory, and the blocks that a later, smaller study has to read.
_OBJECTS_AT_ONCE = 1 << 20
_REUSED_SAMPLE = 4096
# With fewer, scores of exactly 0 and 1 could be chance.
_ENOUGH_TO_TELL_LABELS = 100


class Scorer(ABC):
    """All of a stage but where its answers come from, which is different on a cluster's workers."""

    def __init__(self, name: str, stage: Stage, title: str, inputs: Mapping[str, str]) -> None:
        self.name, self.stage, self.title, self.inputs = name, stage, title, inputs
        self._seen = Seen()

    def score(self, columns: Columns) -> Floats:
        columns = convert(columns, self.inputs, self.title)
        scores, repeated = np.empty(length(columns)), 0
        for start in range(0, len(scores), _OBJECTS_AT_ONCE):
            part = slice(start, start + _OBJECTS_AT_ONCE)
            some = take(columns, part)
            keys, rows, position = distinct(hash_objects(list(some.values())))
            scores[part] = self._answer(some, keys, rows, len(position) - len(keys))[position]
            repeated += len(position) - len(keys)
        passed = int(np.count_nonzero(scores >= self.stage.threshold))
        labels = self._seen.only_zero_and_one and bool(np.all((scores == 0) | (scores == 1)))
        self._seen += Seen(len(scores), passed, repeated, labels)
        return scores

    @abstractmethod
    def _answer(self, columns: Columns, keys: Keys, rows: Integers, duplicates: int) -> Floats:
        """The scores of the distinct objects, which have these keys and are in these rows."""

    def _reuse(self, columns: Columns, rows: Integers, scores: Floats) -> Witnesses:
        """Checks what the cache gave, NaN where it had nothing, and returns a sample."""
        found = np.flatnonzero(~np.isnan(scores))
        low, high = self.stage.score_range
        if len(found) and not low <= np.nanmin(scores) <= np.nanmax(scores) <= high:
            # They were stored under a wider score_range.
            check_scores(scores[found], take(columns, rows[found]), self.stage, self.title)
        sample = found[:_REUSED_SAMPLE]
        return Witnesses(take(columns, rows[sample]), scores[sample])


class CachedClassifier(Scorer):
    def __init__(
        self, name: str, stage: Stage, source: Source, database: Database, progress: Callable[[int], None]
    ) -> None:
        super().__init__(name, stage, source.title, source.inputs)
        self.source, self.progress = source, progress
        self._cached = 0
        with database.reading() as connection:
            self._earlier_seconds, self._earlier_sent = ledger.time_spent(connection, source.answers.id)
            self._foreign = not ledger.read_set(connection, source.answers.id).content_hashed

    def credit(self, seen: Seen, sent: int, reused: Witnesses) -> None:
        """Counts objects that another process scored. The source has already counted the `sent` among them."""
        self._seen += seen
        self._cached += seen.objects - sent
        self.source.note_reuse(reused.columns, reused.scores, self._cached)

    def counts(self) -> StageCounts:
        spent, price = self.source.spending(), self.stage.cost_per_query
        ever_sent = self._earlier_sent + spent.sent
        return StageCounts(
            name=self.name,
            version=self.source.version,
            inputs=tuple(self.source.inputs),
            threshold=self.stage.threshold,
            requested=self._cached + spent.sent,
            cached=self._cached,
            passed=self._seen.passed,
            cost=None if price is None else price * (spent.sent + spent.checks),
            seconds_per_query=(self._earlier_seconds + spent.seconds) / ever_sent if ever_sent else None,
            **vars(spent),
        )

    def warnings(self) -> list[str]:
        warnings, title = list(self.source.warnings), self.source.title
        requested = self._cached + self.source.spending().sent
        if self._foreign and self._seen.only_zero_and_one and requested >= _ENOUGH_TO_TELL_LABELS:
            warnings.append(
                f"{title} answered only 0 and 1, which look like class labels: 1 passes, whatever the "
                "threshold. For scores, set output and column"
            )
        if self.stage.random and self._seen.repeated > requested / 100:
            warnings.append(
                f"{title} is random, but {self._seen.repeated:,} objects had the same inputs as another and "
                "shared its answer, so the Monte Carlo error is understated. It needs a continuous input"
            )
        return warnings

    def _answer(self, columns: Columns, keys: Keys, rows: Integers, duplicates: int) -> Floats:
        scores = self.source.answers.find(keys)
        reused, missing = self._reuse(columns, rows, scores), np.flatnonzero(np.isnan(scores))
        cached = len(keys) - len(missing) + duplicates
        self._cached += cached
        self.source.note_reuse(reused.columns, reused.scores, self._cached)
        if cached:
            self.progress(cached)
        if len(missing):
            fetched = np.empty(len(missing))
            self.source.fetch(take(columns, rows[missing]), keys[missing], fetched, self.progress)
            scores[missing] = fetched
        return scores
