"""A stage's source whose requests may also be sent by other processes."""

from dataclasses import replace

from tauprobe.arrays import Floats
from tauprobe.querying.endpoint import ModelReplaced
from tauprobe.querying.results import Spending
from tauprobe.querying.sources import Answered, LiveSource


class SharedSource(LiveSource):
    """An announced object counts as retried until its answer is handed in, which for some is never."""

    _unanswered = _announcements = 0
    _waited = 0.0

    def spending(self) -> Spending:
        own = super().spending()
        return replace(
            own,
            retried=own.retried + self._unanswered,
            requests=own.requests + self._announcements,
            seconds=own.seconds + self._waited,
        )

    def announce(self, objects: int) -> None:
        self._unanswered += objects
        self._announcements += 1

    def waited(self, seconds: float) -> None:
        self._waited += seconds

    def hand_in(self, answered: Answered, version: str | None, stale: bool) -> Floats:
        """Stores scores, and returns those that stand. `stale` says that another run may have stored some."""
        if self.endpoint.reply_version is None:
            self.endpoint.reply_version = version
        if version != (held := self.endpoint.reply_version):
            raise ModelReplaced(self.title, f"its version went from {held!r} to {version!r}")
        self._unanswered -= len(answered.keys)
        return self.store([answered], stale)[0]
