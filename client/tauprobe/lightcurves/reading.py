"""Reads real light curves: from SNANA's HEAD and PHOT files, or from a table with a row for each point."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Floats, Integers
from tauprobe.errors import DataError, StudyError
from tauprobe.lightcurves.headings import absent_bands, band_numbers, dates, find_column, require_column
from tauprobe.lightcurves.photometry import ZERO_POINT, Photometry, codes, flux_of
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.querying.columns import positions
from tauprobe.tables import Table, read_table

_SNANA_SEPARATOR = -777.0


@dataclass(frozen=True)
class Observed:
    source: str
    ids: NDArray[np.str_]
    curves: Photometry
    """Only the points in the study's bands, and above its `min_snr`."""
    notes: tuple[str, ...]

    def of_catalogue(self, table: Table, column: str | None) -> Photometry:
        """The light curve of each row of a catalogue, matched by the identifiers in `column`."""
        column = column or require_column(table, "id", 'Name it under [lightcurves], as in id = "name"')
        wanted, order = table.text(column), np.argsort(self.ids)
        rows = order[np.minimum(self.ids[order].searchsorted(wanted), len(order) - 1)]
        if (absent := self.ids[rows] != wanted).any():
            row = int(absent.argmax())
            raise DataError(
                f"{table.source}, {table.where(row)}: {column} = {wanted[row].item()!r} has no light curve in "
                f"{self.source} ({absent.sum():,} of {len(wanted):,} rows have none), whose objects are named "
                f"like {self.ids[0].item()!r}. Remove those rows, or name another column in lightcurves.id"
            )
        return self.curves.take(rows)


def read_lightcurves(path: Path, section: LightcurvesSection) -> Observed:
    table, named = read_table(path), {str(role): name for role, name in section.columns.items()}
    zero_point = section.zero_point
    if table.find("PTROBS_MIN"):
        zero_point = _declared_zero_point(path) if zero_point is None else zero_point
        ids, owner, table = _snana_points(path, table, _column(table, "id", named))
    elif find_column(table, "id") is None and "id" not in named and "PHOT" in path.name.upper():
        raise DataError(f"{path} has points but no objects. For SNANA's files, name the HEAD one")
    else:
        ids, owner = _long_points(table, _column(table, "id", named))
    column = _column(table, "band", named)
    band = band_numbers(table, column, section.bands)
    notes = [*table.notes, *absent_bands(table, column, section.bands, band)]
    wanted = band >= 0
    table, owner, letters = table.take(wanted), owner[wanted], codes("".join(section.bands))[band[wanted]]
    mjd = dates(table, _column(table, "mjd", named))
    flux, error = _fluxes(table, named, zero_point)
    usable = np.flatnonzero(np.isfinite(flux) & (error > 0))
    if not len(usable):
        raise DataError(f"{table.source} has no point with a flux and a positive error. Check its columns")
    if unusable := len(flux) - len(usable):
        notes.append(
            f"{unusable:,} points of {table.source} lack a flux or a positive error, and were left out"
        )
    # Ties are broken by content, so that the order of the file's rows cannot reach a score or a cache key.
    at = usable[np.lexsort([values[usable] for values in (flux, error, letters, mjd, owner)])]
    curves = Photometry(np.bincount(owner[at], minlength=len(ids)), mjd[at], letters[at], flux[at], error[at])
    if unseen := int(np.sum(curves.count == 0)):
        notes.append(f"{unseen:,} objects of {path} have no point in the bands {', '.join(section.bands)}")
    return Observed(str(path), ids, curves.detections(section.min_snr), tuple(notes))


def _column(table: Table, role: str, named: Mapping[str, str]) -> str:
    advice = f'Name it under [lightcurves], as in columns = {{ {role} = "..." }}'
    return named.get(role) or require_column(table, role, advice)


def _long_points(table: Table, column: str) -> tuple[NDArray[np.str_], Integers]:
    names = table.text(column)
    if (blank := names == "").any():
        raise DataError(
            f"{table.source}, {table.where(int(blank.argmax()))}: column {column!r} is empty. "
            "Name the object of every point"
        )
    ids, owner = np.unique(names, return_inverse=True)
    return ids, owner


def _snana_points(path: Path, head: Table, column: str) -> tuple[NDArray[np.str_], Integers, Table]:
    name = re.sub(r"HEAD(?!.*HEAD)", "PHOT", re.sub(r"head(?!.*head)", "phot", path.name))
    if name == path.name or not path.with_name(name).exists():
        raise DataError(f"{path} is an SNANA HEAD file, but no PHOT file of the same name lies beside it")
    points, ids = read_table(path.with_name(name)), head.text(column)
    distinct, repeats = np.unique(ids, return_counts=True)
    if (repeats > 1).any():
        raise DataError(f"{path}: {column} = {distinct[repeats.argmax()].item()!r} names several objects")
    # The pointers count from 1, and include both ends.
    first, last = (head.numbers(pointer).astype(np.intp) for pointer in ("PTROBS_MIN", "PTROBS_MAX"))
    count = np.maximum(last - first + 1, 0)
    rows = np.repeat(first - 1, count) + positions(count)
    inside = np.all((rows >= 0) & (rows < len(points)))
    if not inside or _SNANA_SEPARATOR in points.take(rows).numbers("MJD"):
        raise DataError(
            f"the pointers of {path} do not fit {points.source}. Use the two files of one release"
        )
    return ids, np.repeat(np.arange(len(ids)), count), points.take(rows)


def _declared_zero_point(head: Path) -> float | None:
    """Recent releases of SNANA can write FLUXCAL at another zero point, and say so in the primary header."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(fits.getval(head, "ZP_FLUXCAL"))
    except (KeyError, OSError):
        return None


def _fluxes(table: Table, named: Mapping[str, str], zero_point: float | None) -> tuple[Floats, Floats]:
    """Each point's flux and error at SNANA's zero point, with NaN for those that are missing."""
    if table.find("zpsys") and (others := set(np.strings.lower(table.text("zpsys")).tolist()) - {"ab"}):
        raise DataError(f"{table.source} has points in the system {others.pop()!r}. Convert them to AB")
    has_flux = "flux" in named or find_column(table, "flux")
    if "mag" in named or (find_column(table, "mag") and not has_flux):
        if zero_point is not None:
            raise StudyError(f"lightcurves.zero_point goes with fluxes, but {table.source} holds magnitudes")
        magnitude = table.numbers(_column(table, "mag", named), "magnitude", allow_missing=True)
        spread = table.numbers(_column(table, "mag_error", named), "error", allow_missing=True)
        # 99 is the custom for an object that was not seen.
        flux = flux_of(np.where(magnitude < 90, magnitude, np.nan))
        return flux, flux * spread * 0.4 * math.log(10)
    name = _column(table, "flux", named)
    scale = flux_of(_zero_points(table, name, named) if zero_point is None else np.array(zero_point))
    error = table.numbers(_column(table, "flux_error", named), allow_missing=True)
    return table.numbers(name, allow_missing=True) * scale, error * scale


def _zero_points(table: Table, flux: str, named: Mapping[str, str]) -> Floats:
    column = named.get("zero_point") or find_column(table, "zero_point")
    calibrated = flux.upper() == "FLUXCAL"
    if column is None and calibrated:
        return np.array(ZERO_POINT)
    if column is None:
        raise StudyError(
            f"{table.source} does not say the zero point of its column {flux!r}, and a wrong one ruins every "
            "score. Set lightcurves.zero_point to the AB magnitude of a flux of 1: 23.9 for µJy, 31.4 for nJy"
        )
    values = table.numbers(column, "magnitude")
    if calibrated and "zero_point" not in named and np.any(values != ZERO_POINT):
        raise StudyError(
            f"{table.source}: {flux} is usually at zero point {ZERO_POINT}, but column {column!r} differs. Say "
            f'which holds under [lightcurves]: zero_point = {ZERO_POINT}, or columns = {{ zero_point = "{column}" }}'
        )
    return values
