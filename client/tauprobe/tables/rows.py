"""What the text formats share: splitting on whitespace, and gathering rows into columns."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np

from tauprobe.arrays import Integers
from tauprobe.errors import DataError
from tauprobe.tables.spelling import TEXT, Cells, decimal_marks

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(#(?:\s.*|$))|(\S+)')
_BLOCK_ROWS = 200
_SAMPLE_CELLS = 20_000


def split_words(line: str) -> list[str]:
    """The cells of a line that whitespace separates, up to a `# comment`."""
    if '"' not in line and "#" not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, comment, bare in _WORD.findall(line) if not comment]


def gather(rows: Iterable[Row], width: int) -> tuple[Cells, Integers]:
    """Rows of equal width as one array of cells, and their line numbers.

    It goes in small blocks: a Python string takes four times the memory of a cell, and rows that
    stay alive set off the garbage collector.
    """
    blocks: list[Cells] = [np.empty((0, width), dtype=TEXT)]
    lines: list[int] = []
    remaining = iter(rows)
    while block := list(islice(remaining, _BLOCK_ROWS)):
        lines.extend(number for number, _ in block)
        cells = list(chain.from_iterable(cells for _, cells in block))
        blocks.append(np.array(cells, dtype=TEXT).reshape(len(block), width))
    return np.concatenate(blocks), np.array(lines, dtype=np.int64)


def marks_in(cells: Cells) -> frozenset[str]:
    """The decimal marks of a table, from rows spread over its length."""
    sample = cells[:: cells.size // _SAMPLE_CELLS + 1]
    return decimal_marks(cell.strip() for cell in set(sample.ravel().tolist()))


def wrong_width(source: str, row: Row, width: int, fix: str) -> DataError:
    number, cells = row
    found = f"only {cells[0][:40]!r}" if len(cells) == 1 else f"{len(cells)} values"
    return DataError(
        f"{source}, line {number}: the row has {found} but the header names {width} "
        f"column{'s' * (width != 1)}, so values cannot be matched to names. {fix}"
    )


def commented_out(source: str, lines: Sequence[int]) -> tuple[str, ...]:
    """A note on rows that were left out because they start with #."""
    if not lines:
        return ()
    if len(lines) == 1:
        return (f"{source}: the row on line {lines[0]} starts with # and was left out as a comment.",)
    return (f"{source}: {len(lines)} rows start with # and were left out, the first on line {lines[0]}.",)
