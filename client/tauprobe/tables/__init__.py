"""Reading and writing users' files."""

from tauprobe.tables.encoding import read_text
from tauprobe.tables.reading import read_table
from tauprobe.tables.table import Table
from tauprobe.tables.writing import write_csv

__all__ = ["Table", "read_table", "read_text", "write_csv"]
