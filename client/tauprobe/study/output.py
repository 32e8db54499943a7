"""The files that `--out` writes."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tauprobe.errors import InputError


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
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
