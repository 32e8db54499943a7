"""Replace an earlier run's files in a folder that may also hold the user's.

A hidden list gives the checksum of each file that was written. Only a file that still has that checksum is
ever overwritten or removed; any other is the user's.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from tauprobe.errors import InputError


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def replacing(folder: Path, kind: str) -> Iterator[Path]:
    """An empty folder to write in. Unless that fails, its files take the place of the last of this `kind`."""
    record = folder / f".tauprobe-{kind}"
    with tempfile.TemporaryDirectory(prefix=".tauprobe-partial-", dir=folder) as name:
        draft = Path(name)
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
        record.write_text(json.dumps({"format": 1, "files": new}, indent=2) + "\n", encoding="utf-8")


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
    """Fail now, not after the queries. Nothing is left behind."""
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
