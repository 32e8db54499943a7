"""Where the work that needs no classifier is done: in this process, or on a cluster (`workflows/cluster/dask.py`)."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

LARGEST_TASK = 2**18
"""In objects. It bounds the memory of the results that wait to be queried."""
_SMALLEST_TASK = 256


class Executor(Protocol):
    """What is given to `map` and `call` may be pickled, so it must not hold a `Selector`."""

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results in order. A few are computed ahead, while the caller deals with the last."""

    def call(self, function: Callable[[], Result]) -> Result:
        """One long step, such as a fit. It leaves this process only if `interleave` has other work for it."""

    def interleave(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results in order, of a function that stays in this thread and so may query.

        While it waits in `map` or `call` for one item, it may be run for another.
        """


class LocalExecutor:
    """One background thread computes the next result while the caller waits for a classifier."""

    slots = 1

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        with ThreadPoolExecutor(1, "tauprobe-tasks") as background:
            latest = None
            for item in items:
                previous, latest = latest, background.submit(function, item)
                if previous is not None:
                    yield previous.result()
            if latest is not None:
                yield latest.result()

    def call(self, function: Callable[[], Result]) -> Result:
        return function()

    def interleave(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map(function, items)


def task_size(executor: Executor, objects: int) -> int:
    """How many of the objects one task should take, for every slot to get two tasks."""
    if executor.slots == 1:
        return LARGEST_TASK
    return min(max(objects // (2 * executor.slots), _SMALLEST_TASK), LARGEST_TASK)


def batches(items: Iterable[Item], size: Callable[[Item], int], at_least: int) -> Iterator[list[Item]]:
    """Consecutive items whose sizes add up to `at_least`; the last batch may be smaller."""
    batch: list[Item] = []
    total = 0
    for item in items:
        batch.append(item)
        total += size(item)
        if total >= at_least:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch
