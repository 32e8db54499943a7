"""A table of any size, as a series of tables that each fit in memory.

The `comments` of each piece are the lines of the file's header, or its FITS cards or Parquet metadata.
"""

import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Generator, Iterator, Set
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from tauprobe.errors import DataError
from tauprobe.tables import Table, read_table
from tauprobe.tables.columns import Column, TextColumn, VectorColumn, from_array
from tauprobe.tables.typed import PARQUET_SIGNATURE, from_arrow, library_errors

_BINARY_BYTES, _TEXT_BYTES, _PARQUET_ROWS = 1 << 25, 1 << 23, 1 << 19
_FITS_BLOCK = 2880
_GZIP = b"\x1f\x8b"


def read_pieces(path: Path, wanted: Set[str]) -> Generator[Table, None, None]:
    """A file as one or more tables. Only the columns whose lower-case names are `wanted` are sure to be usable."""
    if path.is_file():
        with opened(path) as stream:
            start = stream.read(16)
            stream.seek(0)
            pieces: Iterator[Table] = iter(())
            if start.startswith(b"SIMPLE  ="):
                pieces = _fits(stream, str(path), wanted)
            elif is_parquet(start):
                pieces = _parquet(stream, str(path), wanted)
            elif b"\0" not in start and not start.startswith(_GZIP):
                pieces = _text(stream, path)
            if (first := next(pieces, None)) is not None:
                yield first
                del first
                yield from pieces
                return
    # The rarer forms, such as UTF-16, are read whole. This also explains a file that is no table.
    yield read_table(path)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A file's content as a stream, unpacked if it is gzipped."""
    try:
        with path.open("rb") as raw:
            packed = raw.peek(2).startswith(_GZIP)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if packed else raw
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} cannot be read ({error}). Check its rights, or copy it again") from None


def _part(source: str, start: int) -> str:
    return f"{source}, counting from row {start + 1:,}" if start else source


def _fits(stream: BinaryIO, source: str, wanted: Set[str]) -> Iterator[Table]:
    """The pieces of the first table that has rows, or none if it is in ASCII or has arrays of variable length."""
    from astropy.io import fits

    cards: list[str] = []
    with library_errors(source, "FITS"):
        while True:
            try:
                header = fits.Header.fromfile(stream)
            except EOFError:
                return
            cards += [f"{key}: {value}" for key, value in header.items()]
            axes = [header[f"NAXIS{k + 1}"] for k in range(header["NAXIS"])]
            if header.get("XTENSION") == "TABLE" or header.get("PCOUNT"):
                return
            if header.get("XTENSION") == "BINTABLE" and all(axes):
                break
            size = abs(header["BITPIX"]) // 8 * int(np.prod(axes)) if axes else 0
            stream.seek(size + -size % _FITS_BLOCK, io.SEEK_CUR)
    width, rows = axes
    step = max(_BINARY_BYTES // width, 1)
    for start in range(0, rows, step):
        header["NAXIS2"] = count = min(step, rows - start)
        with library_errors(source, "FITS"):
            if len(data := stream.read(count * width)) < count * width:
                raise EOFError("it ends within the table")
            padding = bytes(-len(data) % _FITS_BLOCK)
            unit = fits.BinTableHDU.fromstring(b"".join([header.tostring().encode(), data, padding]))
            names = tuple(unit.columns.names)
            columns = [
                _fits_column(unit, n) if n.casefold() in wanted else VectorColumn(count) for n in names
            ]
        yield Table(_part(source, start), names, tuple(columns), comments=tuple(cards))


def _fits_column(unit: Any, name: str) -> Column:
    stored = unit.data.view(np.ndarray)[name]
    if stored.dtype.kind == "S" and stored.ndim == 1:
        return TextColumn(stored.astype(np.dtypes.StringDType()))
    null = unit.columns[name].null
    return from_array(unit.data[name], stored == null if null is not None and stored.ndim == 1 else None)


def is_parquet(opening: bytes) -> bool:
    return re.match(PARQUET_SIGNATURE, opening) is not None


def parquet_file(stream: BinaryIO, source: str) -> Any:
    import pyarrow.parquet as pq

    with library_errors(source, "Parquet"):
        return pq.ParquetFile(stream, buffer_size=_TEXT_BYTES, pre_buffer=False)


def parquet_comments(file: Any) -> tuple[str, ...]:
    metadata = file.schema_arrow.metadata or {}
    return tuple((key + b": " + value).decode("utf-8", "replace") for key, value in metadata.items())


def parquet_batches(file: Any, source: str, columns: list[str], points_in_a_row: float = 1) -> Iterator[Any]:
    """Some columns of a Parquet file, as Arrow record batches that each hold a bounded number of points."""
    size = max(int(_PARQUET_ROWS / points_in_a_row), 1)
    # Arrow cannot read lists of categories in a batch that spans two row groups.
    categories = "dictionary<" in str(file.schema_arrow.types)
    spans = [[group] for group in range(file.num_row_groups)] if categories else [None]
    batches = (batch for span in spans for batch in file.iter_batches(size, span, columns, use_threads=False))
    while True:
        with library_errors(source, "Parquet"):
            if (batch := next(batches, None)) is None:
                return
        yield batch


def _parquet(stream: BinaryIO, source: str, wanted: Set[str]) -> Iterator[Table]:
    file, start = parquet_file(stream, source), 0
    names, comments = file.schema_arrow.names, parquet_comments(file)
    used = [name for name in names if name.casefold() in wanted] or names[:1]
    for batch in parquet_batches(file, source, used):
        with library_errors(source, "Parquet"):
            columns = tuple(
                from_arrow(batch[name]) if name in used else VectorColumn(len(batch)) for name in names
            )
        yield Table(_part(source, start), tuple(names), columns, comments=comments)
        start += len(batch)


def _text(stream: BinaryIO, path: Path) -> Iterator[Table]:
    """Each piece is read as a file of its own, under a copy of the header."""
    header, skipped = b"", 0
    while block := _whole_lines(stream):
        try:
            table = _read_text(header + block, path, skipped)
        except DataError:
            if header:
                raise
            return  # It may be a form that cannot be cut, such as XML.
        if not header:
            if table.lines is None or not len(table):
                return
            lines = block.splitlines(keepends=True)[: table.lines[0] - 1]
            header, skipped = b"".join(lines), -len(lines)
            comments = tuple(line.decode("latin-1").strip() for line in lines)
        yield replace(table, comments=comments)
        skipped += block.count(b"\n")


def _whole_lines(stream: BinaryIO) -> bytes:
    return stream.read(_TEXT_BYTES) + stream.readline()


def _read_text(content: bytes, path: Path, skipped: int) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(content)

        def located(message: str) -> str:
            shifted = re.sub(r"(?<=\bline )\d+", lambda line: str(int(line[0]) + skipped), message)
            return shifted.replace(str(copy), str(path))

        try:
            table = read_table(copy)
        except DataError as error:
            raise DataError(located(str(error))) from None
    lines = None if table.lines is None else table.lines + skipped
    return replace(table, source=str(path), lines=lines, notes=tuple(map(located, table.notes)))
