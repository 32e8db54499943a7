"""The formats that declare their own types, each read by the library that defines it."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.arrays import Integers
from tauprobe.errors import DataError
from tauprobe.tables.columns import Column, TextColumn, VectorColumn, from_array
from tauprobe.tables.memory import from_astropy
from tauprobe.tables.spelling import TEXT
from tauprobe.tables.table import Table

PARQUET_SIGNATURE = rb"PAR1[\x00-\x08\x0e-\x1f]"
"""PAR1 could also be the name of a first column, but no name goes on with a control character."""


@contextmanager
def library_errors(source: str, form: str) -> Iterator[None]:
    # On a damaged file these libraries raise errors of almost any class. Their warnings are about
    # units and header cards, which tauprobe does not use.
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise DataError(
            f"{source} starts as {form} but is damaged or truncated ({cause}). Copy or write it again."
        ) from error


def read_parquet(content: bytes, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with library_errors(source, "Parquet"):
        data = pq.ParquetFile(pa.BufferReader(content)).read()
        return Table(source, tuple(data.column_names), tuple(map(from_arrow, data.columns)))


def from_arrow(column: Any) -> Column:
    """A column from an Arrow array, chunked or not."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return VectorColumn(len(column))
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    missing = column.is_null().to_numpy(zero_copy_only=False)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return TextColumn(column.fill_null("").to_numpy(zero_copy_only=False).astype(TEXT))
    # With nulls left in, integers would come as floats, which cannot hold a long identifier.
    if pa.types.is_integer(column.type):
        column = column.fill_null(0)
    elif pa.types.is_boolean(column.type):
        column = column.fill_null(False)
    return from_array(column.to_numpy(zero_copy_only=False), missing)


def read_ecsv(lines: list[str], guessed_encoding: bool, source: str) -> Table:
    from astropy.table import Table as AstropyTable

    with library_errors(source, "ECSV"):
        data = AstropyTable.read(lines, format="ascii.ecsv")
    content = [n for n, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")]
    return from_text(data, np.array(content[1:], dtype=np.int64), guessed_encoding, source)


def from_text(data: Any, lines: Integers, guessed_encoding: bool, source: str) -> Table:
    """What astropy has read from these lines of a text file."""
    table = from_astropy(data, source).with_guessed_encoding(guessed_encoding)
    # Quoted line ends break the match of rows to lines, and rows are then counted instead.
    return replace(table, lines=lines if len(lines) == len(table) else None)


def read_fits(content: bytes, extension: str | None, source: str) -> Table:
    """The table in `extension`, a number or a name; by default the first that has rows."""
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with library_errors(source, "FITS"), fits.open(io.BytesIO(content), lazy_load_hdus=False) as units:
        last = units.fileinfo(len(units) - 1)
        end = last["datLoc"] + last["datSpan"]
        if len(content) < last["datLoc"] + units[-1].size or content[end : end + 8] == b"XTENSION":
            raise DataError(f"{source} is a truncated FITS file. Copy or download it again.")
        tables = {
            index: unit
            for index, unit in enumerate(units)
            if isinstance(unit, fits.BinTableHDU | fits.TableHDU) and not isinstance(unit, fits.CompImageHDU)
        }
        if not tables:
            raise DataError(f"{source} is a FITS file with no table in it. Name a catalogue, not an image.")
        contents = {index: (unit.name, unit.header["NAXIS2"]) for index, unit in tables.items()}
        index, notes = choose_table(contents, extension, source)
        return replace(from_astropy(AstropyTable.read(tables[index]), source), notes=notes)


def choose_table(
    tables: dict[int, tuple[str, int]], extension: str | None, source: str
) -> tuple[int, tuple[str, ...]]:
    """One of a file's tables, each given by its name and number of rows, and a note if that was a guess."""
    labels = {index: f"[{index}] {name}".strip() for index, (name, _) in tables.items()}
    listed = ", ".join(labels.values())
    if extension is not None:
        for index, (name, _) in tables.items():
            if extension.strip().upper() in (str(index), name.upper()):
                return index, ()
        raise DataError(f"{source}: the file has no table [{extension}]. Choose one of {listed}.")
    first, *others = [index for index, (_, rows) in tables.items() if rows] or [min(tables)]
    note = (
        f"{source} holds several tables ({listed}), and {labels[first]} was read. "
        "To choose one, add its number or name in square brackets to the file name."
    )
    return first, (note,) if others else ()
