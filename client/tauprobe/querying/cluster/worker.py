"""One attempt at a job, in a thread of a Dask worker."""

import pickle
import threading
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distributed import get_client, get_worker
from threadpoolctl import threadpool_limits

from tauprobe.errors import StudyError
from tauprobe.querying.cluster.mail import Inbox, Outbox
from tauprobe.querying.cluster.messages import Abandoned, Assignment, Begin, Finish, Letter, Request
from tauprobe.querying.cluster.packing import Failure, pack
from tauprobe.querying.cluster.remote import RemoteClassifier, Route
from tauprobe.querying.pipeline import Chain

_PROCESS = uuid.uuid4().hex
_IDLE_SECONDS = 60.0
_PATIENCE = 0.5


@dataclass(frozen=True)
class Kit:
    """What every job of a run needs. It holds no token: a worker reads that from its own environment."""

    routes: Sequence[Route]
    adapt: Callable[[Chain], object]


class _Station:
    """One thread's line to the coordinator and its connections to the servers, kept from job to job."""

    def __init__(self, coordinator: str) -> None:
        client, self._name = get_client(), f"{coordinator}-{uuid.uuid4().hex}"
        self.coordinator = coordinator
        self._worker = get_worker()
        self._resources = ExitStack()
        self._outbox, self._inbox = Outbox(client, coordinator), Inbox(client, self._name)
        self._resources.callback(self._outbox.close)
        self._resources.callback(self._inbox.close)
        self._lock = threading.Lock()
        self._open = True
        self._task: object = None
        self._classifiers: list[RemoteClassifier] = []
        self._selector: object = None

    def work(self, number: int) -> bool:
        """Whether the job was done, which leaves the station fit for another."""
        address, self._task = self._worker.address, self._worker.get_current_task()
        try:
            self.ask(self._run(self.ask(Begin(number, address, _PROCESS, self._selector is not None))))
        except Abandoned:
            return False
        except Exception as error:
            with suppress(Abandoned):
                self.ask(Failure.of(error, address))
            return False
        return True

    def ask(self, request: Request) -> Any:
        """For any of the job's threads."""
        with self._lock:
            replies = []
            # A worker that is being shut down loses its line, which is no fault of the job.
            with suppress(OSError, RuntimeError, CancelledError):
                if self._open:
                    self._outbox.put(Letter(self._name, request))
                while self._open and not (replies := self._inbox.take(_PATIENCE)) and self._wanted():
                    pass
            if not replies:
                self._open = False
                raise Abandoned
        if isinstance(replies[0], Abandoned):
            raise replies[0]
        return replies[0]

    def close(self) -> None:
        self._open = False
        self._resources.close()

    def _wanted(self) -> bool:
        """Dask cannot stop a running task. It marks one that nobody wants, as when the client has gone."""
        task = self._worker.state.tasks.get(self._task)
        return task is not None and task.state != "cancelled"

    def _run(self, assignment: Assignment) -> Finish:
        try:
            if assignment.kit is not None:
                kit: Kit = pickle.loads(assignment.kit)
                self._classifiers = [
                    RemoteClassifier(number, route, self.ask, self._resources)
                    for number, route in enumerate(kit.routes)
                ]
                self._selector = kit.adapt(Chain(self._classifiers))
            job = pickle.loads(assignment.job)
            with _one_thread():
                product = job()(self._selector)
        except (ImportError, FileNotFoundError) as error:
            raise StudyError(
                f"the worker {self._worker.address} lacks something that the model needs: {error}. Put it "
                "on every worker, or have the model load it when it is made"
            ) from None
        return Finish(pack(product), tuple(classifier.report() for classifier in self._classifiers))


_lock = threading.Lock()
_idle: dict[_Station, threading.Timer] = {}
_limits, _limited = ExitStack(), 0


def attempt(coordinator: str, number: int) -> None:
    station, done = _idle_station(coordinator) or _Station(coordinator), False
    try:
        done = station.work(number)
    finally:
        if done:
            _shelve(station)
        else:
            station.close()


def _idle_station(coordinator: str) -> _Station | None:
    with _lock:
        station = next((each for each in _idle if each.coordinator == coordinator), None)
        if station is not None:
            _idle.pop(station).cancel()
        return station


def _shelve(station: _Station) -> None:
    """A coordinator that is killed says no goodbye, so a station closes once it has been idle for a while."""

    def expire() -> None:
        with _lock:
            if _idle.get(station) is not timer:
                return
            del _idle[station]
        station.close()

    timer = threading.Timer(_IDLE_SECONDS, expire)
    timer.daemon = True
    with _lock:
        _idle[station] = timer
    timer.start()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keeps the sums those of one process. The limit is shared by the worker's jobs, so the last one lifts it."""
    global _limited
    with _lock:
        limit = threadpool_limits(1)
        if not _limited:
            _limits.callback(limit.restore_original_limits)
        _limited += 1
    try:
        yield
    finally:
        with _lock:
            _limited -= 1
            if not _limited:
                _limits.close()
