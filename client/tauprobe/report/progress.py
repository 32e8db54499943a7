"""Progress bars on standard error."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

Item = TypeVar("Item")


class Bars:
    """One bar for each classifier, and one for a loop over repeats. With no display it does nothing."""

    def __init__(self, display: "Progress | None") -> None:
        self._display = display
        self._stages: dict[str, TaskID] = {}
        self._lock = threading.Lock()
        self._expected: int | None = None

    def expect(self, more: int) -> None:
        """The first stage is about to be asked about `more` objects; what later ones get is not known."""
        if self._display is not None and self._stages:
            first = next(iter(self._stages.values()))
            done = next(task.completed for task in self._display.tasks if task.id == first)
            self._display.update(first, total=done + more)
        self._expected = more

    def answered(self, stage: str, objects: int) -> None:
        if self._display is not None:
            with self._lock:
                if stage not in self._stages:
                    self._stages[stage] = self._display.add_task(
                        stage, total=None if self._stages else self._expected
                    )
            self._display.advance(self._stages[stage], objects)

    def track(self, items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
        if self._display is None:
            yield from items
            return
        task = self._display.add_task(description, total=total)
        for item in items:
            yield item
            self._display.advance(task)
        self._display.remove_task(task)


@contextmanager
def progress_bars(show: bool) -> Iterator[Bars]:
    if not show:
        yield Bars(None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    name, count = TextColumn("{task.description}", markup=False), TextColumn("{task.completed:,.0f}")
    columns = name, BarColumn(), count, TimeElapsedColumn()
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(
        *columns, console=console, transient=True, disable=hidden, redirect_stdout=False
    ) as display:
        yield Bars(display)
