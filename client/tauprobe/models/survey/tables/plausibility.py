"""Light-curve fits that no supernova has, and columns that are not what the model takes them for."""

from collections.abc import Iterator

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.errors import DataError
from tauprobe.messages import Reason
from tauprobe.models.protocols import Source
from tauprobe.models.survey.photoz.rows import StatedRedshifts
from tauprobe.models.survey.photoz.section import Photoz

_LARGEST = {"m": 50.0, "x1": 20.0, "c": 5.0, "m_err": 9.0, "x1_err": 90.0, "c_err": 9.0}
"""Far beyond any fit that converged, even to another kind of transient."""
_FARTHEST_FROM_HUBBLE_LINE = 8.0


def impossible_values(source: Source, objects: Columns) -> Iterator[tuple[str, Mask, str]]:
    """For each kind of fault: the column, the rows, and what is wrong with the value."""
    for name in "x1", "c":
        yield name, ~source.present(name), f"a placeholder for a missing value. {source.leave_out(name)}"
    if source.generated:
        return
    advice = "Correct it, or leave such rows out with a range in data.keep"
    for name, largest in _LARGEST.items():
        yield name, np.abs(objects[name]) >= largest, f"not a possible result of a light-curve fit. {advice}"
    absolute = objects["m"] - _rough_modulus(objects["z"])
    if (usable := np.abs(objects["m"]) < _LARGEST["m"]).any() and np.isfinite(absolute[usable]).any():
        far = np.abs(absolute - np.nanmedian(absolute[usable])) > _FARTHEST_FROM_HUBBLE_LINE
        yield "m", far, f"over {_FARTHEST_FROM_HUBBLE_LINE:g} mag from the others at its redshift. {advice}"


def warn_of_columns(source: Source, objects: Columns) -> None:
    z, m, modulus = objects["z"], objects["m"], _rough_modulus(objects["z"])
    if len(z) >= 10:
        for name in (name for name in ("x1", "c") if np.ptp(objects[name]) == 0):
            source.note(
                Reason(
                    f"{source.label}: {source.written(name)} is {objects[name][0]:g} in every row, as in a table of "
                    "magnitudes that are standardized already. The model needs the values that were fitted."
                )
            )
        if modulus.std() > 1 and np.cov(m, modulus)[0, 1] < 0.3 * modulus.var():
            source.note(
                Reason(
                    f"{source.label}: {source.written('m')} does not rise with redshift as an apparent magnitude "
                    "does. Check that it is not an absolute magnitude or a flux."
                )
            )


def warn_of_redshift_errors(source: Source, z: Floats, peculiar_velocity: float) -> None:
    """For a model that takes every redshift as exact."""
    try:
        stated = StatedRedshifts.of(source, z, Photoz(), peculiar_velocity)
    except DataError as fault:
        source.note(f"The redshift errors were not checked: {fault}")
        return
    if (large := stated.notable(z, peculiar_velocity)).any():
        size = "they were fitted with the light curve"
        if (known := large & np.isfinite(stated.error)).any():
            size = (
                f"{source.written('z_err')} is typically {np.median(stated.error[known]):.2g}, or "
                f"{np.median(stated.in_distance(z, peculiar_velocity)[known]):.2f} mag in distance"
            )
        source.note(
            Reason(
                f"{source.label}: {large.sum():,} of {len(z):,} rows have a large redshift error ({size}). This "
                "study takes redshifts as exact, so errors this large bias the fit. To model them, add a "
                "[model.photoz] table, which may be empty; or keep the spectroscopic redshifts with data.keep."
            )
        )


def _rough_modulus(z: Floats) -> Floats:
    """Up to a constant."""
    return 5 * np.log10(z * (1 + z / 2))
