"""The names that tables of photometry and of visits give their columns and bands."""

from collections.abc import Mapping

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.errors import DataError
from tauprobe.tables import Table

_JD_OF_MJD_ZERO = 2_400_000.5
_HEADINGS = {
    "id": ("SNID", "CID", "id", "object_id", "objectId", "diaObjectId"),
    "mjd": ("MJD", "time", "jd", "observationStartMJD", "midpointMjdTai"),
    "band": ("BAND", "FLT", "filter", "passband"),
    "flux": ("FLUXCAL", "flux", "psfFlux"),
    "flux_error": ("FLUXCALERR", "fluxerr", "flux_err", "flux_error", "psfFluxErr"),
    "mag": ("mag", "magpsf"),
    "mag_error": ("magerr", "mag_err", "mag_error", "sigmapsf"),
    # SNANA's ZEROPT is not among them: it belongs to the image, and FLUXCAL is already calibrated.
    "zero_point": ("zp", "zero_point"),
    "depth": ("depth", "fiveSigmaDepth", "maglim", "m5"),
    "field": ("field", "fieldId"),
}


def find_column(table: Table, role: str) -> str | None:
    return next(filter(None, map(table.find, _HEADINGS[role])), None)


def require_column(table: Table, role: str, advice: str = "Rename the one that holds it") -> str:
    name = find_column(table, role)
    if name is None:
        raise DataError(
            f"{table.source} has no column for {role}: none of {', '.join(_HEADINGS[role])}. {advice}"
        )
    return name


def dates(table: Table, column: str) -> Floats:
    """As MJD, also where they are Julian dates."""
    days = table.numbers(column)
    return np.where(days > _JD_OF_MJD_ZERO, days - _JD_OF_MJD_ZERO, days)


def band_numbers(table: Table, column: str, bands: Mapping[str, str]) -> Integers:
    """Each row's place among `bands`, or −1. As in SNANA, a band is known by the last letter of its name."""
    names, rows = np.unique(table.text(column), return_inverse=True)
    places = []
    for letter, bandpass in bands.items():
        alike = [name for name in names.tolist() if name.endswith(letter)]
        alike = [name for name in names.tolist() if name in (letter, bandpass)] or alike
        if len(alike) > 1:
            raise DataError(
                f"{table.source}: {' and '.join(alike)} in column {column!r} could each be the band {letter}. "
                "Keep the rows of one, or give them one name"
            )
        places.append(np.isin(names, alike))
    if not np.any(places):
        raise DataError(_lacks(table, column, f"row in the bands {', '.join(bands)}"))
    return np.asarray(np.where(np.any(places, axis=0), np.argmax(places, axis=0), -1)[rows])


def absent_bands(table: Table, column: str, bands: Mapping[str, str], numbers: Integers) -> list[str]:
    """A message for each band that is not among the `band_numbers`, as when the table has Y for y."""
    absent = [letter for place, letter in enumerate(bands) if place not in numbers]
    return [_lacks(table, column, f"row in the band {letter}") for letter in absent]


def _lacks(table: Table, column: str, what: str) -> str:
    names = ", ".join(np.unique(table.text(column))[:12].tolist()) or "nothing"
    return f"{table.source} has no {what}; its column {column!r} holds {names}. Correct that, or lightcurves.bands"
