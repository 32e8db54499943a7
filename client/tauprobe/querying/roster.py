"""Which of a stage's replicas are on duty. One that fails rests until it answers again."""

import queue
import threading
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from tauprobe.querying.connection import Connection, Transient, Unavailable
from tauprobe.querying.replica import Replica
from tauprobe.querying.stage import Stage

FIRST_REST, LONGEST_REST = 0.25, 30.0
GRACE = 5.0
"""Once one replica has answered at the start, the others have this many seconds more."""


class Roster:
    """Safe to share between threads."""

    def __init__(self, replicas: Sequence[Replica], stage: Stage, warnings: list[str]) -> None:
        self.replicas, self.warnings = tuple(replicas), warnings
        self._timeout = stage.timeout
        self._resting: set[Replica] = set()
        self._strikes = dict.fromkeys(replicas, 0)
        self._reported: set[Replica] = set()
        self._lock = threading.Lock()
        self._closed = threading.Event()

    def close(self) -> None:
        self._closed.set()

    def on_duty(self) -> list[Replica]:
        """Those that are not resting or, if all are, all."""
        with self._lock:
            return [each for each in self.replicas if each not in self._resting] or list(self.replicas)

    def answered(self, replica: Replica) -> None:
        with self._lock:
            self._resting.discard(replica)
            self._strikes[replica] = 0

    def failed(self, replica: Replica, failure: Transient) -> None:
        with self._lock:
            if len(self.replicas) == 1 or replica in self._resting:
                return
            self._resting.add(replica)
            # One that hangs on batches may still give its metadata, and each new try then costs a time-out.
            first = self._timeout if failure.kind == "timeout" else FIRST_REST
            rest = min(first * 2.0 ** min(self._strikes[replica], 30), max(LONGEST_REST, 8 * first))
            self._strikes[replica] += 1
            if replica not in self._reported:
                self._reported.add(replica)
                self.warnings.append(
                    f"{replica.title} failed during the run: {failure}. The other replicas stood in for it"
                )
        threading.Thread(target=self._recall, args=(replica, rest), daemon=True).start()

    def backoff(self, replica: Replica, failure: Transient, failures: int) -> float:
        """The wait before the next try. Raises once each replica has had a try and the retries are spent."""
        return replica.connection.backoff(failure, failures, free=len(self.replicas) - 1)

    def _recall(self, replica: Replica, rest: float) -> None:
        while replica.connection.wait_for_turn(self._closed, rest) and replica in self._resting:
            # Whatever the cause, even our own connection closing, it is not back yet.
            with suppress(Exception):
                if replica.versions_now() == replica.versions:
                    with self._lock:
                        self._resting.discard(replica)
                    return
            rest = min(2 * rest, LONGEST_REST)


def muster(connections: Sequence[Connection], stage: Stage) -> Roster:
    """Contacts the servers side by side, and leaves out those that are down unless all are."""
    outcomes = _contact(connections, stage)
    replicas, warnings = [], [warning for each in connections for warning in each.warnings]
    for connection in connections:
        outcome = outcomes.get(connection)
        if isinstance(outcome, Replica):
            replicas.append(outcome)
        elif outcome is None:
            warnings.append(f"{connection.title} is left out of this run: it was too slow to answer")
        elif isinstance(outcome, Unavailable):
            warnings.append(f"{connection.title} is left out of this run: {outcome.cause}")
        else:
            raise outcome
    if not replicas:
        failure = outcomes[connections[0]]
        assert isinstance(failure, Unavailable)
        others = ". Its other replicas are down too" if len(connections) > 1 else ""
        raise Unavailable(f"{failure}{others}", failure.cause)
    return Roster(replicas, stage, warnings)


def _contact(connections: Sequence[Connection], stage: Stage) -> dict[Connection, Replica | Exception]:
    arrivals: queue.SimpleQueue[tuple[Connection, Replica | Exception]] = queue.SimpleQueue()

    def contact(connection: Connection) -> None:
        try:
            arrivals.put((connection, Replica(connection, stage)))
        except Exception as error:
            arrivals.put((connection, error))

    for connection in connections:
        threading.Thread(target=contact, args=(connection,), daemon=True).start()
    outcomes, deadline = {}, None
    with suppress(queue.Empty):
        for _ in connections:
            connection, outcome = arrivals.get(timeout=deadline and max(deadline - monotonic(), 0))
            outcomes[connection] = outcome
            if deadline is None and not isinstance(outcome, Unavailable):
                deadline = monotonic() + GRACE
    return outcomes
