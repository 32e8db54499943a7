"""A stage's model, on one server or on several replicas that must all hold the same one."""

import hashlib
import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import ClassifierError
from tauprobe.querying.columns import Columns, scalars
from tauprobe.querying.connection import Connection, Transient
from tauprobe.querying.replica import Replica
from tauprobe.querying.roster import Roster, muster
from tauprobe.querying.stage import Stage, model_name

SENTINELS = (-888.0, -999.0, -9999.0)


class ModelReplaced(ClassifierError):
    def __init__(self, title: str, evidence: str) -> None:
        super().__init__(
            f"{title} changed during the run: {evidence}. Answers of different models are never mixed, "
            "so there is no result. Run the same command again to measure the model that is there now"
        )


class ReplicasDiffer(ClassifierError):
    def __init__(self, title: str, evidence: str) -> None:
        super().__init__(
            f"the replicas of {title} do not hold the same model: {evidence}. "
            "Give each the same model, or take the odd one out of url"
        )


class Endpoint:
    """Made by `open_endpoint`. Safe to share between threads."""

    def __init__(self, roster: Roster, urls: Sequence[str], stage: Stage, title: str) -> None:
        self.roster, self.title, self.name = roster, title, model_name(stage)
        self.warnings = roster.warnings
        """Grows as replicas fail."""
        self._stage = stage
        first = roster.replicas[0]
        for other in roster.replicas[1:]:
            _compare(first, other, title)
        self.inputs = first.inputs
        """The protocol's datatype for each column, in order."""
        self.listed_version = ", ".join(first.versions)
        self.content_hashed = first.content_hashed
        """Whether the version is a hash of the model, and so names it wherever it is served."""
        self.reply_version = first.versions[0] if self.content_hashed else None
        """What the replies give as their version; None until the first has come."""
        self._answered = set(roster.replicas) if self.content_hashed else set()
        self._lock = threading.Lock()
        places = [[]] if self.content_hashed else [[url, self.name] for url in sorted(urls)]
        self.identities = [digest([*place, first.versions, *first.asked]) for place in places]
        """What a cache may know the model as. A foreign one has an identity for each of its URLs."""
        self.identity = self.identities[0]

    def score(self, replica: Replica, columns: Columns) -> tuple[Floats, float]:
        """One try at one batch: its checked scores, and the seconds that the request took."""
        reply = replica.score(columns)
        self._hold_version(replica, reply.version)
        check_scores(reply.scores, columns, self._stage, replica.title)
        return reply.scores, reply.seconds

    def confirm_metadata(self) -> None:
        """Raises if a replica that still answers lists other versions than at the start."""
        for failures in count(1):
            replicas, failed = self.roster.on_duty(), {}
            for replica in replicas:
                try:
                    self._confirm_versions(replica)
                except Transient as failure:
                    failed[replica] = failure
                    self.roster.failed(replica, failure)
            if len(failed) < len(replicas):
                return
            threading.Event().wait(self.roster.backoff(replica, failed[replica], failures))

    def _confirm_versions(self, replica: Replica) -> None:
        if set(now := replica.versions_now()) != set(replica.versions):
            change = f"from '{self.listed_version}' to '{', '.join(now)}'"
            raise ModelReplaced(replica.title, f"its version went {change}")

    def _hold_version(self, replica: Replica, version: str) -> None:
        with self._lock:
            if self.reply_version is None:
                self.reply_version = version
            if version == self.reply_version:
                self._answered.add(replica)
                return
        if replica in self._answered:
            raise ModelReplaced(replica.title, f"its version went from {self.reply_version!r} to {version!r}")
        raise ReplicasDiffer(
            self.title,
            f"{replica.connection.url} answers as version {version!r}, and another as {self.reply_version!r}",
        )


@contextmanager
def open_endpoint(stage: Stage, base: Path, name: str, local_url: str | None = None) -> Iterator[Endpoint]:
    """Contacts the servers of a resolved stage or, where it names none, the private one at `local_url`."""
    urls = [local_url] if local_url else stage.urls
    with ExitStack() as stack:
        connections = [
            stack.enter_context(closing(Connection(url, stage, base, title_of(name, stage.urls and [url]))))
            for url in urls
        ]
        roster = stack.enter_context(closing(muster(connections, stage)))
        yield Endpoint(roster, urls, stage, title_of(name, stage.urls))


def title_of(name: str, urls: Sequence[str]) -> str:
    """How messages name a classifier."""
    others = f" and {len(urls) - 1} more" if len(urls) > 1 else ""
    return f"classifier '{name}'" + (f" at {urls[0]}{others}" if urls else "")


def _compare(first: Replica, other: Replica, title: str) -> None:
    here, there = first.connection.url, other.connection.url
    if first.versions != other.versions:
        mine, theirs = (", ".join(each.versions) for each in (first, other))
        raise ReplicasDiffer(title, f"{here} has version '{mine}' and {there} has '{theirs}'")
    if (first.asked, first.content_hashed) != (other.asked, other.content_hashed):
        raise ReplicasDiffer(title, f"{here} and {there} differ in their inputs, outputs or kind of server")


def check_scores(scores: Floats, columns: Columns, stage: Stage, title: str) -> None:
    low, high = stage.score_range
    failed = ~np.isfinite(scores)
    if low <= max(SENTINELS):
        failed |= np.isin(scores, SENTINELS)
    bad = failed | (scores < low) | (scores > high)
    if not bad.any():
        return
    row = bad.argmax()
    example = ", ".join(f"{name} = {column[row]:.6g}" for name, column in scalars(columns).items())
    advice = (
        "That marks a failure, not a rejection; check the server, or cut such objects in an earlier stage"
        if failed[row] or scores[row] in SENTINELS
        else f"Scores must lie in [{low:g}, {high:g}]; set score_range if they are not probabilities"
    )
    raise ClassifierError(
        f"{title} gave no valid score for {bad.sum()} of {len(scores)} objects, such as "
        f"{scores[row].item()} for {example}. {advice}"
    )


def digest(description: object) -> str:
    """Stored in caches, so what goes in must stay the same from release to release."""
    return hashlib.sha256(json.dumps(description, sort_keys=True, default=repr).encode()).hexdigest()[:32]
