"""The coordinator's side of one stage: which job asks about which objects, and when it may send."""

import math
import socket
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.querying.batching import FIRST_BATCH
from tauprobe.querying.classifier import CachedClassifier
from tauprobe.querying.cluster.messages import (
    Abandoned,
    Announce,
    Delegate,
    Found,
    HandIn,
    Lookup,
    Pause,
    StageReport,
)
from tauprobe.querying.cluster.remote import Route, fingerprint
from tauprobe.querying.cluster.source import SharedSource
from tauprobe.querying.keys import Words
from tauprobe.querying.sources import Answered

Reply = Callable[[object], None]


@dataclass
class _Claim:
    """Objects that one attempt is to ask about, so that no other pays for them too."""

    keys: Words
    """Their sorted first halves. Were two objects to share one, the second would only wait a little."""
    unanswered: int
    stored_by_others: int


class Desk:
    def __init__(self, classifier: CachedClassifier, expect: Callable[[int], None]) -> None:
        self._classifier, self._expect = classifier, expect
        # Offline there is none, and the stage's own source refuses whatever the cache lacks.
        self._shared = classifier.source if isinstance(classifier.source, SharedSource) else None
        self._claims: dict[str, _Claim] = {}
        self._sending = Counter[str]()
        self._queues: dict[str, deque[tuple[str, int, Reply]]] = defaultdict(deque)
        self._next_turn: dict[str, float] = defaultdict(float)
        self._clock = monotonic()

    @property
    def in_flight(self) -> bool:
        return self._sending.total() > 0

    @property
    def next_turn(self) -> float:
        """When `dispatch` next has something to do."""
        return min((self._next_turn[url] for url, queue in self._queues.items() if queue), default=math.inf)

    def route(self, base: Path) -> Route:
        classifier = self._classifier
        # A plugin's options may hold secrets, and are of no use to a worker.
        stage = classifier.stage.model_copy(update={"options": {}})
        urls, model = tuple[str, ...](), None
        if self._shared is not None:
            endpoint = self._shared.endpoint
            urls, model = (
                tuple(each.connection.url for each in endpoint.roster.replicas),
                fingerprint(endpoint),
            )
            stage = stage.model_copy(update={"url": stage.url and urls})
        inputs, host = dict(classifier.inputs), socket.gethostname()
        return Route(classifier.name, classifier.title, stage, inputs, base, urls, model, host)

    def look_up(self, sender: str, request: Lookup) -> Found:
        self.release(sender)
        others = self._shared.stored_by_others() if self._shared else 0
        scores = self._classifier.source.answers.find(request.keys)
        free = np.flatnonzero(np.isnan(scores))
        cached = len(scores) - len(free) + request.duplicates
        for claim in self._claims.values():
            wanted = request.keys.high[free]
            free = free[claim.keys.take(claim.keys.searchsorted(wanted), mode="clip") != wanted]
        if len(free):
            self._claims[sender] = _Claim(request.keys.high[free], len(free), others)
        self._expect(cached + sum(claim.unanswered for claim in self._claims.values()))
        if cached:
            self._classifier.progress(cached)
        return Found(scores, free, 0 if self._shared and self._shared.vetted else FIRST_BATCH)

    def fetch(self, sender: str, request: Delegate) -> Floats:
        scores = np.empty(len(request.keys))
        self._count_time()
        self._classifier.source.fetch(request.columns, request.keys, scores, self._classifier.progress)
        self._clock = monotonic()
        self._claims[sender].unanswered -= len(scores)
        return scores

    def announce(self, sender: str, request: Announce, reply: Reply) -> None:
        self._queues[request.url].append((sender, request.objects, reply))

    def pause(self, request: Pause) -> None:
        self._next_turn[request.url] = max(self._next_turn[request.url], monotonic() + request.seconds)

    def dispatch(self) -> None:
        """Lets go the requests whose turn has come, once they are in the ledger."""
        rate, due = self._classifier.stage.requests_per_second, []
        urls = [url for url, queue in self._queues.items() if queue and self._next_turn[url] <= monotonic()]
        if self._shared is None or not urls:
            return
        for url in urls:
            due += [self._queues[url].popleft() for _ in range(1 if rate else len(self._queues[url]))]
        for sender, objects, _ in due:
            if objects:
                self._shared.announce(objects)
                self._sending[sender] += objects
        self._shared.record()
        if rate:
            self._next_turn.update(dict.fromkeys(urls, monotonic() + 1 / rate))
        for _, _, reply in due:
            reply(None)

    def hand_in(self, sender: str, request: HandIn) -> Floats:
        assert self._shared is not None
        self._count_time()
        claim, count = self._claims[sender], len(request.keys)
        claim.unanswered -= count
        self._sending[sender] -= count
        stale = self._shared.stored_by_others() != claim.stored_by_others
        answered = Answered(request.keys, request.scores, request.witnesses)
        standing = self._shared.hand_in(answered, request.version, stale)
        if not claim.unanswered:
            self.release(sender)
            self._shared.answers.tidy()
        self._classifier.progress(count)
        return standing

    def credit(self, report: StageReport, sent: int) -> None:
        self._classifier.credit(report.seen, sent, report.reused)
        # Workers may each give another cause, after the colon, for the same news.
        known = self._classifier.source.warnings
        news = {warning.partition(": ")[0] for warning in known}
        known += [warning for warning in report.warnings if warning.partition(": ")[0] not in news]

    def release(self, sender: str) -> None:
        self._count_time()
        self._claims.pop(sender, None)
        self._sending.pop(sender, None)
        self.turn_away(sender)

    def turn_away(self, sender: str | None = None) -> None:
        """Refuses the requests that await their turn: all, or one sender's."""
        for queue in self._queues.values():
            for waiting in [each for each in queue if sender in (None, each[0])]:
                queue.remove(waiting)
                waiting[2](Abandoned())

    def _count_time(self) -> None:
        """Jobs wait side by side, so the wall time is that during which any of them does."""
        earlier, self._clock = self._clock, monotonic()
        if self._shared is not None and any(claim.unanswered for claim in self._claims.values()):
            self._shared.waited(self._clock - earlier)
