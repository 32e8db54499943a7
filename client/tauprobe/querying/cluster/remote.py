"""A worker's side of one stage: the coordinator's cache first, then the server for the rest."""

import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.errors import ClassifierError, StudyError
from tauprobe.querying.batching import Batch, Batcher
from tauprobe.querying.classifier import Scorer
from tauprobe.querying.cluster.messages import (
    Announce,
    Delegate,
    Found,
    HandIn,
    Lookup,
    Pause,
    Request,
    StageReport,
)
from tauprobe.querying.columns import Columns, length, take
from tauprobe.querying.connection import Transient, Unavailable
from tauprobe.querying.endpoint import Endpoint, digest, open_endpoint
from tauprobe.querying.keys import Keys
from tauprobe.querying.replica import Replica
from tauprobe.querying.results import Seen
from tauprobe.querying.stage import Stage
from tauprobe.querying.witnesses import Sample, choose

_LOOK_AGAIN = 0.1
_METADATA_REQUESTS = 2


@dataclass(frozen=True)
class Route:
    """How to reach the model that the coordinator found."""

    name: str
    title: str
    stage: Stage
    inputs: Mapping[str, str]
    base: Path
    urls: tuple[str, ...]
    model: str | None
    """Its `fingerprint`; None in an offline run."""
    host: str
    """The coordinator's."""


def fingerprint(endpoint: Endpoint) -> str:
    return digest([endpoint.listed_version, endpoint.content_hashed, endpoint.roster.replicas[0].asked])


class _AnnouncedEndpoint(Endpoint):
    """Sends nothing that the coordinator has not put in the ledger."""

    def __init__(self, opened: Endpoint, route: Route, number: int, ask: Callable[[Request], Any]) -> None:
        super().__init__(opened.roster, route.urls, route.stage, route.title)
        self._number, self._ask = number, ask

    def score(self, replica: Replica, columns: Columns) -> tuple[Floats, float]:
        url = replica.connection.url
        self._ask(Announce(self._number, url, length(columns)))
        try:
            return super().score(replica, columns)
        except Transient as failure:
            if failure.pause:
                self._ask(Pause(self._number, url, failure.pause))
            raise


class RemoteClassifier(Scorer):
    def __init__(
        self, number: int, route: Route, ask: Callable[[Request], Any], resources: ExitStack
    ) -> None:
        super().__init__(route.name, route.stage, route.title, route.inputs)
        self._number, self._route, self._ask, self._resources = number, route, ask, resources
        self._reused = Sample(route.stage.threshold)
        self._server: tuple[Endpoint, Batcher] | None = None

    def report(self) -> StageReport:
        """On the objects since the last report."""
        warnings = tuple(self._server[0].warnings) if self._server else ()
        report = StageReport(self._seen, self._reused.witnesses(), warnings)
        self._seen, self._reused = Seen(), Sample(self.stage.threshold)
        return report

    def _answer(self, columns: Columns, keys: Keys, rows: Integers, duplicates: int) -> Floats:
        scores, left = np.empty(len(keys)), np.arange(len(keys))
        while len(left):
            found: Found = self._ask(Lookup(self._number, keys[left], duplicates))
            scores[left], duplicates = found.scores, 0
            if len(reused := self._reuse(columns, rows[left], found.scores)):
                self._reused.offer(reused.columns, reused.scores, sparingly=True)
            mine = left[found.yours]
            first, rest = mine[: found.delegate], mine[found.delegate :]
            if len(first):
                scores[first] = self._ask(Delegate(self._number, take(columns, rows[first]), keys[first]))
            if len(rest):
                scores[rest] = self._fetch(take(columns, rows[rest]), keys[rest])
            left = left[np.isnan(scores[left])]
            if len(left):
                time.sleep(_LOOK_AGAIN)
        return scores

    def _fetch(self, columns: Columns, keys: Keys) -> Floats:
        endpoint, batcher = self._server = self._server or self._connect()
        scores = np.empty(len(keys))

        def hand_in(batches: Sequence[Batch]) -> None:
            for batch in batches:
                witnesses = choose(take(columns, batch.rows), batch.scores, self.stage.threshold)
                scores[batch.rows] = self._ask(
                    HandIn(self._number, keys[batch.rows], batch.scores, witnesses, endpoint.reply_version)
                )

        batcher.send(columns, hand_in)
        return scores

    def _connect(self) -> tuple[Endpoint, Batcher]:
        route, here = self._route, socket.gethostname()
        private = None if self.stage.url else route.urls[0]
        if private and here != route.host:
            raise self._out_of_reach(here)
        if self.stage.requests_per_second:
            for url in route.urls * _METADATA_REQUESTS:
                self._ask(Announce(self._number, url, 0))
        try:
            opened = self._resources.enter_context(open_endpoint(self.stage, route.base, self.name, private))
        except Unavailable as error:
            if private:
                raise self._out_of_reach(here) from None
            raise ClassifierError(f"from a worker on {here}: {error}. Every worker must reach it") from None
        except StudyError as error:
            raise StudyError(f"for a worker on {here}: {error}") from None
        if fingerprint(opened) != route.model:
            raise ClassifierError(
                f"a worker on {here} finds another model for {self.title} than the run began with, at version "
                f"'{opened.listed_version}'. Either it was replaced, or that address leads elsewhere from there"
            )
        endpoint = _AnnouncedEndpoint(opened, route, self._number, self._ask)
        return endpoint, Batcher(endpoint, self.stage)

    def _out_of_reach(self, here: str) -> StudyError:
        return StudyError(
            f"{self.title} is served for this run on the loopback of {self._route.host}, which a worker on "
            f"{here} cannot reach. Serve it with `tauprobe serve --host`, and give the stage its url"
        )
