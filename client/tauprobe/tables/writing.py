"""CSV that spreadsheets, pandas and `read_table` all read as it was meant."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from tauprobe.errors import DataError
from tauprobe.tables.spreadsheet import guard

_NEEDS_QUOTES = re.compile(r'[,;|"#:\s]')
_SPREADSHEET_LIMIT = 10**15


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns of equal length. The file is replaced whole or not at all.

    Floats keep every digit, None and NaN are left empty, and text that a spreadsheet would run or
    rewrite gets a leading apostrophe, which `read_table` takes off again.
    """
    cells = [[_text(name), *map(_cell, _entries(values))] for name, values in columns.items()]
    if len({len(column) for column in cells}) != 1:
        lengths = {name: len(column) - 1 for name, column in zip(columns, cells, strict=True)}
        raise DataError(f"{path} needs one or more columns of equal length, but got {lengths}.")
    # The quotes tell a row of missing values from a blank line.
    text = "".join(("" if any(row) else '""') + ",".join(row) + "\n" for row in zip(*cells, strict=True))
    target = Path(path)
    partial = target.parent / f".{uuid4().hex}.partial"
    try:
        # Excel takes a file without the mark to be in the local code page.
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
        partial.replace(target)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _entries(values: Iterable[Any]) -> Iterable[Any]:
    if hasattr(values, "isna"):
        series: Any = values
        return [None if absent else entry for entry, absent in zip(series, series.isna(), strict=True)]
    return values.tolist() if isinstance(values, np.ndarray) else values


def _cell(entry: object) -> str:
    if isinstance(entry, float | np.floating):
        return repr(float(entry)) if entry == entry else ""
    if entry is None:
        return ""
    if isinstance(entry, bool | np.bool_):
        return str(entry)
    if isinstance(entry, int | np.integer) and abs(int(entry)) < _SPREADSHEET_LIMIT:
        return str(entry)
    return _text(entry.decode("utf-8", "backslashreplace") if isinstance(entry, bytes) else str(entry))


def _text(text: str) -> str:
    cell = guard(text)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def write_snana(path: Path, columns: Mapping[str, Iterable[Any]], comments: Iterable[str]) -> None:
    """Write a `VARNAMES:` table. Its values are separated by spaces, so those in text become underscores."""

    def cell(entry: object) -> str:
        return f"{entry:.6f}" if isinstance(entry, float) else re.sub(r"\s", "_", str(entry)) or "NULL"

    rows = zip(*(map(cell, _entries(values)) for values in columns.values()), strict=True)
    lines = [*(f"# {comment}" for comment in comments), f"VARNAMES: {' '.join(columns)}"]
    path.write_text("\n".join([*lines, *(f"SN: {' '.join(row)}" for row in rows), ""]), "utf-8", newline="\n")
