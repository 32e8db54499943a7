"""The one cache of results that depend on the parameters θ."""

from collections.abc import Callable
from typing import Generic, TypeVar

from tauprobe.arrays import Floats

T = TypeVar("T")


class Memo(Generic[T]):
    """Keeps a function's results at the last `size` values of θ, since each step of a fit starts where one ended.

    A memo is pickled empty. An owner that is copied and then changed must give the copy a new memo.
    """

    def __init__(self, size: int = 1) -> None:
        self._size = size
        self._entries: list[tuple[tuple[object, ...], object, T]] = []

    def get(self, theta: Floats, compute: Callable[[], T], *inputs: object) -> T:
        """The result for `theta` and the very same further `inputs`; computed only if it is not kept."""
        key = theta.tobytes(), *map(id, inputs)
        for known, _, result in self._entries:
            if known == key:
                return result
        del self._entries[self._size - 1 :]  # before the new result takes its own memory
        result = compute()
        # The inputs are held, so that no other object can take their ids.
        self._entries = [(key, inputs, result), *self._entries]
        return result

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Memo, (self._size,)
