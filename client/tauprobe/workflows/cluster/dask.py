"""An `Executor` whose tasks are Dask futures.

Workers draw, render light curves and, in a sweep, fit. The tasks are pure functions, so Dask may move or repeat
them freely. Only the thread that started the study queries the classifiers and uses the cache.
"""

import asyncio
import pickle
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from inspect import ismethod
from itertools import islice
from time import monotonic
from types import ModuleType
from typing import Any

import distributed
from greenlet import getcurrent, greenlet

from tauprobe.errors import StudyError
from tauprobe.sampling.executor import Item, Result
from tauprobe.workflows.cluster.dask_tasks import on_worker, pack

WITHOUT_WORKERS = 120.0
"""Seconds that a run which has lost every worker waits for a new one."""
_POLL_SECONDS = 0.5
_PIECE_BYTES = 4 << 20
"""Dask warns of a task that holds more than 10 MB."""


class DaskExecutor:
    """The code of `modules` travels with the tasks, so they need not be installed on the workers."""

    def __init__(self, client: distributed.Client, modules: Collection[ModuleType] = ()) -> None:
        self._client, self._modules = client, modules
        self._address, self._release = client.scheduler.address, metadata.version("tauprobe")
        self._uploads: dict[object, distributed.Future] = {}
        self._futures: weakref.WeakSet[Future[bytes]] = weakref.WeakSet()
        self._coroutines: set[greenlet] = set()
        self._last_saw_workers = monotonic()
        self._count_slots()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """A function, or a method's object, is sent once. What it remembers on a worker serves later calls."""
        waiting, futures = iter(items), deque[Future[bytes]]()
        try:
            while True:
                for item in islice(waiting, max(2 * self.slots + 1 - len(futures), 0)):
                    futures.append(self._submit(function, item))
                if not futures:
                    return
                result: Result = self._result(futures[0])
                futures.popleft()
                yield result
        finally:
            for future in futures:
                future.cancel()

    def call(self, function: Callable[[], Result]) -> Result:
        if getcurrent() not in self._coroutines:
            return function()
        future = self._submit(function)
        try:
            result: Result = self._result(future)
            return result
        finally:
            future.cancel()

    def interleave(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Each item gets a coroutine (a greenlet), which `_result` suspends until its task is done.

        There is one thread, so queries need no lock, and Ctrl-C acts as it does without a cluster.
        """
        waiting = enumerate(items)
        suspended: dict[Future[bytes], greenlet] = {}
        results: dict[int, Result] = {}

        def run(number: int, item: Item) -> None:
            results[number] = function(item)

        def resume(coroutine: greenlet) -> None:
            self._coroutines.add(coroutine)
            awaited = coroutine.switch()
            if coroutine.dead:
                self._coroutines.remove(coroutine)
            else:
                suspended[awaited] = coroutine

        try:
            following = 0
            while True:
                if following in results:
                    yield results.pop(following)
                    following += 1
                elif len(suspended) < 2 * self.slots and (numbered := next(waiting, None)):
                    resume(greenlet(partial(run, *numbered)))
                elif suspended:
                    resume(suspended.pop(self._first_done(suspended)))
                else:
                    return
        finally:
            for coroutine in suspended.values():
                coroutine.throw()
            self._coroutines.clear()

    def close(self) -> None:
        """Cancels what is left and frees the workers' memory. The client stays open."""
        for future in list(self._futures):
            future.cancel()
        self._uploads.clear()

    def _submit(self, function: Callable[..., object], *arguments: object) -> Future[bytes]:
        """Dask's own future, wrapped in one that fetches the result as soon as it is ready."""
        name = getattr(getattr(function, "func", function), "__name__", "task").strip("_<>")
        with self._reaching_scheduler():
            task = self._task(name, "run", self._uploaded(function, name), *self._pieces(arguments))

        async def fetch() -> bytes:
            try:
                pickled: bytes = await task
                return pickled
            finally:
                task.release()

        future = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)
        self._futures.add(future)
        return future

    def _uploaded(self, function: object, name: str) -> distributed.Future:
        """Kept on the cluster for as long as the function, or the method's object, lives here."""
        owner, method = (function.__self__, function.__func__) if ismethod(function) else (function, None)
        if (key := (id(owner), method)) not in self._uploads:
            # A task, and not `scatter`, so that Dask can make it again if its worker dies.
            self._uploads[key] = self._task(f"load_{name}", "load", *self._pieces(function))
            weakref.finalize(owner, self._uploads.pop, key, None).atexit = False
        return self._uploads[key]

    def _pieces(self, value: object) -> list[bytes | distributed.Future]:
        data = pack(value, self._modules)
        if len(data) <= _PIECE_BYTES:
            return [data]
        starts = range(0, len(data), _PIECE_BYTES)
        return [self._client.submit(bytes, data[k : k + _PIECE_BYTES], pure=False) for k in starts]

    def _task(self, name: str, entry: str, *arguments: object) -> distributed.Future:
        key = f"tauprobe_{name}-{uuid.uuid4().hex}"
        return self._client.submit(on_worker(self._release, entry), *arguments, key=key)

    def _result(self, future: Future[bytes]) -> Any:
        if (current := getcurrent()) in self._coroutines and current.parent is not None:
            current.parent.switch(future)
        else:
            self._first_done([future])
        if future.cancelled():
            self._count_slots()
            raise StudyError("the cluster cancelled the run's tasks. The same command resumes")
        try:
            return pickle.loads(future.result())
        except distributed.KilledWorker as error:
            raise StudyError(
                f"{error.allowed_failures + 1} workers died in turn while they had the same task. They may be "
                "short of memory; see their logs. The same command resumes"
            ) from None
        except ImportError as error:
            raise StudyError(
                f"a worker cannot run its task: {error}. Every worker needs tauprobe {self._release} with the "
                "dask extra, as here"
            ) from None
        except OSError:
            self._count_slots()
            raise

    def _first_done(self, futures: Collection[Future[bytes]]) -> Future[bytes]:
        """Dask would wait for ever for a worker."""
        self._last_saw_workers = monotonic()
        while True:
            if monotonic() > self._counted + _POLL_SECONDS:
                self._count_slots()
            if done := next((future for future in futures if future.done()), None):
                return done
            wait(futures, _POLL_SECONDS, FIRST_COMPLETED)

    def _count_slots(self) -> None:
        """Workers may join and leave during a run."""
        with self._reaching_scheduler():
            threads = sum(self._client.nthreads().values())
        self.slots: int = max(threads, 1)
        self._counted: float = monotonic()
        if threads:
            self._last_saw_workers = self._counted
        elif self._counted > self._last_saw_workers + WITHOUT_WORKERS:
            raise StudyError(
                f"the scheduler at {self._address} has had no workers for {WITHOUT_WORKERS:g} s. "
                "Start some and run the same command, which resumes"
            )

    @contextmanager
    def _reaching_scheduler(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise ConnectionError(f"its client is {self._client.status}")
            yield
        except OSError as error:
            raise StudyError(
                f"the scheduler at {self._address} was lost ({error}). Start it again and run the same "
                "command, which resumes"
            ) from None
