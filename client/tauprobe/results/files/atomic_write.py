"""Replace an earlier run's files in a folder that may also hold the user's.

A hidden list gives the checksum of each file that was written. Only a file that still has that checksum is
ever overwritten or removed; any other is the user's.

New files are first written in a hidden scratch folder, on which the writer holds a lock. The system releases the lock
if the writer is killed, which tells the next writer that the folder can be removed.
"""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from tauprobe.errors import InputError

_SCRATCH = ".tauprobe-partial-"
_SECONDS_TO_LOCK, _SECONDS_TO_WRITE = 60, 86_400


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`. Any that killed processes left there are removed first."""
    for other in folder.glob(_SCRATCH + "?" * 8):
        with suppress(OSError):
            _remove_if_abandoned(other)
    with ExitStack() as locks, tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as name:
        with suppress(OSError):
            _lock(Path(name), locks, wait=True)
        yield Path(name)


def _remove_if_abandoned(scratch: Path) -> None:
    idle = time.time() - scratch.stat().st_mtime
    # A writer makes its folder a moment before it locks it, and writes nothing until then.
    if idle < _SECONDS_TO_LOCK and not any(scratch.iterdir()):
        return
    with ExitStack() as locks:
        try:
            _lock(scratch, locks, wait=False)
        except BlockingIOError:
            return
        except OSError:
            # Some network file systems have no locks, so only age can tell.
            if idle < _SECONDS_TO_WRITE:
                return
        shutil.rmtree(scratch)


def _lock(folder: Path, locks: ExitStack, wait: bool) -> None:
    """Locks the folder until `locks` is closed. Raises OSError if it cannot."""
    if sys.platform == "win32":
        raise OSError("folders cannot be locked")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    locks.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


@contextmanager
def replacing(folder: Path, kind: str) -> Iterator[Path]:
    """An empty folder to write in. If the writing succeeds, its files replace the last ones of this `kind`."""
    record = folder / f".tauprobe-{kind}"
    with scratch_folder(folder) as draft:
        yield draft
        files = sorted(path for path in draft.rglob("*") if path.is_file())
        new = {path.relative_to(draft).as_posix(): checksum(path) for path in files}
        old = _listed(record)
        for file, digest in new.items():
            target = folder / file
            if not target.parent.is_dir():
                _set_aside(target.parent)
                target.parent.mkdir(parents=True)
            if not _holds(target, digest, old.get(file)):
                _set_aside(target)
            (draft / file).replace(target)
        for file in old.keys() - new.keys():
            # The list may have come with someone else's folder, so it has no say outside this one.
            if (folder / file).resolve().is_relative_to(folder.resolve()) and _holds(
                folder / file, old[file]
            ):
                (folder / file).unlink()
        write_json(draft / record.name, {"format": 1, "files": new})
        (draft / record.name).replace(record)


def _listed(record: Path) -> dict[str, str]:
    try:
        return dict(json.loads(record.read_bytes())["files"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def _holds(path: Path, *digests: str | None) -> bool:
    return path.is_file() and checksum(path) in digests


def _set_aside(path: Path) -> None:
    if os.path.lexists(path):
        names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in count(1))
        path.rename(next(name for name in names if not os.path.lexists(name)))


def check_writable(folder: Path) -> None:
    """Raises if the folder cannot be written, so that a run fails before it pays for queries. It creates nothing."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    with writing(existing), tempfile.TemporaryFile(dir=existing):
        pass


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except FileExistsError:
        raise InputError(f"cannot write to {folder}: it is a file, and a folder is needed") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8", newline="\n")
