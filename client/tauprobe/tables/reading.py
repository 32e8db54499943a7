"""Recognise a table by its content and hand it to the reader for its format."""

import os
from typing import Any

from tauprobe.errors import DataError
from tauprobe.tables import snana
from tauprobe.tables.encoding import decode, read_bytes
from tauprobe.tables.memory import from_object
from tauprobe.tables.table import Table


def read_table(source: str | os.PathLike[str] | Any) -> Table:
    if not isinstance(source, str | os.PathLike):
        return from_object(source)
    decoded = decode(read_bytes(source), str(source))
    lines = decoded.text.split("\n")
    if (header := snana.find_header(lines)) is not None:
        return snana.read_snana(decoded, lines, header, str(source))
    import csv

    from tauprobe.tables.columns import TextColumn
    from tauprobe.tables.rows import gather

    rows = [(n, row) for n, row in enumerate(csv.reader(lines), 1) if row and not row[0].startswith("#")]
    if not rows:
        raise DataError(f"{source} is empty.")
    cells, numbers = gather(rows[1:], len(rows[0][1]))
    columns = tuple(TextColumn(column, guarded=True) for column in cells.T)
    return Table(str(source), tuple(rows[0][1]), columns, numbers)
