"""Turns jobs and errors into bytes that mean the same in another process."""

import io
import pickle
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import cloudpickle
import numpy as np

from tauprobe.errors import TauprobeError

_LARGE = 1 << 20


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # A table that is filled on demand takes no memory while empty, and must not on a worker either.
        if type(value) is np.ndarray and value.nbytes > _LARGE and value.dtype == float and not value.any():
            return np.zeros, (value.shape,)
        return super().reducer_override(value)


def pack(value: object, carried: Sequence[ModuleType] = ()) -> bytes:
    """The code that `value` uses from the `carried` modules goes with it, so they need not be installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in carried if module.__name__ not in already]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        with io.BytesIO() as buffer:
            _Pickler(buffer).dump(value)
            return buffer.getvalue()
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True)
class Failure:
    """An error on a worker, to be raised again by the coordinator."""

    error: bytes
    trace: str
    """Empty for an error that is raised on purpose."""

    @classmethod
    def of(cls, error: Exception, worker: str) -> Self:
        if isinstance(error, TauprobeError):
            return cls(pack(_Rebuilt(error)), "")
        try:
            packed = pack(error)
        except Exception:
            packed = b""
        return cls(packed, f"On the worker {worker}:\n{''.join(traceback.format_exception(error))}")

    def exception(self) -> Exception:
        try:
            error: Exception = pickle.loads(self.error)
        except Exception:
            return RuntimeError(self.trace)
        if self.trace:
            error.add_note(self.trace)
        return error


@dataclass(frozen=True)
class _Rebuilt:
    """Unpickles as the error. Pickle alone would call its constructor, which may not take the message."""

    error: TauprobeError

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self.error), self.error.args), vars(self.error)


def _rebuild(kind: type[TauprobeError], args: tuple[Any, ...]) -> TauprobeError:
    return kind.__new__(kind, *args)
