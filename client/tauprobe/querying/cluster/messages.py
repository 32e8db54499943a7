"""What workers ask of the coordinator, and what they are told. Each request gets one reply."""

from dataclasses import dataclass

from tauprobe.arrays import Floats, Integers
from tauprobe.querying.cluster.packing import Failure
from tauprobe.querying.columns import Columns
from tauprobe.querying.keys import Keys
from tauprobe.querying.results import Seen
from tauprobe.querying.witnesses import Witnesses


@dataclass(frozen=True)
class Begin:
    """Starts an attempt at a job, and ends any earlier one. The reply is an `Assignment`."""

    job: int
    worker: str
    process: str
    """Tells a restarted worker from the one that had its address."""
    equipped: bool


@dataclass(frozen=True)
class Assignment:
    job: bytes
    kit: bytes | None


@dataclass(frozen=True)
class Lookup:
    """The reply is a `Found`."""

    stage: int
    keys: Keys
    duplicates: int
    """Objects left out because they equal one of these."""


@dataclass(frozen=True)
class Found:
    scores: Floats
    """NaN where the cache has none."""
    yours: Integers
    """The rows to ask the server about. Another job is asking about the rest."""
    delegate: int
    """How many of them to leave to the coordinator, which needs some to compare replicas with."""


@dataclass(frozen=True)
class Delegate:
    """The reply is the scores, which the coordinator fetches itself."""

    stage: int
    columns: Columns
    keys: Keys


@dataclass(frozen=True)
class Announce:
    """A request may be sent once this is answered: it is then in the ledger, and within the rate limit."""

    stage: int
    url: str
    objects: int
    """0 for a request for metadata."""


@dataclass(frozen=True)
class Pause:
    """The server sent Retry-After."""

    stage: int
    url: str
    seconds: float


@dataclass(frozen=True)
class HandIn:
    """The reply is the scores that stand, which are these unless another run stored its own first."""

    stage: int
    keys: Keys
    scores: Floats
    witnesses: Witnesses
    version: str | None


@dataclass(frozen=True)
class StageReport:
    seen: Seen
    reused: Witnesses
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Finish:
    product: bytes
    stages: tuple[StageReport, ...]


Request = Begin | Lookup | Delegate | Announce | Pause | HandIn | Finish | Failure


@dataclass(frozen=True)
class Letter:
    sender: str
    """The queue for the reply."""
    request: Request


class Abandoned(Exception):
    """The attempt is no longer wanted. It is sent as a reply, and raised by the worker."""
