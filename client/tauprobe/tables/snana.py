"""SNANA's keyed tables: FITRES, DUMP, HOSTLIB and the Hubble diagram.

A `VARNAMES:` line names the columns, and each row starts with a key such as `SN:`.
"""

import re
from collections.abc import Iterator

from tauprobe.errors import DataError
from tauprobe.tables.columns import TextColumn
from tauprobe.tables.encoding import Decoded
from tauprobe.tables.rows import Row, commented_out, gather, marks_in, split_words, wrong_width
from tauprobe.tables.spelling import is_number
from tauprobe.tables.table import Table

_HEADER = re.compile(r"\s*VAR(?:NAMES|LIST):", re.IGNORECASE)
_ROW = re.compile(r"\s*(?:SN|ROW|GAL|OBS|STAR):", re.IGNORECASE)
_KEY = re.compile(r"\s*(?:[A-Z][\w()]*:|END\w*\s*$)", re.IGNORECASE)
_COUNT = re.compile(r"\s*N(?:VAR|ROW|OBS|GAL)S?:", re.IGNORECASE)
_HEADER_LINES = 5000


def find_header(lines: list[str], source: str) -> int | None:
    """The index of the line that names the columns, if this is an SNANA table."""
    opening = without_documentation(lines[:_HEADER_LINES])
    content = [(index, line) for index, line in enumerate(opening) if line.strip()]
    for index, line in content:
        if _HEADER.match(line):
            return index
    first = next(((index, line) for index, line in content if not line.lstrip().startswith("#")), None)
    if first and _ROW.match(first[1]) and any(map(is_number, split_words(first[1]))):
        raise DataError(
            f"{source}, line {first[0] + 1}: this is a row of an SNANA table, but no VARNAMES: line "
            "names the columns. Add that line above the rows."
        )
    return None


def without_documentation(lines: list[str]) -> list[str]:
    """The lines of an SNANA file, with those of DOCUMENTATION blocks made blank."""
    documentation = _documentation(lines)
    return ["" if index in documentation else line for index, line in enumerate(lines)]


def _documentation(lines: list[str]) -> set[int]:
    """The indices of the lines in DOCUMENTATION blocks, whose free text may look like anything."""
    inside: set[int] = set()
    start = None
    for index, line in enumerate(lines):
        opening = line.lstrip()[:20].upper()
        if start is None and opening.startswith("DOCUMENTATION:"):
            start = index
        elif start is not None and opening.startswith("DOCUMENTATION_END"):
            inside.update(range(start, index + 1))
            start = None
    return inside


def read_snana(decoded: Decoded, lines: list[str], header: int, source: str) -> Table:
    names = _names(lines[header])
    # pandas names the empty column that a trailing space makes, and then writes no values for it.
    width = len(names)
    while width and re.fullmatch(r"Unnamed: \d+", names[width - 1]):
        width -= 1
    if not width:
        raise DataError(f"{source}, line {header + 1}: no column is named. List the names on that line.")
    documentation = _documentation(lines)
    disabled: list[int] = []

    def rows() -> Iterator[Row]:
        for index, line in enumerate(lines):
            number = index + 1
            if index in documentation:
                continue
            if key := _ROW.match(line):
                cells = split_words(line[key.end() :])
                if index < header:
                    raise DataError(f"{source}, line {number}: a row precedes the names. Move it below them.")
                if not width <= len(cells) <= len(names):
                    fix = "Write -9 or NULL for a missing value, or remove the row."
                    if len(cells) > width:
                        fix = "Quote text that holds a space, or add the missing name."
                    raise wrong_width(source, (number, cells), width, fix)
                yield number, cells + [""] * (len(names) - len(cells))
            elif line.lstrip().startswith("#"):
                if index > header and _ROW.match(line.lstrip().lstrip("#")):
                    disabled.append(number)
            elif index > header and line.strip():
                _check_other_line(line, names, f"{source}, line {number}")

    cells, numbers = gather(rows(), len(names))
    marks = marks_in(cells)
    preamble = lines[: numbers[0] - 1] if len(numbers) else lines
    comments = (line.strip().lstrip("#").strip() for line in preamble if not _HEADER.match(line))
    return Table(
        source,
        tuple(names),
        tuple(TextColumn(column, marks, decoded.guessed) for column in cells.T),
        numbers,
        notes=commented_out(source, disabled),
        comments=tuple(filter(None, comments)),
    )


def _names(line: str) -> list[str]:
    return split_words(line.partition(":")[2])


def _check_other_line(line: str, names: list[str], place: str) -> None:
    """Let keywords and the headers of joined files pass, but nothing that could be a row."""
    if _HEADER.match(line):
        if _names(line) != names:
            raise DataError(f"{place}: a second table starts here, with other columns. Split the file.")
        return
    keyword = _KEY.match(line) and not any(map(is_number, split_words(line)))
    if not keyword and not _COUNT.match(line):
        raise DataError(
            f"{place}: {line.strip()[:40]!r} does not start with a row key such as SN:. Keep each row on "
            "one line that starts with its key, and start a remark with #."
        )
