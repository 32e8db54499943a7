"""Recognise a table by its content and hand it to the reader for its format."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Number

from tauprobe.errors import DataError
from tauprobe.tables import archives, snana, typed
from tauprobe.tables.delimited import read_delimited
from tauprobe.tables.encoding import decode, read_bytes
from tauprobe.tables.joined import JoinedTable
from tauprobe.tables.memory import from_object
from tauprobe.tables.table import Table

_ECSV = re.compile(r"\s*# %ECSV")
_OTHER_TEXT = (
    (r"\s*<(?:!doctype html|html)", "a web page", "Download the raw file instead of the page that shows it."),
    (r"\s*<(?:\?xml|votable)", "XML", "Save the table as a VOTable, FITS, ECSV or CSV."),
    (r"(?:\s*%.*)*+\s*\\(?:begin|documentclass)\b", "LaTeX", "Use the journal's machine-readable table."),
    (r'\s*(?:\[\s*)?\{\s*"', "JSON", "Save the table as CSV or Parquet."),
)


def read_table(source: object) -> Table:
    """Read a catalogue as a study reads it. A file's format is recognised by its content, and not by its name.

    Parameters
    ----------
    source : path, pandas.DataFrame, astropy.table.Table, mapping of columns, or a list of these
        A file may be CSV, TSV, a whitespace table, an SNANA table, ECSV, FITS, Parquet, a journal's machine-readable
        table, IPAC or a VOTable, gzipped or not. `name.fits[2]` or `name.fits[PHOT]` picks one of several tables.
        A list is read as one table.

    Returns
    -------
    Table
        Its `names` are the columns. `numbers(name)` and `text(name)` give one column as an array, and check it.

    Raises
    ------
    DataError
        If the source is not a readable table. The message says where, and what to do.

    Examples
    --------
    >>> table = tauprobe.read_table("catalogue.csv")
    >>> len(table), table.names
    >>> table.numbers("zHD").max()
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fsdecode(source))
    if isinstance(source, list | tuple):
        return _read_list(source)
    return from_object(source)


def _read_list(sources: Sequence[object]) -> Table:
    if not sources:
        raise DataError("The list of files is empty. Name at least one.")
    paths = [os.path.realpath(source) for source in sources if isinstance(source, str | os.PathLike)]
    if repeated := [path for index, path in enumerate(paths) if path in paths[:index]]:
        raise DataError(f"{repeated[0]} is listed twice, so its rows would count twice. List it once.")
    tables = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, list | tuple | Number):
            raise DataError(
                "The data are of type list, and hold numbers or rows. Give a list of files or tables, or a mapping "
                "of names to columns."
            )
        table = read_table(source)
        named = isinstance(source, str | os.PathLike | Table) or len(sources) == 1
        tables.append(table if named else replace(table, source=f"table {number}"))
    return tables[0] if len(tables) == 1 else JoinedTable.of(tables)


def _read_file(source: str) -> Table:
    path, extension = source, None
    if not os.path.lexists(source) and (bracketed := re.fullmatch(r"(.+)\[([^\[\]]+)\]", source)):
        path, extension = bracketed.groups()
    content = read_bytes(path)
    if content.startswith(b"SIMPLE  ="):
        return typed.read_fits(content, extension, source)
    if extension is not None and not re.search(rb"V\0*O\0*T\0*A\0*B\0*L\0*E", content[:20_000]):
        raise DataError(
            f"{path} is not a FITS file or a VOTable, so [{extension}] selects nothing. Remove it."
        )
    if re.match(typed.PARQUET_SIGNATURE, content):
        return typed.read_parquet(content, source)
    decoded = decode(content, source)
    del content
    if not decoded.text or decoded.text.isspace():
        raise DataError(f"{source} is empty. Name a file with a table in it.")
    if archives.is_votable(decoded.text):
        return archives.read_votable(decoded, extension, source)
    lines = decoded.text.split("\n")
    if _ECSV.match(decoded.text):
        return typed.read_ecsv(lines, decoded.guessed, source)
    for pattern, what, fix in _OTHER_TEXT:
        if re.match(pattern, decoded.text, re.IGNORECASE):
            raise DataError(f"{source} is {what}, which tauprobe does not read as a table. {fix}")
    if (header := snana.find_header(lines, source)) is not None:
        return snana.read_snana(decoded, lines, header, source)
    if archives.is_machine_readable(lines):
        return archives.read_machine_readable(lines, decoded.guessed, source)
    if archives.is_ipac(lines):
        return archives.read_ipac(lines, decoded.guessed, source)
    if (described := archives.read_beside_readme(lines, decoded.guessed, path)) is not None:
        return described
    return read_delimited(decoded, lines, source)
