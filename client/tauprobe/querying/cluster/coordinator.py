"""Hands jobs to Dask, and serves the workers from the cache until their products are in.

The cache is used by the calling thread alone, so Ctrl-C and a full disk act as they do in one process. Jobs
and products travel by mail, and Dask's tasks are empty: a result that Dask had lost would have to be made again
while this thread, which its maker needs, was waiting for it.
"""

import itertools
import pickle
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from time import monotonic
from types import ModuleType
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from tauprobe.errors import ClassifierError, StudyError, TauprobeError
from tauprobe.querying.cluster.desk import Desk
from tauprobe.querying.cluster.mail import Inbox, Outbox
from tauprobe.querying.cluster.messages import (
    Abandoned,
    Announce,
    Assignment,
    Begin,
    Delegate,
    Finish,
    HandIn,
    Letter,
    Lookup,
    Pause,
)
from tauprobe.querying.cluster.packing import Failure, pack
from tauprobe.querying.cluster.worker import Kit
from tauprobe.querying.pipeline import Chain, Pipeline

Product = TypeVar("Product")

WITHOUT_WORKERS = 120.0
"""Seconds that a run which has lost every worker waits for a new one."""
_LOOK_AROUND = 0.5


@dataclass
class _Job:
    work: bytes
    task: Future
    sent: Counter[int] = field(default_factory=Counter)
    """For each stage, over all attempts. A later attempt finds these in the cache, but they were not cached."""
    product: bytes | None = None


class Coordinator:
    """On a worker, a job is run as `job()(adapt(chain))`, where the chain stands for `pipeline`.

    The code of the `carried` modules travels with the jobs. `expect` is told how many objects the first
    stage has still to answer.
    """

    def __init__(
        self,
        client: Client,
        pipeline: Pipeline,
        adapt: Callable[[Chain], object],
        carried: Sequence[ModuleType],
        expect: Callable[[int], None],
    ) -> None:
        self._client, self._carried = client, carried
        self._address = client.scheduler.address
        self._name = f"tauprobe-{uuid.uuid4().hex}"
        self._task = _task(metadata.version("tauprobe"), self._name)
        self._desks = [
            Desk(classifier, expect if number == 0 else lambda _: None)
            for number, classifier in enumerate(pipeline.classifiers)
        ]
        self._kit = pack(Kit([desk.route(pipeline.base) for desk in self._desks], adapt))
        self._numbers = itertools.count()
        self._jobs: dict[int, _Job] = {}
        self._attempts: dict[str, Begin] = {}
        self._outboxes: dict[str, Outbox] = {}
        self._failure: Exception | None = None
        self._looked = self._staffed = monotonic()
        with self._reaching():
            self._workers: dict[str, int] = client.nthreads()
            self._inbox = Inbox(client, self._name)

    @property
    def slots(self) -> int:
        return max(sum(self._workers.values()), 1)

    def run(self, jobs: Iterable[Callable[[], Callable[[Any], Product]]]) -> Iterator[Product]:
        waiting, started = iter(jobs), deque[int]()
        self._failure, self._staffed = None, monotonic()
        try:
            while True:
                for job in itertools.islice(waiting, max(2 * self.slots - len(started), 0)):
                    started.append(self._submit(self._pack(job)))
                if not started:
                    return
                yield pickle.loads(self._await(started.popleft()))
        finally:
            self._give_up()

    def close(self) -> None:
        self._give_up()
        for box in self._inbox, *self._outboxes.values():
            box.close()

    def _pack(self, job: object) -> bytes:
        try:
            return pack(job, self._carried)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
            raise StudyError(
                f"the model cannot be sent to the workers: {error}. Let it keep only data and functions, "
                "with no open file, lock or connection"
            ) from None

    def _submit(self, work: bytes) -> int:
        number = next(self._numbers)
        self._jobs[number] = _Job(work, self._schedule(number))
        return number

    def _schedule(self, number: int) -> Future:
        with self._reaching():
            key = f"tauprobe-{uuid.uuid4().hex}"
            task: Future = self._client.submit(self._task, number, key=key, priority=-number)
            return task

    def _await(self, number: int) -> bytes:
        """After a failure, the batches already sent are still awaited and stored, since they are paid for."""
        with self._reaching():
            while (product := self._jobs[number].product) is None or self._failure is not None:
                if self._failure is not None and not any(desk.in_flight for desk in self._desks):
                    raise self._failure
                wake = min([self._looked + _LOOK_AROUND, *(desk.next_turn for desk in self._desks)])
                self._serve(self._inbox.take(max(wake - monotonic(), 0)))
                if monotonic() >= self._looked + _LOOK_AROUND:
                    self._look_around()
        del self._jobs[number]
        return product

    def _serve(self, letters: list[Letter]) -> None:
        for letter in letters:
            reply = partial(self._reply, letter.sender)
            try:
                self._answer(letter, reply)
            except Abandoned:
                reply(Abandoned())
            except ClassifierError as error:
                self._fail(error)
                reply(Abandoned())
        for desk in self._desks:
            desk.dispatch()

    def _reply(self, sender: str, message: object) -> None:
        # The inbox reports a lost scheduler, and an error here would hide the one that ends the run.
        if self._client.status == "running":
            with suppress(OSError):
                if sender not in self._outboxes:
                    self._outboxes[sender] = Outbox(self._client, sender)
                self._outboxes[sender].put(message)

    def _answer(self, letter: Letter, reply: Callable[[object], None]) -> None:
        sender, request = letter.sender, letter.request
        if self._failure is not None and isinstance(request, Begin | Lookup | Delegate | Announce):
            raise Abandoned
        if isinstance(request, Begin):
            return reply(self._begin(sender, request))
        if sender not in self._attempts:
            raise Abandoned
        job = self._jobs[self._attempts[sender].job]
        match request:
            case Lookup():
                reply(self._desks[request.stage].look_up(sender, request))
            case Delegate():
                job.sent[request.stage] += len(request.keys)
                reply(self._desks[request.stage].fetch(sender, request))
            case Announce():
                self._desks[request.stage].announce(sender, request, reply)
            case Pause():
                self._desks[request.stage].pause(request)
                reply(None)
            case HandIn():
                job.sent[request.stage] += len(request.keys)
                reply(self._desks[request.stage].hand_in(sender, request))
            case Finish():
                for stage, report in enumerate(request.stages):
                    self._desks[stage].credit(report, job.sent[stage])
                job.product = request.product
                self._retire([sender])
                reply(None)
            case Failure():
                self._fail(request.exception())
                self._retire([sender])
                reply(None)

    def _begin(self, sender: str, request: Begin) -> Assignment:
        job = self._jobs.get(request.job)
        if job is None or job.product is not None:
            raise Abandoned
        self._retire(
            name
            for name, other in self._attempts.items()
            if other.job == request.job
            or (other.worker == request.worker and other.process != request.process)
        )
        self._attempts[sender] = request
        return Assignment(job.work, None if request.equipped else self._kit)

    def _retire(self, senders: Iterable[str]) -> None:
        for sender in list(senders):
            del self._attempts[sender]
            for desk in self._desks:
                desk.release(sender)

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        for desk in self._desks:
            desk.turn_away()

    def _look_around(self) -> None:
        """Notices what sends no mail: dead workers, and tasks that ended without a word."""
        self._workers, self._looked = self._client.nthreads(), monotonic()
        self._retire(name for name, attempt in self._attempts.items() if attempt.worker not in self._workers)
        if self._workers:
            self._staffed = self._looked
        elif self._looked > self._staffed + WITHOUT_WORKERS:
            raise StudyError(
                f"the scheduler at {self._address} has had no workers for {WITHOUT_WORKERS:g} s. "
                "Start some and run the same command, which resumes"
            )
        for number, job in self._jobs.items():
            if job.product is not None or not job.task.done():
                continue
            self._retire(name for name, attempt in self._attempts.items() if attempt.job == number)
            if job.task.status == "error":
                self._fail(_explained(job.task.exception()))
            elif job.task.status == "cancelled":
                self._fail(StudyError("the cluster cancelled the run's tasks. The same command resumes"))
            elif self._failure is None:
                job.task = self._schedule(number)

    def _give_up(self) -> None:
        """Workers notice that their tasks are released, as they do if this process is killed."""
        for desk in self._desks:
            desk.turn_away()
        self._retire(self._attempts)
        for job in self._jobs.values():
            with suppress(OSError):
                job.task.release()
        self._jobs.clear()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise ConnectionError(f"its client is {self._client.status}")
            yield
        except OSError as error:
            if error is self._failure:
                raise
            raise StudyError(
                f"the scheduler at {self._address} was lost ({error}). Start it again and run the same "
                "command, which resumes"
            ) from None


def _task(release: str, coordinator: str) -> Callable[[int], None]:
    # A local function is sent as code, so the scheduler needs no tauprobe and a late worker can say what it lacks.
    def tauprobe_job(number: int) -> None:
        from importlib import import_module

        if (found := import_module("tauprobe").__version__) != release:
            raise ImportError(f"it has tauprobe {found}")
        import_module("tauprobe.querying.cluster.worker").attempt(coordinator, number)

    return tauprobe_job


def _explained(error: BaseException) -> TauprobeError:
    if isinstance(error, KilledWorker):
        return StudyError(
            f"{error.allowed_failures + 1} workers died in turn while they had the same job. They may be short "
            "of memory; see their logs. The same command resumes"
        )
    return StudyError(
        f"a worker cannot run its job: {error}. Every worker needs tauprobe {metadata.version('tauprobe')} "
        "with the dask extra, as here"
    )
