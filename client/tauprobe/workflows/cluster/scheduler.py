"""Reaches a Dask scheduler, and sees that its workers can do what this process would."""

import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

from tauprobe.config.loading import LoadedStudy
from tauprobe.config.own_model import PythonSection
from tauprobe.errors import StudyError
from tauprobe.sampling.executor import Executor, LocalExecutor

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "str | Client | None"

PATIENCE = 10
"""Seconds to wait for the scheduler, and then for its first worker."""
_OURS = ("tauprobe", "tauprobe_service", "tauprobe_classifiers")


@dataclass(frozen=True)
class Connected:
    executor: Executor
    warnings: list[str]


@contextmanager
def connect(scheduler: Scheduler, loaded: LoadedStudy) -> Iterator[Connected]:
    """The study's executor: this process, if there is no scheduler. A client that the caller gave is left open."""
    if scheduler is None:
        yield Connected(LocalExecutor(), [])
        return
    try:
        from distributed import Client

        from tauprobe.workflows.cluster.dask import DaskExecutor
    except ImportError as error:
        raise StudyError(
            f"a scheduler needs Dask ({error}). Install the extra: pip install '.[dask]' in the clone"
        ) from None
    with ExitStack() as stack:
        if isinstance(scheduler, str) and scheduler.strip():
            try:
                client = Client(scheduler.strip(), timeout=PATIENCE, set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise StudyError(
                    f"no Dask scheduler answers at {scheduler} ({error}). Check that it is running, and give "
                    "the address that it printed, such as tcp://127.0.0.1:8786"
                ) from None
            stack.callback(client.close)
        elif not isinstance(scheduler, Client):
            raise StudyError(
                "scheduler is an address, such as tcp://127.0.0.1:8786, or a distributed.Client; "
                f"found {scheduler!r:.80}"
            )
        elif scheduler.status != "running" or scheduler.asynchronous:
            raise StudyError("the Client given as scheduler is closed or asynchronous; make an ordinary one")
        else:
            client = scheduler
        warnings = _check_workers(client)
        executor = stack.enter_context(closing(DaskExecutor(client, _own_modules(loaded))))
        yield Connected(executor, warnings)


def _check_workers(client: "Client") -> list[str]:
    """Raises if there is no worker, or one is unfit. Returns warnings."""
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError:
        address = client.scheduler.address
        raise StudyError(
            f"the scheduler at {address} has no workers. Start some with `dask worker {address}`, or wait "
            "until their batch jobs are running"
        ) from None
    found = client.get_versions(packages=["tauprobe", "scipy"])
    ours = found["client"]["packages"]
    _same_python("the scheduler", found["scheduler"]["packages"], ours)
    warnings = {}
    for address, versions in found["workers"].items():
        worker, theirs = f"the worker {address}", versions["packages"]
        _same_python(worker, theirs, ours)
        if theirs["tauprobe"] != ours["tauprobe"]:
            has = f"has tauprobe {theirs['tauprobe']}" if theirs["tauprobe"] else "lacks tauprobe"
            raise StudyError(f"{worker} {has}. Install {ours['tauprobe']}, as here, on every worker")
        for name in "numpy", "scipy":
            if theirs[name] != ours[name]:
                warnings[name] = (
                    f"{worker} has {name} {theirs[name]} and this process {ours[name]}, so the draws may "
                    "differ from those of one process, and from those in the cache"
                )
    return list(warnings.values())


def _same_python(who: str, theirs: Mapping[str, str], ours: Mapping[str, str]) -> None:
    there, here = (".".join(versions["python"].split(".")[:2]) for versions in (theirs, ours))
    if there != here:
        raise StudyError(f"{who} runs Python {there} and this process {here}. Use one environment for all")


def _own_modules(loaded: LoadedStudy) -> list[ModuleType]:
    """The user's code that a worker cannot be expected to import: whatever lies beside the model or the study."""
    if not isinstance(loaded.study.model, PythonSection):
        return []
    modules = {
        module: folder
        for name, module in list(sys.modules.items())
        if name.isidentifier() and name not in _OURS and (folder := _folder(name, module))
    }
    names = loaded.study.model.factory.partition(":")[0], type(loaded.model).__module__
    homes = [sys.modules.get(name.partition(".")[0]) for name in names]
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    folders = {loaded.base.resolve(), *(modules[home] for home in homes if home in modules)}
    folders -= {Path(folder).resolve() for folder in installed}
    return [module for module, folder in modules.items() if folder in folders]


def _folder(name: str, module: object) -> Path | None:
    """The folder from which a top-level module of Python source was imported."""
    if not isinstance(module, ModuleType) or module.__name__ != name:
        return None
    path = next(iter(vars(module).get("__path__") or ()), None) or vars(module).get("__file__")
    return Path(path).parent.resolve() if path and Path(path).suffix in ("", ".py") else None
