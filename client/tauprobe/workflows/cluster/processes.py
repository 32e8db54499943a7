"""Shares many calls of one function among this machine's cores, with the results that one process would give."""

import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

from tauprobe.sampling.executor import Item, Result

_IDLE_SECONDS = 60
"""A worker whose parent was killed ends after this long."""


class _NotLoaded(Exception):
    """A worker could not unpickle the function, as when a user's model cannot be imported there."""


def cores() -> int:
    """The cores that this process may use, within any limits of its container or batch job."""
    from joblib import cpu_count

    return int(cpu_count())


def in_processes(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int,
    imports: Path,
    warn: Callable[[str], None],
) -> Iterator[Result]:
    """The results in order. Each worker loads the function once, and may import modules from the folder `imports`.

    If the workers cannot load the function, or one of them dies, `warn` is told and this process does the rest.
    """
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.backend.reduction import dumps

    done = 0
    with TemporaryDirectory(prefix="tauprobe-") as folder:
        file = Path(folder) / "function"
        try:
            file.write_bytes(dumps(function))
        except (pickle.PicklingError, TypeError, AttributeError, OSError) as error:
            warn(f"Only one core was used, since the model cannot be sent to other processes: {error}.")
        else:
            pool = ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS)
            try:
                for future in [pool.submit(_call, file, imports, item) for item in items]:
                    yield future.result()
                    done += 1
            except _NotLoaded as error:
                warn(f"Only one core was used, since other processes cannot load the model: {error}.")
            except BrokenExecutor:
                warn(
                    "A worker process died, perhaps for lack of memory, so one core did the rest of the work."
                )
            finally:
                pool.shutdown(kill_workers=done < len(items))
    yield from map(function, items[done:])


def _call(file: Path, imports: Path, item: object) -> Any:
    function = _loaded(file, imports)
    with threadpool_limits(1):
        return function(item)


@cache
def _loaded(file: Path, imports: Path) -> Any:
    sys.path.append(str(imports))
    try:
        return pickle.loads(file.read_bytes())
    except Exception as error:
        raise _NotLoaded(str(error)) from None
