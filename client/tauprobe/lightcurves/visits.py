"""When each object is observed, in which band and how deep: at a regular cadence, or from a table."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.errors import DataError
from tauprobe.lightcurves.bands import BandNames, band_notes, unknown_names
from tauprobe.lightcurves.formats.simlib import is_simlib, read_simlib
from tauprobe.lightcurves.headings import dates, find_column, require_column
from tauprobe.lightcurves.keyed import Dice, Use
from tauprobe.lightcurves.section import EVERY, HIGHEST_REDDENING, LightcurvesSection
from tauprobe.querying.columns import positions
from tauprobe.tables import Table, read_table

_PEAK_MJD = 60_000.0
_DAYS_BETWEEN_BANDS = 0.01


@dataclass(frozen=True)
class Visits:
    """One entry for each point, in order of object and time."""

    owner: Integers
    number: Integers
    """A number that differs between an object's visits, and keys the noise of each."""
    mjd: Floats
    days: Floats
    """The time since the object's peak."""
    band: Integers
    depth: Floats
    """The magnitude of a 5σ point source."""
    mwebv: Floats
    """The Milky Way's E(B−V)."""


class Schedule(Protocol):
    most_visits: int
    """The largest number of visits that one object can have."""

    def visits(self, dice: Dice) -> Visits: ...


class Cadence:
    """Every band on every clear night, with the nights evenly spaced and the peak anywhere between two."""

    def __init__(self, section: LightcurvesSection, cadence: float) -> None:
        self._section, self._cadence = section, cadence
        self._depth = np.array([section.depth.get(EVERY) or section.depth[band] for band in section.bands])
        self._nights = math.ceil((section.window[1] - section.window[0]) / cadence)
        self.most_visits = self._nights * len(section.bands)

    def visits(self, dice: Dice) -> Visits:
        section, bands = self._section, len(self._depth)
        owner, night = np.divmod(np.arange(len(dice.keys) * self._nights), self._nights)
        days = section.window[0] + self._cadence * (night + dice.uniform(Use.PEAK)[owner])
        clear = (days <= section.window[1]) & (
            dice[owner].uniform(Use.WEATHER, night) < section.clear_fraction
        )
        owner, night, days = owner[clear], night[clear], days[clear]
        seeing = section.depth_scatter * dice[owner].normal(Use.DEPTH, night)
        band = np.tile(np.arange(bands), len(owner))
        days = np.repeat(days, bands) + band * min(_DAYS_BETWEEN_BANDS, self._cadence / bands)
        number, depth = np.repeat(night, bands) * bands + band, np.repeat(seeing, bands) + self._depth[band]
        owner = np.repeat(owner, bands)
        return Visits(owner, number, _PEAK_MJD + days, days, band, depth, _reddening(section, dice)[owner])


class VisitTable:
    """The visits of a table. An object lies in one field, and peaks uniformly between its first and last visits."""

    def __init__(self, section: LightcurvesSection, table: Table) -> None:
        band, notes = _band_numbers(section, table)
        self.notes = (*table.notes, *notes)
        """What the user should be told about how the table was read."""
        table, band = table.take(band >= 0), band[band >= 0]
        mjd = dates(table, require_column(table, "mjd"))
        depth = table.numbers(require_column(table, "depth"), kind="magnitude")
        if (odd := (depth <= 5) | (depth >= 40)).any():
            row = int(odd.argmax())
            raise DataError(
                f"{table.source}, {table.where(row)}: a depth of {depth[row]:g} is no 5σ magnitude. "
                "Correct it or remove the row"
            )
        name = find_column(table, "field")
        field = np.unique(table.text(name), return_inverse=True)[1] if name else np.zeros(len(mjd), np.intp)
        order = np.lexsort((depth, band, mjd, field))
        field, self._mjd, self._band, self._depth = field[order], mjd[order], band[order], depth[order]
        first = np.flatnonzero(np.diff(field, prepend=-1))
        self._start, self._section = self._mjd[first], section
        self._mwebv = None if (dust := _field_reddening(section, table)) is None else dust[order][first]
        spans = np.maximum.reduceat(self._mjd, first) - self._start
        if not spans.any():
            raise DataError(f"{table.source} has no field with visits at two times. Give the whole survey's")
        self._elapsed = np.concatenate([[0], np.cumsum(spans)])
        # On this one line of time the fields lie far enough apart that no window reaches from one to the next.
        self._window = section.window
        self._origin = self._elapsed[:-1] + np.arange(len(spans)) * (2 * np.abs(section.window).max() + 1)
        self._line = self._origin[field] + (self._mjd - self._start[field])
        ends = self._line.searchsorted(self._line + section.window[1] - section.window[0], "right")
        self.most_visits = int((ends - np.arange(len(ends))).max())

    def visits(self, dice: Dice) -> Visits:
        moment = dice.uniform(Use.PEAK) * self._elapsed[-1]
        field = np.minimum(self._elapsed.searchsorted(moment, "right"), len(self._start)) - 1
        peak = self._origin[field] + (moment - self._elapsed[field])
        first, stop = (self._line.searchsorted(peak + days) for days in self._window)
        owner = np.repeat(np.arange(len(peak)), stop - first)
        row = first[owner] + positions(stop - first)
        mwebv = _reddening(self._section, dice) if self._mwebv is None else self._mwebv[field]
        days = self._line[row] - peak[owner]
        return Visits(owner, row, self._mjd[row], days, self._band[row], self._depth[row], mwebv[owner])


def read_visits(section: LightcurvesSection, path: Path) -> VisitTable:
    """The visits in a table, or in an SNANA SIMLIB."""
    return VisitTable(section, read_simlib(path, not section.mwebv) if is_simlib(path) else read_table(path))


def _band_numbers(section: LightcurvesSection, table: Table) -> tuple[Integers, list[str]]:
    """Each row's place among the study's bands, or −1, and notes on the matching. A band with no row is an error."""
    column = require_column(table, "band")
    names, rows = np.unique(table.text(column), return_inverse=True)
    found = BandNames(table.source, column, names.tolist())
    letters = found.letters(section)
    if absent := [letter for letter in section.bands if letter not in letters]:
        raise DataError(found.lacks(f"row in the band {absent[0]}"))
    notes = list(band_notes([(found, letters)], section))
    if section.file is None:
        notes += unknown_names(found, section)
    return np.array([list(section.bands).index(letter) if letter else -1 for letter in letters])[rows], notes


def _reddening(section: LightcurvesSection, dice: Dice) -> Floats:
    """For each object one of the study's values, each as likely."""
    values = np.array(section.mwebv or [0.0])
    return values[(dice.uniform(Use.DUST) * len(values)).astype(np.intp)]


def _field_reddening(section: LightcurvesSection, table: Table) -> Floats | None:
    """Each visit's E(B−V), if the table has it and the study gives none."""
    if section.mwebv or (name := find_column(table, "mwebv")) is None:
        return None
    values = table.numbers(name)
    if (odd := (values < 0) | (values > HIGHEST_REDDENING)).any():
        row = int(odd.argmax())
        raise DataError(
            f"{table.source}, {table.where(row)}: {name} = {values[row]:g} is not between 0 and "
            f"{HIGHEST_REDDENING:g}. Correct it or remove the row"
        )
    return values
