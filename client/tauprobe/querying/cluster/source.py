"""A stage's source whose requests may also be sent by other processes."""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.querying.cache import ledger
from tauprobe.querying.cache.database import Database
from tauprobe.querying.endpoint import Endpoint, ModelReplaced
from tauprobe.querying.keys import Keys
from tauprobe.querying.results import Spending
from tauprobe.querying.sources import LiveSource
from tauprobe.querying.stage import Stage
from tauprobe.querying.witnesses import Witnesses


class SharedSource(LiveSource):
    """An announced object counts as retried until its answer is handed in, which for some is never."""

    def __init__(self, database: Database, origin: ledger.Origin, stage: Stage, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._unanswered = self._announcements = 0
        super().__init__(database, origin, stage, endpoint)

    @property
    def vetted(self) -> bool:
        """False until a `fetch` has compared the replicas."""
        return not self._vetting.due

    def spending(self) -> Spending:
        own = super().spending()
        return replace(
            own, retried=own.retried + self._unanswered, requests=own.requests + self._announcements
        )

    def announce(self, objects: int) -> None:
        self._unanswered += objects
        self._announcements += 1

    def waited(self, seconds: float) -> None:
        self._seconds += seconds

    def stored_by_others(self) -> int:
        with self._database.reading() as connection:
            return ledger.objects_of_others(connection, self.answers.id, self._entry_id)

    def hand_in(
        self, keys: Keys, scores: Floats, witnesses: Witnesses, version: str | None, stale: bool
    ) -> Floats:
        """Stores scores, and returns those that stand. `stale` says that another run may have stored some."""
        if self.endpoint.reply_version is None:
            self.endpoint.reply_version = version
        if version != (held := self.endpoint.reply_version):
            raise ModelReplaced(self.title, f"its version went from {held!r} to {version!r}")
        standing = self.answers.find(keys) if stale else np.full(len(keys), np.nan)
        new = np.isnan(standing)
        self._confirmed = False
        self._sent += len(keys)
        self._unanswered -= len(keys)
        self._fresh.offer(witnesses.columns, witnesses.scores)
        with self._database.writing() as connection:
            entry_id = self._write_entry(connection)
            if not ledger.mark_unchecked(connection, entry_id, self._fresh.witnesses()):
                raise ModelReplaced(self.title, "another run found that its answers differ")
            self._hold_version(connection)
            standing[new] = self.answers.add(connection, entry_id, keys[new], scores[new])
        self._entry_id = entry_id
        return standing
