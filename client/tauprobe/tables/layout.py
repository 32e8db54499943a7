"""Work out a delimited file's delimiter and header from its first rows.

Each delimiter is tried. The best finds a header that is as wide as the rows below it, with the least
left over above. Among equals a visible delimiter beats whitespace, which also splits names, and then
the most numbers win. The header is the last row of names above the first typical row of numbers,
and what stands above it is a title.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from statistics import median_high

from tauprobe.errors import DataError
from tauprobe.tables.records import WHOLE_LINE, WORDS, is_blank, is_comment, records, split, uncommented
from tauprobe.tables.spelling import is_missing, is_number
from tauprobe.tables.spreadsheet import unguard

_DELIMITERS = ("\t", ";", ",", "|", WORDS, WHOLE_LINE)
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 40_000
_STARTS_AS_NUMBER = re.compile(r"[<>~±+−-]?\s*\.?\d")
_NAME_IN_WORDS = re.compile(r"(?!.*\d[.,]\d)[^\W\d].*")
_IDENTIFIER = re.compile(r"[^\W\d][\w.]*")
_UNIT = re.compile(r"|-+|\[.*\]|\(.*\)|units?|(?:ab ?)?mags?|deg|arcsec|days?|mpc|km/s|dex", re.IGNORECASE)


@dataclass(frozen=True)
class Sampled:
    line: int
    written: list[str]
    cells: list[str]
    numeric: frozenset[int]

    @classmethod
    def of(cls, line: int, written: list[str]) -> "Sampled":
        cells = [unguard(cell.strip()) for cell in written]
        return cls(line, written, cells, frozenset(i for i, cell in enumerate(cells) if is_number(cell)))


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: Sampled | None
    body: list[Sampled]
    """The first rows of data."""
    above: list[Sampled]
    """The title rows."""
    width: int
    """The usual number of cells in a row of data."""

    @cached_property
    def numeric(self) -> frozenset[int]:
        """The places of the columns that hold numbers."""
        return frozenset().union(*(row.numeric for row in self.body))

    @property
    def fit(self) -> float:
        """The share of the rows that agree with the header."""
        if self.header is None or not self.body:
            return float(self.header is not None)
        if self.delimiter == WHOLE_LINE:
            return sum(bool(row.numeric) or is_missing(row.cells[0]) for row in self.body) / len(self.body)
        names = self.header.cells
        fitting = (filled(row.cells) <= len(names) and filled(names) <= len(row.cells) for row in self.body)
        return sum(fitting) / len(self.body)


def filled(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def detect(lines: list[str], source: str) -> Layout:
    content = (index for index, line in enumerate(lines) if not is_blank(line) and not is_comment(line))
    first = list(islice(content, _SAMPLE_ROWS))
    if not first:
        raise DataError(f"{source} holds only comments and blank rows. Name a file with a table in it.")
    longest = max(len(lines[index]) for index in first)
    sample_size = min(_SAMPLE_ROWS, max(30, _SAMPLE_CHARACTERS // longest))
    layouts = [_try(lines, delimiter, sample_size, source) for delimiter in _DELIMITERS]
    best = max(filter(None, layouts), key=_merit)
    if best.delimiter == "," and _may_be_decimal_commas(best):
        if best.header is None:
            row = best.body[0]
            raise DataError(
                f"{source}, line {row.line}: {','.join(row.cells)!r} could be one number with a decimal "
                "comma or two whole numbers. Add a header row that names the columns."
            )
        # In "magnitude, B band" the space, which the rows lack, shows that the comma is only prose.
        if best.header.written[-1].startswith(" ") and layouts[-1]:
            return layouts[-1]
    return best


def _may_be_decimal_commas(layout: Layout) -> bool:
    joined = [",".join(row.written) for row in layout.body]
    return layout.width == 2 and bool(joined) and all(is_number(row.strip()) for row in joined)


def _merit(layout: Layout) -> tuple[float, ...]:
    numbers = sum(len(row.numeric) for row in layout.body)
    explicit = layout.delimiter not in (WORDS, WHOLE_LINE)
    # Any text at all splits into words, so a header found that way counts only above numbers.
    if layout.header is not None and (explicit or numbers):
        return True, layout.fit, -len(layout.above), explicit, numbers
    return False, numbers, layout.fit == 1 or layout.delimiter == WHOLE_LINE


def _try(lines: list[str], delimiter: str, sample_size: int, source: str) -> Layout | None:
    rows: list[Sampled] = []
    comments: list[int] = []
    try:
        for line, cells in records(lines, 0, delimiter, source):
            if cells:
                rows.append(Sampled.of(line, cells))
            elif len(comments) < 10 * _SAMPLE_ROWS:
                comments.append(line)
            if len(rows) == sample_size:
                break
    except DataError:
        # If this is the right delimiter, reading the rows meets the fault again and reports it.
        pass
    data = [row for row in rows if row.numeric] or rows
    if not data:
        return None
    # Of equally common widths the last wins, since titles come first.
    width = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    usual = median_high(len(row.numeric) for row in data)
    typical = [row for row in data if len(row.cells) == width and 2 * len(row.numeric) >= usual]
    if not usual:
        header: Sampled | None = _header_of_text(rows, width, delimiter)
    else:
        remarks = [Sampled.of(line, split(uncommented(lines[line - 1]), delimiter)) for line in comments]
        header = _header_of_numbers(rows, typical or data, remarks, delimiter)
    if delimiter not in (WORDS, WHOLE_LINE) and (len(header.cells) if header else width) < 2:
        return None
    start = header.line if header else 0
    body = [row for row in rows if row.line > start]
    if header and len(body) > 1 and _is_units(body[0]):
        body = body[1:]
    above = [row for row in rows if row.line < start]
    return Layout(delimiter, header, body, above, width)


def _header_of_text(rows: list[Sampled], width: int, delimiter: str) -> Sampled:
    if delimiter in (WORDS, WHOLE_LINE):
        return rows[0]
    return next((row for row in rows if filled(row.cells) == width), rows[0])


def _header_of_numbers(
    rows: list[Sampled], typical: list[Sampled], remarks: list[Sampled], delimiter: str
) -> Sampled | None:
    # A title such as "Objects,1820" passes for a row of data, so the first few get a try each.
    for row in typical[:3]:
        above = [other for other in rows if other.line < row.line]
        names = [other for other in above if _names(other, row) and _spans(other, row, delimiter)]
        if names:
            return _choose(names, rows, delimiter)
        names = [other for other in remarks if other.line < row.line and _names(other, row)]
        names = [other for other in names if _spans(other, row, delimiter) and _could_be_names(other)]
        if names:
            return next((other for other in reversed(names) if not _is_units(other)), names[-1])
        if len(row.numeric) == filled(row.cells):
            break
    misfits = [row for row in rows if row.line < typical[0].line and not row.numeric]
    return next((row for row in reversed(misfits) if not all(map(is_missing, row.cells))), None)


def _names(header: Sampled, row: Sampled) -> bool:
    """Whether words stand above at least half of a row's numbers."""
    above = [header.cells[place] for place in row.numeric if place < len(header.cells)]
    words = sum(not is_missing(cell) and not _STARTS_AS_NUMBER.match(cell) for cell in above)
    return words > 0 and 2 * words >= len(above) and len(header.numeric) < len(row.numeric)


def _spans(header: Sampled, row: Sampled, delimiter: str) -> bool:
    if delimiter == WORDS:
        return len(header.cells) == len(row.cells)
    return len(header.cells) >= filled(row.cells)


def _could_be_names(remark: Sampled) -> bool:
    """A comment is prose more often than not, and on one column prose always has the right width."""
    return not remark.cells[0].endswith(":") and (len(remark.cells) > 1 or " " not in remark.cells[0])


def _choose(names: list[Sampled], rows: list[Sampled], delimiter: str) -> Sampled:
    """Of several rows of words, the one that is neither a title nor a row of units or of bad entries."""
    *earlier, last = names
    if not earlier:
        return last
    if _is_units(last):
        return earlier[-1]
    if len(last.cells) == 1:
        all_numbers = all(row.numeric or is_missing(row.cells[0]) for row in rows if row.line > last.line)
        is_name = all_numbers and _NAME_IN_WORDS.fullmatch(last.cells[0])
        return last if is_name else next((row for row in names if _is_identifiers(row)), last)
    if delimiter != WORDS and earlier[-1].line == last.line - 1:
        return next((row for row in names if _is_identifiers(row) and len(row.cells) > 1), last)
    return last


def _is_identifiers(row: Sampled) -> bool:
    return all(_IDENTIFIER.fullmatch(cell) for cell in row.written)


def _is_units(row: Sampled) -> bool:
    return any(row.cells) and len(row.cells) > 1 and all(_UNIT.fullmatch(cell) for cell in row.cells)
