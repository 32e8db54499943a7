"""The names that tables of photometry and of visits give their columns.

A role is what a column holds, such as "mjd". Each role has usual names, and a study may give another.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import DataError
from tauprobe.tables import Table

_JD_OF_MJD_ZERO = 2_400_000.5
# Names that start with "i:" are those of Fink's web API.
HEADINGS = {
    "id": ("SNID", "CID", "id", "object_id", "objectId", "diaObjectId", "i:objectId"),
    "mjd": ("MJD", "time", "jd", "observationStartMJD", "midpointMjdTai", "midPointTai", "i:jd"),
    "band": ("BAND", "FLT", "filter", "passband", "filterName", "fid", "i:fid"),
    "flux": ("FLUXCAL", "flux", "psfFlux", "psFlux"),
    "flux_error": ("FLUXCALERR", "fluxerr", "flux_err", "flux_error", "psfFluxErr", "psFluxErr"),
    "mag": ("mag", "magpsf", "i:magpsf"),
    "mag_error": ("magerr", "mag_err", "mag_error", "sigmapsf", "i:sigmapsf"),
    "isdiffpos": ("isdiffpos", "is_diff_pos", "i:isdiffpos", "cisdiffpos"),
    "upper_limit": ("diffmaglim", "i:diffmaglim"),
    "detection_id": ("candid", "diaSourceId", "i:candid"),
    # SNANA's ZEROPT is not among them: it belongs to the image, and FLUXCAL is already calibrated.
    "zero_point": ("zp", "zero_point", "ZP_FLUXCAL"),
    "magnitude_system": ("zpsys",),
    "depth": ("depth", "fiveSigmaDepth", "maglim", "m5"),
    "field": ("field", "fieldId"),
    "mwebv": ("MWEBV", "ebv"),
    "photflag": ("PHOTFLAG",),
    "z_helio": ("zHEL", "REDSHIFT_HELIO", "z_hel"),
    "z_cmb": ("zCMB", "REDSHIFT_FINAL", "REDSHIFT_CMB"),
    "redshift": ("zHD", "redshift", "z"),
    "peak": ("PKMJD", "PEAKMJD", "t0", "peak_mjd", "SEARCH_PEAKMJD"),
}


@dataclass(frozen=True)
class Wanted:
    """The columns that a study needs from a file of photometry, beyond those with usual names."""

    roles: Mapping[str, str]
    """The study's own names for some roles."""
    others: tuple[str, ...] = ()
    """Further columns, with one value for each object."""

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that may be needed, the usual ones included, in lower case."""
        usual = (name for names in HEADINGS.values() for name in names)
        return frozenset(name.casefold() for name in (*usual, *self.roles.values(), *self.others))


def find_column(table: Table, role: str) -> str | None:
    return next(filter(None, map(table.find, HEADINGS[role])), None)


def require_column(table: Table, role: str, advice: str = "Rename the one that holds it") -> str:
    name = find_column(table, role)
    if name is None:
        raise DataError(
            f"{table.source} has no column for {role}: none of {', '.join(HEADINGS[role])}. {advice}. "
            + table.alternatives(HEADINGS[role][:1])
        )
    return name


def bare_name(column: str) -> str:
    """A column's name in lower case, without a prefix such as `diaSource.` or `i:`."""
    return column.rpartition(".")[2].rpartition(":")[2].casefold()


def dates(table: Table, column: str) -> Floats:
    return as_mjd(table.numbers(column))


def as_mjd(days: Floats) -> Floats:
    """Modified Julian dates, from times that are either those or Julian dates."""
    return np.where(days > _JD_OF_MJD_ZERO, days - _JD_OF_MJD_ZERO, days)
