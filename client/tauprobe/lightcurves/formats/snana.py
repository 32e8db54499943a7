"""SNANA's photometry: a HEAD file with its PHOT file, or a text file for each object."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tauprobe.arrays import Columns, Integers, take
from tauprobe.errors import DataError
from tauprobe.lightcurves.headings import HEADINGS
from tauprobe.tables import Table, read_table, snana
from tauprobe.tables.encoding import decode, read_bytes

POINTERS = ("PTROBS_MIN", "PTROBS_MAX")
"""The columns of a HEAD file that give an object's first and last rows in the PHOT file, counted from 1."""

_SEPARATOR = -777.0
"""The MJD of the row that ends each object in a PHOT file."""
_KEY = re.compile(r"[A-Za-z][\w()]*:")
_SNID = r"^(?:[^#\n]*[ \t])?SNID:"
_END = re.compile(r"\s*END(?:_PHOTOMETRY)?\b", re.IGNORECASE)


def phot_file(head: Path) -> Path:
    name = re.sub(r"HEAD(?!.*HEAD)", "PHOT", re.sub(r"head(?!.*head)", "phot", head.name))
    if name == head.name or (phot := packed_or_not(head.with_name(name))) is None:
        raise DataError(f"{head} is an SNANA HEAD file, but no PHOT file of the same name lies beside it")
    return phot


def packed_or_not(path: Path) -> Path | None:
    """The file of this name, with or without `.gz`, which SNANA treats as the same."""
    plain = path.name.removesuffix(".gz")
    return next(filter(Path.is_file, (path, path.with_name(plain), path.with_name(f"{plain}.gz"))), None)


def with_owners(
    pieces: Iterator[Table], pointers: Columns, time: Callable[[Table], str], files: tuple[Path, Path]
) -> Iterator[tuple[Table, Integers]]:
    """Each piece of a PHOT file, with the number of each row's object among the `pointers`, or −1.

    `time` gives the name of a piece's column of times, and `files` are the HEAD and PHOT files.
    """
    owners = np.flatnonzero(pointers[POINTERS[1]] >= pointers[POINTERS[0]])
    owners = owners[np.argsort(pointers[POINTERS[0]][owners])]
    if not len(owners):
        return
    first, last = take(pointers, owners).values()
    misfit = DataError("the pointers of {} do not fit {}. Use the two files of one release".format(*files))
    if first[0] < 1 or np.any(first[1:] <= last[:-1]):
        raise misfit
    done = 0
    for table in pieces:
        rows = np.arange(done, done := done + len(table)) + 1
        place = first.searchsorted(rows, "right") - 1
        inside = (place >= 0) & (rows <= last[place])
        if _SEPARATOR in table.take(inside).numbers(time(table)):
            raise misfit
        yield table, np.where(inside, owners[place], -1)
    if last[-1] > done:
        raise misfit


def keyed_values(line: str) -> list[tuple[str, list[str]]]:
    """The keys of a line such as `RA: 10.0  DEC: -5.0  # degrees`, each with the words that follow it."""
    found: list[tuple[str, list[str]]] = []
    for word in line.partition("#")[0].split():
        if key := _KEY.match(word):
            found.append((key[0][:-1].upper(), word[key.end() :].split()))
        elif found:
            found[-1][1].append(word)
    return found


def is_text_lightcurve(opening: str, id_column: str | None) -> bool:
    """Whether a file that starts with this text is SNANA's, and names its object in the header and in no column.

    `id_column` is the study's name for a column of identifiers, if it has one.
    """
    if not all(re.search(key, opening, re.MULTILINE) for key in (_SNID, r"^[ \t]*(?:VARLIST|OBS):")):
        return False
    names = re.search(r"^[ \t]*VARLIST:(.*)", opening, re.MULTILINE)
    columns = names[1].casefold().split() if names else []
    return not any(name and name.casefold() in columns for name in (*HEADINGS["id"], id_column))


class TextLightcurve:
    """A text file that holds one object."""

    def __init__(self, path: Path) -> None:
        self._source, self._decoded = str(path), decode(read_bytes(path), str(path))
        self._lines = snana.without_documentation(self._decoded.text.split("\n"))
        start = snana.find_header(self._lines, self._source)
        if start is None:
            raise DataError(f"{path} has no VARLIST: line to name its columns. Add one above the OBS: lines")
        self._start, self._header = start, _header(self._lines[:start], self._source)

    def header(self) -> Table:
        """A table of one row, whose columns are the keys of the header."""
        table = read_table({key: [value] for key, value in self._header.items()})
        return replace(table, source=self._source).with_guessed_encoding(self._decoded.guessed)

    def points(self) -> Table:
        """The table of the OBS: lines."""
        lines = self._lines.copy()
        for index in range(self._start + 1, len(lines)):
            key = found[0].upper() if (found := _KEY.match(lines[index].lstrip())) else None
            if key == "SNID:":
                raise DataError(
                    f"{self._source}, line {index + 1}: a second object starts here. Give each object a file"
                )
            # Other keys, such as DETECTION: and those of spectra, may stand among and below the points.
            if key not in (None, "OBS:", "VARLIST:"):
                lines[index] = ""
        table = snana.read_snana(self._decoded, lines, self._start, self._source)
        return replace(table, notes=(*table.notes, *self._check_count(len(table))))

    def _check_count(self, found: int) -> Iterator[str]:
        declared = self._header.get("NOBS", "")
        if not declared.isdecimal() or int(declared) == found:
            return
        mismatch = f"{self._source} has {found} OBS: lines, but its NOBS: is {declared}"
        if found < int(declared) and not any(map(_END.match, self._lines[self._start :])):
            raise DataError(f"{mismatch} and it has no END: line, so it seems truncated. Copy it again")
        yield f"{mismatch}. Check that no point was lost or added."


def _header(lines: list[str], source: str) -> dict[str, str]:
    """The first value of each key. In `KEY: 0.1 +- 0.01`, the second is that of `KEY_ERR`."""
    header: dict[str, str] = {}
    for key, words in (pair for line in lines for pair in keyed_values(line)):
        if words:
            header.setdefault(key, words[0])
        if len(words) > 2 and words[1] in ("+-", "+/-"):
            header.setdefault(f"{key}_ERR", words[2])
    if "SNID" not in header:
        raise DataError(f"{source} has no SNID: with a name above its VARLIST: line. Name the object there")
    return header
