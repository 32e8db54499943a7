"""Decides the zero point of a file's fluxes. docs/lightcurves.md gives the order in which the evidence counts."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import DataError, StudyError
from tauprobe.lightcurves.headings import bare_name, find_column
from tauprobe.lightcurves.photometry import ZERO_POINT
from tauprobe.tables import Table

_NANOJANSKY = 31.4
_RUBIN_COLUMNS = (("midpointmjdtai", "psfflux"), ("midpointtai", "psflux"))
"""The time and flux of Rubin's and of ELAsTiCC's alerts. SDSS also has a psfFlux, but in another unit."""
_DECLARATION = re.compile(r"""\bZP_FLUXCAL["']?\s*[:=]\s*["']?([^\s,}"']*)""", re.IGNORECASE)


class ZeroPoints:
    """The zero points of one dataset, and how certain they are.

    `stated` is the study's `zero_point`. That key describes the data, so in a `simulated` dataset it counts only
    where the files say nothing.
    """

    def __init__(self, stated: float | None, simulated: bool) -> None:
        self._stated, self._simulated = stated, simulated
        self._declared: float | None = None
        self._written_by_snana = False
        self.assumed = False
        """Whether FLUXCAL was taken to be at SNANA's usual zero point because nothing stated one."""
        self.overruled: str | None = None
        """What the files say of their zero point, if the study's other one was used."""

    def start_file(self) -> None:
        """Forget the last file's header."""
        self._declared, self._written_by_snana = None, False

    def read_header(self, header: Sequence[str], source: str) -> None:
        """Note the zero point that the lines of a header declare."""
        self._written_by_snana |= any(line.startswith("SNANA_VERSION:") for line in header)
        for written in (found for line in header for found in _DECLARATION.findall(line)):
            value = float(written) if re.fullmatch(r"\d\d?(\.\d*)?", written) else None
            if value is None or not math.isclose(value, self._declared or value, abs_tol=1e-4):
                fault = "no zero point" if value is None else f"not the {self._declared:g} declared before it"
                raise DataError(f"{source} declares ZP_FLUXCAL {written!r}, which is {fault}. Correct it")
            self._declared = value

    def of(self, table: Table, time: str, flux: str, named: str | None) -> Floats | float:
        """The zero point of each row, or of all. The last three are columns; `named` is the study's for zero points."""
        stated, (declared, evidence) = self._stated, self._of_file(time, flux)
        column, calibrated = named or find_column(table, "zero_point"), flux.upper() == "FLUXCAL"
        # Beside FLUXCAL, a column zp may well be the image's.
        certain = column is not None and bool(named or not calibrated or column.upper() == "ZP_FLUXCAL")
        if stated is not None and not (self._simulated and (certain or declared is not None)):
            if declared is not None and abs(declared - stated) > 1e-4:
                self.overruled = evidence
            return stated
        if declared is not None and not certain:
            return declared
        if column is None and calibrated:
            self.assumed = True
            return ZERO_POINT
        if column is None:
            raise StudyError(
                f"{table.source} does not say the zero point of its column {flux!r}, and a wrong one ruins every "
                "score. Set lightcurves.zero_point to the AB magnitude of a flux of 1: 23.9 for µJy, 31.4 for nJy"
            )
        values = table.numbers(column, "magnitude")
        if not certain and np.any(values != ZERO_POINT):
            raise StudyError(
                f"{table.source}: {flux} is usually at zero point {ZERO_POINT}, but column {column!r} differs. Say "
                f"which holds under [lightcurves]: zero_point = {ZERO_POINT}, or "
                f'columns = {{ zero_point = "{column}" }}'
            )
        return values

    def _of_file(self, time: str, flux: str) -> tuple[float | None, str]:
        """The zero point that the file's header or format gives, if any, and a clause that says so."""
        if self._declared is not None:
            return self._declared, f"ZP_FLUXCAL is declared as {self._declared:g}"
        if (bare_name(time), bare_name(flux)) in _RUBIN_COLUMNS:
            return _NANOJANSKY, f"{flux} is in nJy, at zero point {_NANOJANSKY},"
        if self._written_by_snana and flux.upper() == "FLUXCAL":
            return ZERO_POINT, f"SNANA wrote FLUXCAL at zero point {ZERO_POINT}"
        return None, ""
