"""Recognise a table by its content and hand it to the reader for its format."""

import os
import re

from tauprobe.errors import DataError
from tauprobe.tables import snana, typed
from tauprobe.tables.delimited import read_delimited
from tauprobe.tables.encoding import decode, read_bytes
from tauprobe.tables.memory import from_object
from tauprobe.tables.table import Table

_ECSV = re.compile(r"\s*# %ECSV")
_OTHER_TEXT = (
    (r"\s*<(?:!doctype html|html)", "a web page", "Download the raw file instead of the page that shows it."),
    (r"\s*<(?:\?xml|votable)", "XML", "Save the table as FITS, ECSV or CSV."),
    (r'\s*(?:\[\s*)?\{\s*"', "JSON", "Save the table as CSV or Parquet."),
)


def read_table(source: object) -> Table:
    """Read a catalogue: a path, a pandas DataFrame, an astropy Table or a mapping of columns.

    A file may be CSV, TSV, a whitespace table, an SNANA table, ECSV, FITS or Parquet, gzipped or not,
    under any name. `name.fits[2]` or `name.fits[PHOT]` picks one of several FITS tables.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fsdecode(source))
    return from_object(source)


def _read_file(source: str) -> Table:
    path, extension = source, None
    if not os.path.lexists(source) and (bracketed := re.fullmatch(r"(.+)\[([^\[\]]+)\]", source)):
        path, extension = bracketed.groups()
    content = read_bytes(path)
    if content.startswith(b"SIMPLE  ="):
        return typed.read_fits(content, extension, source)
    if extension is not None:
        raise DataError(f"{path} is not a FITS file, so [{extension}] selects nothing. Remove it.")
    # PAR1 could also be the name of a first column, but no name goes on with a control character.
    if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", content):
        return typed.read_parquet(content, source)
    decoded = decode(content, source)
    del content
    if not decoded.text or decoded.text.isspace():
        raise DataError(f"{source} is empty. Name a file with a table in it.")
    lines = decoded.text.split("\n")
    if _ECSV.match(decoded.text):
        return typed.read_ecsv(lines, decoded.guessed, source)
    for pattern, what, fix in _OTHER_TEXT:
        if re.match(pattern, decoded.text, re.IGNORECASE):
            raise DataError(f"{source} is {what}, which tauprobe does not read as a table. {fix}")
    if (header := snana.find_header(lines, source)) is not None:
        return snana.read_snana(decoded, lines, header, source)
    return read_delimited(decoded, lines, source)
