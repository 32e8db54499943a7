"""How a task reaches a Dask worker, and what runs there.

Functions and results are pickled here and not by Dask. That lets a user's own modules travel with them, and spares
the scheduler, which unpickles every task, from needing tauprobe or the user's packages.
"""

import io
import pickle
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import cloudpickle
from distributed import get_worker
from threadpoolctl import threadpool_limits

from tauprobe.errors import StudyError

_registry_lock = threading.Lock()
# Unpickling a class that was sent as code overwrites the original's methods, and cuts them off from their
# module's variables. So a result refers to the user's classes by their id in the process that sent them.
_sent: WeakValueDictionary[int, type] = WeakValueDictionary()
_received: WeakKeyDictionary[type, int] = WeakKeyDictionary()


def pack(value: object, modules: Collection[ModuleType]) -> bytes:
    """For a worker, with the code that `value` uses from the `modules`."""
    with _registry_lock, ExitStack() as stack, io.BytesIO() as buffer:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in modules:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = _TaskPickler(buffer)
        try:
            pickler.dump(value)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
            raise StudyError(
                f"the model cannot be sent to the workers: {error}. Let it keep only data and functions, "
                "with no open file, lock or connection"
            ) from None
        _sent.update(pickler.classes)
        pickler.dump(dict(pickler.classes))
        return buffer.getvalue()


def _unpack(data: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(data))
    value = unpickler.load()
    _received.update({kind: number for number, kind in unpickler.load().items()})
    return value


def _original(number: int) -> type:
    return _sent[number]


class _TaskPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the classes that it sends as code."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: dict[int, type] = {}

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and value.__module__ != "builtins":
            self.classes[id(value)] = value
        return reduced


class _ResultPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and value in _received:
            return _original, (_received[value],)
        return super().reducer_override(value)


@dataclass(frozen=True)
class _Function:
    """Unpickled once on each worker that uses it."""

    data: bytes

    @cached_property
    def function(self) -> Any:
        return _unpack(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Function, (self.data,)


def on_worker(release: str, entry: str) -> Callable[..., object]:
    """`load` or `run`, as a local function. That is sent as code, so a worker of another release can say so."""

    def task(*arguments: object) -> object:
        from importlib import import_module

        if (found := import_module("tauprobe").__version__) != release:
            raise ImportError(f"it has tauprobe {found}")
        return getattr(import_module("tauprobe.workflows.cluster.dask_tasks"), entry)(*arguments)

    return task


def load(*pieces: bytes) -> _Function:
    return _Function(b"".join(pieces))


def run(loaded: _Function, *pieces: bytes) -> bytes:
    """`pieces` are the packed arguments. Gives the pickled result."""
    try:
        function, arguments = loaded.function, _unpack(b"".join(pieces))
        with _one_thread():
            result = function(*arguments)
    except (ImportError, FileNotFoundError) as error:
        raise StudyError(
            f"the worker {get_worker().address} lacks something that the model needs: {error}. Put it on "
            "every worker, or have the model load it when it is made"
        ) from None
    with io.BytesIO() as buffer:
        _ResultPickler(buffer).dump(result)
        return buffer.getvalue()


_limits_lock = threading.Lock()
_limits, _running = ExitStack(), 0


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keeps the sums those of one process. The limit is shared by the worker's tasks, so the last one lifts it."""
    global _running
    with _limits_lock:
        limit = threadpool_limits(1)
        if not _running:
            _limits.callback(limit.restore_original_limits)
        _running += 1
    try:
        yield
    finally:
        with _limits_lock:
            _running -= 1
            if not _running:
                _limits.close()
