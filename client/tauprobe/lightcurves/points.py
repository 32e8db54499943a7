"""The rows of a table of photometry as points at SNANA's zero point, less those that cannot be used."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.errors import DataError, StudyError
from tauprobe.lightcurves.bands import BandNames
from tauprobe.lightcurves.headings import bare_name, dates, find_column, require_column
from tauprobe.lightcurves.photometry import flux_of
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.store import POINT, Origin, Points
from tauprobe.lightcurves.zero_points import ZeroPoints
from tauprobe.tables import Table

_SATURATED_ERROR = 0.99e8
"""SNANA writes a saturated epoch as a flux of 0 ± 10⁸."""
_POSITIVE, _NEGATIVE = ("t", "true", "1", "1.0", "+1"), ("f", "false", "0", "0.0", "-1", "-1.0")
"""The spellings of isdiffpos in ZTF's alerts and in the brokers' tables."""
_WITH_REFERENCE = re.compile(r"corr|tot|(?:^|_)dc|dc$")
"""Brokers' names for a brightness to which the reference image's was added back, as in magpsf_corr and dc_mag."""
_ALERT_COLUMNS = ("magpsf", "psfflux", "psflux")


class PointReader:
    """Reads the tables of one dataset, and keeps count of what it did to their rows.

    The study's `columns` describe the data, so a `simulated` file that lacks one is read by the usual names.
    """

    def __init__(self, source: str, section: LightcurvesSection, every_band: bool, simulated: bool) -> None:
        self._source, self._section = source, section
        self._every_band, self._simulated = every_band, simulated
        self._named = {str(role): name for role, name in section.columns.items()}
        self._band_column, self._declared_filters = "", ""
        self._band_numbers: dict[str, int] = {}
        self._band_wanted: list[bool] = []
        self.zero_points = ZeroPoints(section.zero_point, simulated)
        self.dropped = Counter[str]()
        """How many points were left out, by the reason."""
        self.negated = 0
        """How many points were made negative because of isdiffpos."""
        self.from_alerts = False
        """Whether the brightness has the name that it has in alerts."""

    def column(self, table: Table, role: str) -> str:
        """The name of the column that has a role. It is an error if there is none."""
        advice = f'Name it under [lightcurves], as in columns = {{ {role} = "..." }}'
        return self.named(table, role) or require_column(table, role, advice)

    def named(self, table: Table, role: str) -> str | None:
        """The study's own name for a role, if it applies to this table."""
        name = self._named.get(role)
        return None if name is None or (self._simulated and not table.find(name)) else name

    def read_header(self, header: Sequence[str], source: str) -> None:
        """Note the zero point and the filters that the lines of a header declare."""
        self.zero_points.read_header(header, source)
        declared = "".join(found for line in header for found in re.findall(r"\bFILTERS:\s*(\w+)", line))
        self._declared_filters = "".join(sorted({*self._declared_filters, *declared}))

    @property
    def band_names(self) -> BandNames:
        """The names of the filters read so far. A point's `band` is an index into them."""
        return BandNames(self._source, self._band_column, list(self._band_numbers), self._declared_filters)

    def read(self, table: Table, owner: Integers, origin: Origin = Origin.TABLE) -> Points:
        """`owner` numbers the object of each row, or is −1 for a row that is not needed."""
        table, owner = table.take(owner >= 0), owner[owner >= 0]
        band, wanted = self._bands(table)
        table = table.take(wanted)
        if origin is Origin.TABLE and find_column(table, "detection_id"):
            origin = Origin.ALERT
        points = np.empty(len(table), POINT)
        points["owner"], points["band"], points["origin"] = owner[wanted], band[wanted], origin
        points["mjd"] = dates(table, self.column(table, "mjd"))
        flux, error, scale = self._fluxes(table)
        points["flux"], points["error"] = flux * scale, error * scale
        limit = np.isnan(flux) & (find_column(table, "upper_limit") is not None)
        faults = {
            "are upper limits with no flux": limit,
            "lack a flux or a positive error": ~(np.isfinite(flux) & (error > 0)) & ~limit,
            "are saturated (a flux of 0 ± 10⁸)": (flux == 0) & (error >= _SATURATED_ERROR),
        }
        self.dropped.update({reason: int(rows.sum()) for reason, rows in faults.items()})
        return points.compress(self._flags_pass(table) & ~np.any(list(faults.values()), axis=0))

    def _bands(self, table: Table) -> tuple[Integers, Mask]:
        """The number of each row's filter, and whether that filter could be one of the study's bands."""
        self._band_column = self.column(table, "band")
        names, rows = np.unique(table.text(self._band_column), return_inverse=True)
        numbers = [self._band_numbers.setdefault(name, len(self._band_numbers)) for name in names.tolist()]
        if len(self._band_numbers) > np.iinfo(POINT["band"]).max:
            raise DataError(self.band_names.lacks("column of bands"))
        # A name that matches no band when it stands alone matches none among the others either.
        for name in list(self._band_numbers)[len(self._band_wanted) :]:
            alone = BandNames(self._source, self._band_column, [name])
            self._band_wanted.append(self._every_band or bool(alone.matches(self._section)))
        band = np.array(numbers, np.intp)[rows]
        return band, np.array(self._band_wanted, bool)[band]

    def _flags_pass(self, table: Table) -> Mask:
        reject, require = self._section.photflag_reject, self._section.photflag_require
        if not (reject or require):
            return np.ones(len(table), bool)
        flags = table.numbers(self.column(table, "photflag")).astype(np.int64)
        return np.asarray((flags & reject == 0) & (flags & require == require))

    def _fluxes(self, table: Table) -> tuple[Floats, Floats, Floats]:
        """Each flux and error, NaN where missing, and the factor that takes them to SNANA's zero point."""
        system = find_column(table, "magnitude_system")
        if system and (others := set(np.strings.lower(table.text(system)).tolist()) - {"ab"}):
            raise DataError(f"{table.source} has points in the system {others.pop()!r}. Convert them to AB")
        has_flux = self.named(table, "flux") or find_column(table, "flux")
        if self.named(table, "mag") or (find_column(table, "mag") and not has_flux):
            name, scale = self.column(table, "mag"), np.array(1.0)
            flux, error = self._from_magnitudes(table, name)
        else:
            name, time = self.column(table, "flux"), self.column(table, "mjd")
            zero_points = self.zero_points.of(table, time, name, self.named(table, "zero_point"))
            scale = flux_of(np.asarray(zero_points))
            error = table.numbers(self.column(table, "flux_error"), allow_missing=True)
            flux = table.numbers(name, allow_missing=True)
        self.from_alerts |= bare_name(name) in _ALERT_COLUMNS
        return self._signed(table, name, flux), error, scale

    def _from_magnitudes(self, table: Table, column: str) -> tuple[Floats, Floats]:
        if self._section.zero_point is not None and not self._simulated:
            raise StudyError(f"lightcurves.zero_point goes with fluxes, but {self._source} holds magnitudes")
        magnitude = table.numbers(column, "magnitude", allow_missing=True)
        spread = table.numbers(self.column(table, "mag_error"), "error", allow_missing=True)
        if (odd := (magnitude <= 0) & (spread > 0)).any():
            raise DataError(
                f"{table.source}, {table.where(row := int(odd.argmax()))}: {column} = {magnitude[row]:g} is no "
                "apparent magnitude. If its sign is that of the flux, as in ATLAS's files, name the columns of flux "
                "in lightcurves.columns. Otherwise correct it or remove the row"
            )
        # 99 is the custom for an object that was not seen.
        flux = flux_of(np.where(magnitude < 90, magnitude, np.nan))
        return flux, flux * spread * 0.4 * math.log(10)

    def _signed(self, table: Table, brightness: str, flux: Floats) -> Floats:
        """The fluxes, made negative where ZTF's isdiffpos says that the source was fainter than in the reference."""
        named = self.named(table, "isdiffpos")
        column = named or find_column(table, "isdiffpos")
        if column is None or (not named and _WITH_REFERENCE.search(bare_name(brightness))):
            return flux
        written, positive = np.strings.lower(table.text(column)), flux > 0
        if (unknown := positive & ~np.isin(written, (*_POSITIVE, *_NEGATIVE))).any():
            raise DataError(
                f"{table.source}, {table.where(row := int(unknown.argmax()))}: column {column!r} is "
                f"{table.text(column)[row].item()!r}, so the sign of the flux is unknown. Write t or 1 for a "
                "positive flux, and f or 0 for a negative one"
            )
        negated = positive & np.isin(written, _NEGATIVE)
        self.negated += int(negated.sum())
        return np.where(negated, -flux, flux)
