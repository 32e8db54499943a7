"""The light curves of the rows of a table of fits. Data and simulation are both trimmed here, and so alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.errors import DataError, StudyError
from tauprobe.lightcurves.dataset_reader import PEAK, Request
from tauprobe.lightcurves.headings import as_mjd, find_column, require_column
from tauprobe.lightcurves.matching import Identities, match
from tauprobe.lightcurves.photometry import ZERO_POINT, Photometry
from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.summaries import summarise
from tauprobe.messages import Reason
from tauprobe.tables import Table

_POINTS_AT_ONCE = 1 << 20
_CONTRADICTION = 1.75
"""In magnitudes. Colours and gaps in the sampling make less; the usual zero points differ by 2.5 or more."""


@dataclass(frozen=True)
class Rows:
    """A table of fits, the study's name for its identifiers, and the redshifts that are fitted."""

    table: Table
    id: str | None = None
    redshift: Floats | None = None
    photometric: Mask | None = None

    def identities(self) -> Identities:
        parts = [part for part in self.table.parts if len(part.rows)]
        found = Identities.join([Identities.of(part.table, self._id_column(part.table)) for part in parts])
        found = found.take(np.argsort(np.concatenate([part.rows for part in parts])))
        if self.redshift is not None:
            found.redshifts[:, -1] = self.redshift
        if self.photometric is not None:
            # A fit that found its own redshift began from the one that came with the light curve.
            prior = self._numbers(lambda table: table.find("zPRIOR"))
            found.redshifts[:, -1] = np.where(self.photometric & (prior > 0), prior, found.redshifts[:, -1])
        return found

    def peaks(self, column: str | None) -> Floats:
        """Each row's fitted time of peak, or NaN where its file has none."""
        return self._numbers(lambda table: table.find(column) if column else find_column(table, "peak"))

    def place(self, row: int) -> str:
        """A row's file and line, and its column of identifiers."""
        table = next(part.table for part in self.table.take([row]).parts if len(part.rows))
        return f"{table.source}, {table.where(0)}: {self._id_column(table)}"

    def _numbers(self, find: Callable[[Table], str | None]) -> Floats:
        """The column that `find` names in each file, and NaN where it names none."""
        values = np.full(len(self.table), np.nan)
        for _, rows, table in self.table.parts:
            if name := find(table):
                values[rows] = table.numbers(name, allow_missing=True)
        return values

    def _id_column(self, table: Table) -> str:
        return self.id or require_column(table, "id", 'Name it under [lightcurves], as in id = "name"')


class MatchedCurves:
    """The light curve of each row of a table of fits.

    `magnitude` is each row's mB, if known, against which the zero points are checked. With `windowed`, only the
    points in the section's window are kept.
    """

    def __init__(
        self,
        rows: Rows,
        paths: Sequence[Path],
        section: LightcurvesSection,
        request: Request,
        magnitude: Floats | None,
        windowed: bool,
    ) -> None:
        self._rows, self._section = rows, section
        wanted = rows.identities()
        self._observed = observed = read_lightcurves(
            paths, section, replace(request, ids=np.unique(wanted.ids))
        )
        self._curve = match(
            wanted,
            observed.identities,
            rows.place,
            observed.file_of,
            observed.source,
            rows.photometric,
        )
        self.bands = observed.bands
        self.notes = (*observed.notes, *(() if magnitude is None else self._check_brightness(magnitude)))
        self._peak = self._peaks() if windowed else None

    def column(self, name: str) -> Floats:
        """One of the requested columns of the light curves' files, for each row. NaN where they lack it."""
        return self._observed.columns[name][self._curve]

    def batches(self, rows: Integers) -> Iterator[tuple[Integers, Photometry]]:
        """Places among `rows`, with their trimmed light curves, a bounded number of points at a time."""
        order = np.argsort(self._curve[rows], kind="stable")
        batch = np.cumsum(self._observed.store.count[self._curve[rows[order]]] + 1) // _POINTS_AT_ONCE
        for places in np.split(order, np.flatnonzero(np.diff(batch)) + 1):
            curves = self._observed.store.read(self._curve[rows[places]])
            if self._peak is not None:
                days, (first, last) = (
                    curves.mjd - self._peak[rows[places]][curves.owner],
                    self._section.window,
                )
                curves = curves.where((days >= first) & (days <= last))
            yield places, curves.detections(self._section.min_snr)

    def summaries(self, rows: Integers) -> Floats:
        """A few numbers that describe each row's light curve: shape (rows, features), in single precision."""
        places, parts = zip(
            *((at, summarise(curves, self.bands).astype(np.float32)) for at, curves in self.batches(rows)),
            strict=True,
        )
        return np.asarray(np.concatenate(parts)[np.argsort(np.concatenate(places))])

    def _peaks(self) -> Floats:
        """Each row's time of peak: that of its fit, or else the estimate that came with its light curve."""
        fitted, name = self._rows.peaks(self._section.peak), self._section.peak
        peak = as_mjd(np.where(fitted > 0, fitted, self.column(PEAK)))
        if (unknown := ~(peak > 0)).any():
            raise StudyError(
                f"{self._rows.place(row := int(unknown.argmax()))} = {self._observed.ids[self._curve[row]].item()!r} "
                f"has no time of peak in {name or 'PKMJD, PEAKMJD or t0'}, and nor has its light curve, so "
                "lightcurves.window has nothing to count from. Name the column in lightcurves.peak"
            )
        some = np.arange(0, len(peak), max(len(peak) // 256, 1))
        curves = self._observed.store.read(self._curve[some])
        if len(curves.mjd) and not np.any(np.abs(curves.mjd - peak[some][curves.owner]) < 1000):
            raise DataError(
                f"the times of peak, such as {peak[0]:g}, are nowhere near the points of {self._observed.source}, such "
                f"as {curves.mjd[0]:g}. Give both as MJD, or name another column in lightcurves.peak"
            )
        return peak

    def _check_brightness(self, magnitude: Floats) -> Iterator[str]:
        """Set each dataset's brightest detections against the fits' mB, which a wrong zero point cannot match."""
        observed = self._observed
        excess, dataset = magnitude - observed.brightest[self._curve], observed.dataset[self._curve]
        excess, dataset = excess[np.isfinite(excess)], dataset[np.isfinite(excess)]
        for number in np.unique(dataset):
            median = float(np.median(excess[dataset == number]))
            if abs(median) < _CONTRADICTION:
                continue
            found = (
                f"light curves of {observed.datasets[number]} peak {abs(median):.1f} mag "
                f"{'brighter' if median > 0 else 'fainter'} than their mB, in the median"
            )
            if observed.assumed[number]:
                raise DataError(
                    f"the {found}, if FLUXCAL is at the assumed zero point of {ZERO_POINT}. One near "
                    f"{ZERO_POINT + median:.1f} would agree: set lightcurves.zero_point, to 31.4 for nJy or "
                    "23.9 for µJy"
                )
            yield Reason(
                f"The {found}, so their zero point is probably wrong, and every score with it. Check it."
            )
            return
