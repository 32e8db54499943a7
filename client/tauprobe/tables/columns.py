"""A column as it is stored, before anyone asks for it as numbers or as text."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Mask
from tauprobe.tables.spelling import TEXT, Cells, Numbers, parse
from tauprobe.tables.spreadsheet import unguard


@dataclass(frozen=True, eq=False)
class TextColumn:
    stored: Cells
    decimal_marks: frozenset[str] = frozenset()
    guessed_encoding: bool = False
    guarded: bool = False
    """It comes from a file in which text may carry a guard against spreadsheets."""

    def __len__(self) -> int:
        return len(self.stored)

    @cached_property
    def cells(self) -> Cells:
        cells = np.strings.strip(self.stored)
        if self.guarded:
            rows = np.flatnonzero(np.strings.startswith(cells, "'") | np.strings.startswith(cells, '="'))
            cells[rows] = [unguard(cell) for cell in cells[rows].tolist()]
        return cells

    @cached_property
    def numbers(self) -> Numbers:
        return parse(self.cells, self.decimal_marks)

    def uncertain_text(self) -> tuple[Mask, str]:
        """The entries that may not be what was written, and why."""
        uncertain = np.zeros(len(self), dtype=bool)
        if self.guessed_encoding:
            uncertain[:] = [not cell.isascii() for cell in self.cells.tolist()]
        return (
            uncertain,
            "but the encoding is not UTF-8, so that spelling is a guess. Save the file as UTF-8.",
        )


@dataclass(frozen=True, eq=False)
class NumberColumn:
    stored: NDArray[Any]
    missing: Mask

    def __len__(self) -> int:
        return len(self.stored)

    @cached_property
    def cells(self) -> Cells:
        cells = self.stored.astype(TEXT)
        if self.stored.dtype.kind == "f":
            # pandas turns whole-number identifiers into floats as soon as one is missing.
            whole = (self.stored == np.trunc(self.stored)) & ~self._beyond_precision()
            cells[whole] = self.stored[whole].astype(np.int64).astype(TEXT)
            cells[np.isnan(self.stored)] = ""
        cells[self.missing] = ""
        return cells

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers.certain(np.where(self.missing, np.nan, self.stored.astype(np.float64)))

    def uncertain_text(self) -> tuple[Mask, str]:
        """The entries that may not be what was written, and why."""
        return (
            self._beyond_precision() & ~self.missing,
            "a floating-point number that has lost its last digits. Store identifiers as integers or text.",
        )

    def _beyond_precision(self) -> Mask:
        if self.stored.dtype.kind != "f":
            return np.zeros(len(self), dtype=bool)
        return np.asarray(np.abs(self.stored) >= 2.0 ** (np.finfo(self.stored.dtype).nmant + 1))


@dataclass(frozen=True)
class VectorColumn:
    """Several values in each row. It does no harm until it is asked for."""

    rows: int

    def __len__(self) -> int:
        return self.rows


Column = TextColumn | NumberColumn | VectorColumn


def from_array(values: NDArray[Any], missing: Mask | None = None) -> Column:
    """A column from a numpy array of any type, masked or not."""
    if values.ndim > 1 and values.size != len(values):
        return VectorColumn(len(values))
    if missing is None:
        missing = np.zeros(len(values), dtype=bool)
        if np.ma.isMaskedArray(values):
            missing = np.ma.getmaskarray(values).reshape(len(values)).copy()
    values = np.array(values).reshape(len(values))
    if values.dtype.kind in "biuf":
        return NumberColumn(values.astype(values.dtype.newbyteorder("="), copy=False), missing)
    entries = values.astype(str).tolist() if values.dtype.kind in "mM" else values.tolist()
    if any(isinstance(entry, list | tuple | dict | np.ndarray) for entry in entries):
        return VectorColumn(len(values))
    cells = np.array([_spell(entry) for entry in entries], dtype=TEXT)
    cells[missing] = ""
    return TextColumn(cells)


def _spell(entry: object) -> str:
    if isinstance(entry, bytes):
        return entry.decode("utf-8", "backslashreplace")
    if entry is None or (isinstance(entry, float) and np.isnan(entry)):
        return ""
    return str(entry)
