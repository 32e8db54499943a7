"""A user's table, from one file or several, under a model's column names."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import DataError
from tauprobe.inputs.column_names import IDENTIFIER, ColumnNames
from tauprobe.messages import Note
from tauprobe.models import protocols
from tauprobe.tables import Table, read_table
from tauprobe.tables.joined import list_of_sources
from tauprobe.tables.table import Kind, Part

FILE = "file"
"""A column of text that every table has, unless it has its own: each row's file, as the study names it."""

_ROWS_LISTED = 8


class TableSource:
    """What `Model.read` is given. `key` is the study's table that names the file, or the list of files.

    Each file may have its own name for a column. Where a file lacks one that another has, its entries are missing.
    """

    def __init__(
        self,
        loaded: LoadedStudy,
        key: str,
        file: Any,
        columns: dict[str, str],
        generated: bool = False,
        simulated: bool = False,
    ) -> None:
        self._key, self.generated, self.simulated = key, generated, simulated
        self._kinds = protocols.column_roles(loaded.model).kinds
        ColumnNames.check(loaded.model, key, columns)
        files = list(file) if isinstance(file, list | tuple) else [file]
        self.table = read_table([loaded.path(one) if _is_path(one) else one for one in files])
        tables = [part.table for part in self.table.parts]
        self.file_names = tuple(
            os.fspath(one) if _is_path(one) else table.source
            for one, table in zip(files, tables, strict=True)
        )
        self.name = list_of_sources(self.file_names)
        self.notes = list(self.table.notes)
        self._names = ColumnNames.of(loaded.model, columns, tables)
        for names, table in zip(self._names, tables, strict=True):
            for name, written in columns.items():
                if (found := names.find(name)) and not table.find(written):
                    self.note(
                        Note(
                            f"{table.source} has no column {written!r}, so its {name} is read from {found!r}."
                        )
                    )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def label(self) -> str:
        """The files that these rows come from, for a message."""
        return list_of_sources([part.table.source for part in self._parts()])

    @property
    def files(self) -> Integers:
        """Each row's place in `file_names`."""
        return np.repeat(np.arange(len(self.file_names)), [len(part.rows) for part in self.table.parts])

    def keep(self, rows: Mask) -> None:
        self.table = self.table.take(rows)

    def subset(self, rows: Mask) -> Self:
        """Some of the rows. Notes on them are added to this table's."""
        chosen = copy.copy(self)
        chosen.keep(rows)
        return chosen

    def detached(self) -> Self:
        """A copy whose rows and notes can change without changing this table's."""
        other = copy.copy(self)
        other.notes = list(self.notes)
        return other

    def by_file(self) -> Iterator[Self]:
        """The rows of each file in turn, which is their order in the table."""
        files = self.files
        return (self.subset(files == part.file) for part in self._parts())

    def has(self, name: str) -> bool:
        """Whether any of these rows' files has the column, or the study says that it does."""
        return any(self._names[part.file].has(name) for part in self._parts())

    def written(self, name: str) -> str:
        """The file's name for a column; of several files, the first's that has it."""
        return next(filter(None, (self._names[part.file].find(name) for part in self._parts())), name)

    def own(self, name: str) -> str:
        """The model's name for a column, if it has one."""
        return next(filter(None, (names.own(name) for names in self._names)), name)

    def require(self, names: Sequence[str]) -> None:
        """Refuse a file that lacks any of these columns, and name them all."""
        for file, _, table in self._parts():
            self._names[file].require(names, table, self._key)

    def numbers(self, name: str, allow_missing: bool = False) -> Floats:
        """`name` is the model's, or else the file's."""
        kind: Kind = self._kinds.get(self.own(name), "value")

        def read(table: Table, written: str) -> Floats:
            values = table.numbers(written, kind, allow_missing=True)
            if allow_missing or not np.isnan(values).any():
                return values
            try:
                return table.numbers(written, kind)
            except DataError as error:
                if self._key != "data" or np.isnan(values).all():
                    raise
                raise DataError(f"{error} {self.leave_out(written)}") from None

        if not allow_missing:
            self.require([name])
        return self._stack(name, read, np.nan)

    def text(self, name: str) -> NDArray[np.str_]:
        if name == FILE and not any(names.has(name) for names in self._names):
            return np.array(self.file_names)[self.files]
        return self._stack(name, Table.text, "")

    def present(self, name: str) -> Mask:
        return self._stack(name, Table.present, False)

    def identifiers(self) -> NDArray[np.str_] | None:
        """As written, and empty for the rows of a file that has none. They need not be unique."""
        return self.text(IDENTIFIER) if self.has(IDENTIFIER) else None

    def leave_out(self, name: str) -> str:
        """Advice on rows that have no value in a column."""
        return (
            f"To leave such rows out, add to [data]: keep = {{ {self.written(name)} = {{ present = true }} }}"
        )

    def places(self, rows: Mask) -> str:
        """The first few of these rows: "a.csv, sn1 at line 3, sn7 at line 9"."""
        chosen, shown = np.flatnonzero(rows), []
        first = self.subset(np.isin(np.arange(len(self)), chosen[:_ROWS_LISTED]))
        for part in first.by_file():
            table = part._parts()[0].table
            try:
                names = part.identifiers()
            except DataError:
                names = None
            labels = (
                [""] * len(table) if names is None else [name and f"{name} at " for name in names.tolist()]
            )
            shown.append(
                f"{table.source}, " + ", ".join(one + table.where(k) for k, one in enumerate(labels))
            )
        more = f" and {len(chosen) - _ROWS_LISTED:,} more" if len(chosen) > _ROWS_LISTED else ""
        return "; ".join(shown) + more

    def refuse(self, rows: Mask, cause: str) -> None:
        if rows.any():
            raise DataError(f"{self.places(rows)}: {cause}")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_empty_files(self) -> None:
        for part in self.table.parts:
            if not len(part.rows):
                self.note(f"{part.table.source} has no rows.")

    def _parts(self) -> tuple[Part, ...]:
        """Those that have rows left, or else the first."""
        parts = self.table.parts
        return tuple(part for part in parts if len(part.rows)) or parts[:1]

    def _stack(self, name: str, read: Callable[[Table, str], NDArray[Any]], absent: Any) -> NDArray[Any]:
        if not any(names.find(name) for names in self._names):
            self.require([name])
        pieces = [
            read(table, written) if (written := self._names[file].find(name)) else np.full(len(table), absent)
            for file, _, table in self._parts()
        ]
        return np.concatenate(pieces)


def _is_path(file: object) -> bool:
    return isinstance(file, str | os.PathLike)
