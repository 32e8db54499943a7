"""Split the lines of a delimited file into rows of cells."""

import csv
import re
from collections.abc import Iterator

from tauprobe.errors import DataError
from tauprobe.tables.rows import Row, split_words
from tauprobe.tables.spelling import is_number

WORDS = " "
"""The delimiter that stands for any run of whitespace."""
WHOLE_LINE = "\n"
"""The delimiter of a file with one column, whose numbers may hold commas."""

# Spreadsheets write their errors with a leading #, and those are entries.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|DIV/0!|NAME\?|[A-Z]+!)")
_BLANK = re.compile(r'[\s,;|]*|""(?:[,;\t]"")+|[\s,;|+:]*[-=]{3}[-=\s,;|+:]*')


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_blank(line: str) -> bool:
    """Whether a line is empty, a spreadsheet's empty row, or a rule of dashes."""
    return bool(_BLANK.fullmatch(line))


def uncommented(line: str) -> str:
    return line.strip().lstrip("#").strip(" ")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line taken alone."""
    if delimiter == WORDS:
        return split_words(line)
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(delimiter)
    if delimiter == WHOLE_LINE:
        quoted = re.fullmatch(r'\s*"((?:[^"]|"")*+)"\s*', line)
        return [quoted[1].replace('""', '"') if quoted else line]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def records(lines: list[str], start: int, delimiter: str, source: str) -> Iterator[Row]:
    """The rows from `lines[start]` on. A comment is a row with no cells, and blank lines are passed over."""
    plain = delimiter != WORDS
    resume = start
    for index in range(start, len(lines)):
        if index < resume:
            continue
        line = lines[index]
        if not line[:1].isalnum():
            if is_comment(line):
                yield index + 1, []
                continue
            if is_blank(line):
                continue
        if plain and '"' not in line:
            yield index + 1, line.split(delimiter)
        elif delimiter in (WORDS, WHOLE_LINE):
            yield index + 1, split(line, delimiter)
        else:
            cells, resume = _quoted(lines, index, delimiter, source)
            yield index + 1, cells


def _quoted(lines: list[str], start: int, delimiter: str, source: str) -> tuple[list[str], int]:
    """A row whose quotes may hold line ends, and the index of the line after it."""
    # The extra line is reached only by a quote that is never closed.
    rest = (f"{lines[index]}\n" if index < len(lines) else "" for index in range(start, len(lines) + 1))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        cells = []
    end = start + reader.line_num
    if not cells or end > len(lines) or (end > start + 1 and _swallows(lines[start:end], cells, delimiter)):
        raise DataError(
            f"{source}, line {start + 1}: a quotation mark opens here and is not closed in its row, so the "
            "rows after it would be lost. Close or remove it."
        )
    return cells, end


def _swallows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether each of the lines that a quote joins would be a whole row without it."""
    alone = [line.replace('"', "").split(delimiter) for line in lines if not is_blank(line)]
    return all(len(row) >= len(cells) and any(is_number(cell.strip()) for cell in row) for row in alone)
