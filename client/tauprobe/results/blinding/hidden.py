"""A value that a debugger, `vars` or a notebook's inspector does not show."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Hidden(Generic[Value]):
    """Call it for the value. A blinded result keeps the true fit in one, so that nobody sees it by accident."""

    __slots__ = ("_open",)

    def __init__(self, value: Value) -> None:
        self._open: Callable[[], Value] = lambda: value

    def __call__(self) -> Value:
        return self._open()

    def __reduce__(self) -> tuple[Any, ...]:
        return Hidden, (self(),)
