"""Numbers the objects of one dataset and gathers their points, whichever form its files have."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, join
from tauprobe.errors import DataError
from tauprobe.lightcurves.formats import snana
from tauprobe.lightcurves.formats.datasets import Dataset
from tauprobe.lightcurves.formats.ignored import TOLERANCE, IgnoredEpochs
from tauprobe.lightcurves.formats.nested import NestedFile
from tauprobe.lightcurves.formats.pieces import opened, read_pieces
from tauprobe.lightcurves.headings import Wanted, dates, find_column
from tauprobe.lightcurves.matching import Identities
from tauprobe.lightcurves.points import PointReader
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.store import Buckets, Points, photometry
from tauprobe.messages import Note
from tauprobe.tables import Table

PEAK = "peak of the light curve"
"""The name of the time of peak among the columns that describe the objects."""


@dataclass(frozen=True)
class Request:
    """What a study needs of the files."""

    every_band: bool = False
    """Whether to keep all the bands that the files have, in place of the section's `bands`."""
    simulated: bool = False
    ids: NDArray[np.str_] | None = None
    """The identifiers of the objects to read, sorted. None stands for all."""
    columns: tuple[str, ...] = ()
    """Further columns to read, which have one value for each object."""

    def wanted(self, section: LightcurvesSection) -> Wanted:
        roles = {str(role): name for role, name in section.columns.items()}
        return Wanted(roles, (*self.columns, *snana.POINTERS, *filter(None, [section.peak])))


class DatasetReader:
    """Reads a dataset once. The public attributes are complete when `read` has been exhausted."""

    def __init__(self, dataset: Dataset, section: LightcurvesSection, request: Request) -> None:
        self.paths, self.source = dataset.paths, listed(dataset.paths)
        self._form, self._section, self._request = dataset.form, section, request
        self._wanted = request.wanted(section)
        self._numbers: dict[tuple[str, float], int] = {}
        """The number of each object, by its identifier and redshift."""
        self._ignored = IgnoredEpochs(self.paths) if dataset.form == "snana text" else None
        self._with_ignored: dict[int, str] = {}
        """The identifiers of the objects that have epochs to ignore, by their numbers."""
        self.points = PointReader(self.source, section, request.every_band, request.simulated)
        self.objects = 0
        self.objects_in_file: list[tuple[Path, int]] = []
        self.identities: list[Identities] = []
        self.columns: list[Columns] = []
        self.brightest: list[Floats] = []
        self.letters: list[str] = []
        """For each name in `points.band_names`, the letter of its band, or ""."""
        self.notes: list[str] = []

    @property
    def is_snana(self) -> bool:
        """Whether the files are in one of SNANA's own formats for photometry."""
        return self._ignored is not None

    def read(self) -> Iterator[tuple[Points, Integers]]:
        """The points of consecutive objects, in order of object and time, and how many each object has."""
        buckets, usable = Buckets(), 0
        forms = {"table": self._table, "nested": self._nested, "snana text": self._text}
        for path in self.paths:
            before = self.objects
            self.points.zero_points.start_file()
            for points in forms[self._form](path):
                buckets.add(points)
                usable += len(points)
            self.objects_in_file.append((path, self.objects - before))
        if not self.objects:
            return
        self.letters = self.points.band_names.letters(self._section, self._request.every_band)
        if not usable:
            flags = self._section.photflag_reject or self._section.photflag_require
            advice = "Check its columns" + ", and the cut on PHOTFLAG" * bool(flags)
            raise DataError(f"{self.source} has no point with a flux and a positive error. {advice}")
        codes = np.array([ord(letter or "\0") for letter in self.letters], np.uint8)
        for points, count in buckets.sorted(self.objects, codes):
            self.brightest.append(photometry(points, count).brightest_detection())
            yield points, count
        self.points.dropped["repeat another point of their object"] += buckets.repeats
        self.notes += self._last_notes(buckets.simultaneous)

    def _table(self, path: Path) -> Iterator[Points]:
        """The points of a table with a row for each, or of an SNANA HEAD file."""
        with closing(read_pieces(path, self._wanted.names)) as pieces:
            first = next(pieces)
            tables = map(self._noted, chain([first], pieces))
            if first.find(snana.POINTERS[0]) is not None:
                yield from self._head_and_phot(path, tables)
            elif "PHOT" in path.name.upper() and not (
                find_column(first, "id") or self.points.named(first, "id")
            ):
                raise DataError(f"{path} has points but no objects. For SNANA's files, name the HEAD one")
            else:
                yield from (self.points.read(table, self._number_objects(table)) for table in tables)

    def _nested(self, path: Path) -> Iterator[Points]:
        with opened(path) as stream:
            file = NestedFile(stream, str(path), self._wanted)
            for piece in file.pieces():
                self.points.dropped["belong to no diaObject, as those of asteroids do"] += piece.anonymous
                owner = self._number_objects(self._noted(piece.objects))[piece.row]
                yield self.points.read(piece.points, owner, piece.origin)
        if file.left_out:
            self.notes.append(
                f"The points of {self.source} were read from {', '.join(file.names)}, and not from "
                f"{', '.join(file.left_out)}. The path of a column of times in lightcurves.columns chooses others."
            )

    def _text(self, path: Path) -> Iterator[Points]:
        file = snana.TextLightcurve(path)
        if self._add_wanted(file.header()).any():
            table = self._noted(file.points())
            yield self._without_ignored(table, np.full(len(table), self.objects - 1))

    def _head_and_phot(self, head: Path, tables: Iterator[Table]) -> Iterator[Points]:
        phot, self._ignored = snana.phot_file(head), IgnoredEpochs([head])
        rows = (table.take(self._add_wanted(table)) for table in tables)
        pointers = join(
            [{name: part.numbers(name).astype(np.intp) for name in snana.POINTERS} for part in rows]
        )
        time_column = partial(self.points.column, role="mjd")
        with closing(read_pieces(phot, self._wanted.names)) as pieces:
            for table, owner in snana.with_owners(
                map(self._noted, pieces), pointers, time_column, (head, phot)
            ):
                yield self._without_ignored(table, owner)

    def _noted(self, table: Table) -> Table:
        """The same table, once its header and its notes have been taken in."""
        self.points.read_header(table.comments, table.source)
        self.notes += table.notes
        return table

    def _identify(self, table: Table) -> tuple[Identities, Mask]:
        """The identities of a table's rows, and which of the rows are of wanted objects."""
        found = Identities.of(table, self.points.column(table, "id"), self.points.named(table, "redshift"))
        if (sought := self._request.ids) is None:
            return found, np.ones(len(table), bool)
        return found, sought[sought.searchsorted(found.ids).clip(max=len(sought) - 1)] == found.ids

    def _add_wanted(self, table: Table) -> Mask:
        """Adds the wanted objects of a table that has one row for each object, and returns which rows they are."""
        found, wanted = self._identify(table)
        self._add_objects(table.take(wanted), found.take(wanted))
        return wanted

    def _number_objects(self, table: Table) -> Integers:
        """The number of each row's object, or −1 if it is not wanted. Objects not seen before are added.

        An object is an identifier and a redshift, and its rows may be anywhere in the dataset.
        """
        found, wanted = self._identify(table)
        if (blank := found.ids == "").any():
            raise DataError(
                f"{table.source}, {table.where(int(blank.argmax()))}: column "
                f"{self.points.column(table, 'id')!r} is empty. Name the object of every point"
            )
        table, found = table.take(wanted), found.take(wanted)
        redshift = np.nan_to_num(np.fmax.reduce(found.redshifts, axis=1))
        # A complex number sorts as the pair of its parts.
        pairs = np.unique(found.ids, return_inverse=True)[1] + 1j * redshift
        _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
        keys = zip(found.ids[first].tolist(), redshift[first].tolist(), strict=True)
        number = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], np.intp)
        new = first[number >= self.objects]
        self._add_objects(table.take(new), found.take(new))
        owner = np.full(len(wanted), -1)
        owner[wanted] = number[which]
        return owner

    def _add_objects(self, table: Table, identities: Identities) -> None:
        """Each row of `table` is a new object."""
        names = {name: table.find(name) for name in self._request.columns}
        names[PEAK] = table.find(self._section.peak) if self._section.peak else find_column(table, "peak")
        absent = np.full(len(table), np.nan)
        self.columns.append(
            {key: table.numbers(name, allow_missing=True) if name else absent for key, name in names.items()}
        )
        self.identities.append(identities)
        if (ignored := self._ignored) is not None:
            numbered = enumerate(identities.ids.tolist(), self.objects)
            self._with_ignored |= {number: name for number, name in numbered if name in ignored}
        self.objects += len(table)

    def _without_ignored(self, table: Table, owner: Integers) -> Points:
        """The points of a table of SNANA's photometry, less those that its .IGNORE file rejects."""
        ignored, dropped = self._ignored, np.zeros(len(table), bool)
        assert ignored is not None
        rows = np.flatnonzero(np.isin(owner, list(self._with_ignored)))
        mjd = dates(table.take(rows), self.points.column(table, "mjd"))
        filters, their_owner = table.take(rows).text(self.points.column(table, "band")), owner[rows]
        for number in np.unique(their_owner).tolist():
            own = their_owner == number
            dropped[rows[own]] = ignored.covers(self._with_ignored[number], mjd[own], filters[own])
        # As in SNANA, a mask that the user gives replaces the file's.
        mask = 0 if "photflag_reject" in self._section.model_fields_set else ignored.flags
        if mask and (column := self.points.named(table, "photflag") or find_column(table, "photflag")):
            dropped[owner >= 0] |= table.take(owner >= 0).numbers(column).astype(np.int64) & mask != 0
        if dropped.any():
            self.points.dropped[f"are rejected by {listed(ignored.files)}"] += int(dropped.sum())
        return self.points.read(table, np.where(dropped, -1, owner))

    def _last_notes(self, simultaneous: int) -> Iterator[str]:
        if self._ignored and (count := self._ignored.unmatched(list(self._with_ignored.values()))):
            yield Note(
                f"{count:,} epochs in {listed(self._ignored.files)} match no point of their object and band within "
                f"{TOLERANCE} days. As in SNANA, nothing was left out for them."
            )
        if simultaneous and self.points.from_alerts:
            yield (
                f"{simultaneous:,} points of {self.source} have the object, band and time of another, but a different "
                "flux or error, and all were kept. If they are one exposure from several alerts, keep the column "
                "candid or diaSourceId in the table, and each exposure will count once."
            )


def listed(files: Sequence[Path]) -> str:
    """Some files, as a message names them."""
    others = len(files) - 1
    return f"{files[0]}" + (f" and {others:,} more file{'s' * (others > 1)}" if others else "")
