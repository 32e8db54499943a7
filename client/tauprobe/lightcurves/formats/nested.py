"""Parquet files whose rows each hold several points: lists of structs, columns of lists, and brokers' alerts.

A nested column is known by its dotted path, such as `lightcurve.mjd`, or by the last name of that path. A group is
the columns that lie beside one column of times. Alerts have several groups, which are all read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from tauprobe.arrays import Integers, Mask
from tauprobe.errors import DataError
from tauprobe.lightcurves.formats.pieces import parquet_batches, parquet_comments, parquet_file
from tauprobe.lightcurves.headings import HEADINGS, Wanted, bare_name
from tauprobe.lightcurves.store import Origin
from tauprobe.tables import Table
from tauprobe.tables.columns import Column, VectorColumn
from tauprobe.tables.typed import from_arrow

_ALERT_GROUPS = {
    "diaSource": Origin.ALERT,
    "prvDiaSources": Origin.HISTORY,
    "prvDiaForcedSources": Origin.FORCED,
    "candidate": Origin.ALERT,
    "prv_candidates": Origin.HISTORY,
}
_OWN_ROLES = ("mjd", "flux", "flux_error", "mag", "mag_error", "isdiffpos", "upper_limit", "detection_id")
"""Roles whose value each point has for itself."""
_SHARED_ROLES = ("band", "zero_point", "magnitude_system", "photflag")
"""Roles whose value may instead stand once, beside the list of the points that share it."""
_NAMES_LISTED = 30


@dataclass(frozen=True)
class Piece:
    """Some points, and rows that describe their objects."""

    objects: Table
    points: Table
    row: Integers
    """For each point, its row in `objects`."""
    origin: Origin
    anonymous: int = 0
    """How many more points were left out because they belong to no object."""


@dataclass(frozen=True)
class _Leaf:
    """A column of plain values, at any depth."""

    path: tuple[str, ...]
    lists: int
    """The number of lists that enclose its values."""
    is_list: bool
    """Whether the column is itself a list, rather than a member of a struct in one."""
    index: int
    """Its place among the columns that Parquet stores."""

    @property
    def dotted(self) -> str:
        return ".".join(self.path)

    def is_named(self, name: str) -> bool:
        return name.casefold() in (self.path[-1].casefold(), self.dotted.casefold())


@dataclass(frozen=True)
class _Group:
    roles: dict[str, tuple[str, _Leaf]]
    """For each role, the name by which its column was found, and the column."""

    @property
    def time(self) -> _Leaf:
        return self.roles["mjd"][1]

    @property
    def name(self) -> str:
        return ".".join(self.time.path[:-1]) or f"the columns beside {self.time.dotted}"

    @property
    def is_flat(self) -> bool:
        return len(self.time.path) == 1 and not self.time.lists

    @property
    def missing(self) -> list[str]:
        """The roles that every point needs and that the group lacks."""
        options = (["band", "flux", "flux_error"], ["band", "mag", "mag_error"])
        return min(([role for role in roles if role not in self.roles] for roles in options), key=len)


@dataclass(frozen=True, eq=False)
class _Unnested(Table):
    """A table whose messages give the row of the file from which each entry came."""

    file_rows: Integers = field(default_factory=lambda: np.zeros(0, np.intp), repr=False)

    def where(self, row: int) -> str:
        return f"row {self.file_rows[self._rows()[row]] + 1}"


class NestedFile:
    """Finds the points and the objects among the columns of a Parquet file, and reads them."""

    def __init__(self, stream: BinaryIO, source: str, wanted: Wanted) -> None:
        self._file, self._source, self._wanted = parquet_file(stream, source), source, wanted
        self._leaves = _leaves(self._file.schema_arrow)
        times = (leaf for leaf in self._leaves if any(map(leaf.is_named, self._names("mjd"))))
        found = {(leaf.path[:-1], leaf.lists): self._group(leaf) for leaf in times}
        self._groups = self._chosen(list(found.values()))
        self.left_out = [
            group.name for group in found.values() if group not in self._groups and group.time.lists
        ]
        """The names of other lists with times, which are not read."""

    @property
    def names(self) -> list[str]:
        """The names of the groups that are read. There are none if the file is a plain table."""
        return [group.name for group in self._groups]

    @property
    def alert_schema(self) -> str | None:
        """A text that is the same for files of one survey's alerts, or None if the file holds no alerts."""
        alerts = self._groups and self._groups[0].name in _ALERT_GROUPS
        return self._groups[0].roles["band"][0] if alerts else None

    def pieces(self) -> Iterator[Piece]:
        """For each batch of rows, one piece from each group."""
        described, comments = self._object_columns(), parquet_comments(self._file)
        has_id = any(name.casefold() in map(str.casefold, self._names("id")) for name in described)
        columns = [self._point_columns(group, has_id) for group in self._groups]
        needed = {leaf.index for named in (described, *columns) for leaf in named.values()}
        paths = [self._file.schema.column(index).path for index in sorted(needed)]
        start = 0
        for batch in parquet_batches(self._file, self._source, paths, self._points_in_a_row()):
            rows = np.arange(start, start := start + len(batch))
            objects = self._objects(batch, described, rows, comments)
            named = self._with_object(objects)
            for group, leaves in zip(self._groups, columns, strict=True):
                points, row = self._points(batch, group, leaves, rows, comments)
                origin = _ALERT_GROUPS.get(group.name, Origin.ALERT if self.alert_schema else Origin.TABLE)
                if has_id or "id" not in group.roles:
                    kept, place = named[row], np.cumsum(named) - 1
                    anonymous = int(np.sum(~kept))
                    yield Piece(objects.take(named), points.take(kept), place[row[kept]], origin, anonymous)
                else:
                    yield Piece(points, points, np.arange(len(points)), origin)

    def _names(self, role: str) -> Sequence[str]:
        """The study's name for a role if the file has it, and otherwise the usual ones."""
        named = self._wanted.roles.get(role)
        return [named] if named and any(leaf.is_named(named) for leaf in self._leaves) else HEADINGS[role]

    def _group(self, time: _Leaf) -> _Group:
        """The columns that describe the same points as a column of times."""
        parent = time.path[:-1]
        beside = [leaf for leaf in self._leaves if leaf.path[:-1] == parent and leaf.lists == time.lists]
        above = [
            leaf
            for leaf in sorted(self._leaves, key=lambda leaf: -len(leaf.path))
            if not leaf.is_list and leaf.path[:-1] == parent[: len(leaf.path) - 1]
        ]
        roles = {}
        for role in (*_OWN_ROLES, *_SHARED_ROLES, "id", "redshift"):
            names, further = self._names(role), above if role in _SHARED_ROLES else []
            if found := _first(beside, names) or _first(further, names):
                roles[role] = found
        return _Group(roles)

    def _chosen(self, groups: Sequence[_Group]) -> list[_Group]:
        """The groups to read: all those of an alert, or the only one with light curves, or none in a plain table."""
        complete = [group for group in groups if not group.missing]
        flat = [group for group in complete if group.is_flat]
        if alerts := [group for group in complete if group.name in _ALERT_GROUPS]:
            return alerts + flat  # The alert's own detection may have been moved to the top level.
        if flat:
            # Beside other light curves the top level is read as a group, so that those are reported as left out.
            return flat if len(complete) > 1 else []
        if len(complete) > 1:
            raise DataError(
                f"{self._source} has light curves in each of {', '.join(group.name for group in complete)}. Choose "
                f'one under [lightcurves], as in columns = {{ mjd = "{complete[0].time.dotted}" }}'
            )
        best = min(groups, key=lambda group: (len(group.missing), not group.is_flat), default=None)
        lists = [leaf.dotted for leaf in self._leaves if leaf.lists]
        if complete or not lists or (best and best.is_flat):
            return complete
        role, place = (best.missing[0], f" beside {best.time.dotted}") if best else ("mjd", "")
        raise DataError(
            f"{self._source} has no column for {role}{place}: none of {', '.join(self._names(role))}. Name it under "
            f'[lightcurves], as in columns = {{ {role} = "..." }}. Its nested columns are '
            + ", ".join(lists[:_NAMES_LISTED])
            + ", ..." * (len(lists) > _NAMES_LISTED)
        )

    def _object_columns(self) -> dict[str, _Leaf]:
        """The columns with one value in each row that the study may need, by the names that it would use."""
        single = sorted((leaf for leaf in self._leaves if not leaf.lists), key=lambda leaf: len(leaf.path))
        top = [leaf for leaf in single if len(leaf.path) == 1]
        columns = {leaf.dotted: leaf for leaf in top if leaf.dotted.casefold() in self._wanted.names}
        asked = (self._wanted.roles.get(role, "") for role in ("id", "redshift"))
        # The source's own copy of the identifier comes first: pandas turns the one in diaObject into a float.
        own = [leaf for leaf in single if any(leaf.path[:-1] == g.time.path[:-1] for g in self._groups)]
        searches = [[name] for name in (*asked, *self._wanted.others)]
        for names in (*searches, self._names("id")):
            if not _first(top, names) and (found := _first(own, names) or _first(single, names)):
                columns[found[0]] = found[1]
        return columns

    def _point_columns(self, group: _Group, has_id: bool) -> dict[str, _Leaf]:
        of_objects = ("id", "redshift") if has_id else ()
        return dict(found for role, found in group.roles.items() if role not in of_objects)

    def _points_in_a_row(self) -> float:
        metadata = self._file.metadata
        blocks = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        points = sum(block.column(group.time.index).num_values for block in blocks for group in self._groups)
        return max(points / max(metadata.num_rows, 1), 1.0)

    def _objects(
        self, batch: Any, leaves: dict[str, _Leaf], rows: Integers, comments: tuple[str, ...]
    ) -> Table:
        # The unread columns are listed, for the message about a column that is not found.
        unread = (name for name in self._file.schema_arrow.names if name.casefold() not in self._wanted.names)
        columns: dict[str, Column] = dict.fromkeys(unread, VectorColumn(len(rows)))
        columns |= {name: from_arrow(_values(batch, leaf)[0]) for name, leaf in leaves.items()}
        stored = tuple(columns.values()) or (VectorColumn(len(rows)),)
        return _Unnested(self._source, tuple(columns), stored, comments=comments, file_rows=rows)

    def _with_object(self, objects: Table) -> Mask:
        """Which rows belong to an object. Rubin's alerts of asteroids have a diaObjectId that is 0 or null."""
        column = next(filter(None, map(objects.find, self._names("id"))), None)
        if self.alert_schema is None or column is None or bare_name(column) != "diaobjectid":
            return np.ones(len(objects), bool)
        return ~np.isin(objects.text(column), ("", "0"))

    def _points(
        self, batch: Any, group: _Group, leaves: dict[str, _Leaf], rows: Integers, comments: tuple[str, ...]
    ) -> tuple[Table, Integers]:
        """A group's points in a batch, and for each point its row in the batch."""
        times, lengths = _values(batch, group.time)
        columns = {}
        for name, leaf in leaves.items():
            values, own_lengths = _values(batch, leaf)
            for depth, (ours, theirs) in enumerate(zip(own_lengths, lengths, strict=False)):
                if (differs := ours != theirs).any():
                    first = int(differs.argmax())
                    raise DataError(
                        f"{self._source}, row {rows[_parents(len(rows), lengths[:depth])[first]] + 1}: "
                        f"{leaf.dotted} has {ours[first]} values but {group.time.dotted} has {theirs[first]}, so "
                        "they cannot be paired. Give each point an entry in both, null where it has no value"
                    )
            shared = lengths[len(own_lengths) :]
            columns[name] = from_arrow(values.take(_parents(len(values), shared)) if shared else values)
        row = _parents(len(rows), lengths)
        table = _Unnested(
            f"{self._source}, {group.name}" if len(self._groups) > 1 else self._source,
            tuple(columns),
            tuple(columns.values()),
            comments=comments,
            file_rows=rows[row],
        )
        # A struct that is null holds no point.
        present = np.ones(len(row), bool) if lengths else np.array(times.is_valid(), bool)
        return table.take(present), row[present]


def _first(leaves: Sequence[_Leaf], names: Sequence[str]) -> tuple[str, _Leaf] | None:
    """The first of the names that one of the columns has, as the file spells it, and that column."""
    found = ((name, leaf) for name in names for leaf in leaves if leaf.is_named(name))
    return next(((leaf.dotted[-len(name) :], leaf) for name, leaf in found), None)


def _leaves(schema: Any) -> list[_Leaf]:
    """All the columns of plain values, in the order in which Parquet stores them."""
    import pyarrow as pa

    leaves: list[_Leaf] = []

    def add(kind: Any, path: tuple[str, ...], lists: int, is_list: bool) -> None:
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_struct(kind):
            for member in kind:
                add(member.type, (*path, member.name), lists, False)
        elif pa.types.is_nested(kind):
            add(kind.field(0).type, path, lists + 1, True)
        else:
            leaves.append(_Leaf(path, lists, is_list, len(leaves)))

    for column in schema:
        add(column.type, (column.name,), 0, False)
    return leaves


def _values(batch: Any, leaf: _Leaf) -> tuple[Any, list[Integers]]:
    """A column's values end to end, and the lengths of the lists that enclose them, outermost first."""
    import pyarrow as pa
    import pyarrow.compute as pc

    values, members, lengths = batch[leaf.path[0]], iter(leaf.path[1:]), []
    while pa.types.is_nested((values := getattr(values, "storage", values)).type):
        if pa.types.is_struct(values.type):
            values = pc.struct_field(values, values.type.get_field_index(next(members)))
        else:
            lengths.append(pc.list_value_length(values).fill_null(0).to_numpy())
            values = pc.list_flatten(values)
    return values, lengths


def _parents(count: int, lengths: Sequence[Integers]) -> Integers:
    """For each value in nested lists of these lengths, which of the `count` outermost lists holds it."""
    parents: Integers = np.arange(count)
    for each in lengths:
        parents = np.repeat(parents, each)
    return parents
