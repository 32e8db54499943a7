"""Light-curve fits that no supernova has, and columns that are not what the model takes them for."""

from collections.abc import Iterator

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.errors import DataError
from tauprobe.messages import Reason
from tauprobe.models.protocols import Source
from tauprobe.models.survey.cosmology import PER_E_FOLD, SPEED_OF_LIGHT

_LARGEST = {"m": 50.0, "x1": 20.0, "c": 5.0, "m_err": 9.0, "x1_err": 90.0, "c_err": 9.0}
"""Far beyond any fit that converged, even to another kind of transient."""
_FARTHEST_FROM_HUBBLE_LINE = 8.0
_USUAL_VELOCITY = 400.0
"""In km/s. SNANA's redshift errors include about this much peculiar velocity, or less."""
_NOTABLE_DISTANCE_ERROR = 0.05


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


def warn_of_columns(source: Source, objects: Columns, peculiar_velocity: float) -> None:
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
    _warn_of_redshift_errors(source, z, peculiar_velocity)


def _warn_of_redshift_errors(source: Source, z: Floats, peculiar_velocity: float) -> None:
    try:
        error = source.numbers("z_err", allow_missing=True) if source.has("z_err") else np.zeros(len(z))
    except DataError as fault:
        source.note(f"The redshift errors were not checked: {fault}")
        return
    allowed = max(peculiar_velocity, _USUAL_VELOCITY) / SPEED_OF_LIGHT * (1 + z)
    in_distance = (
        np.sqrt(np.maximum(np.fmax(error, 0) ** 2 - allowed**2, 0)) * PER_E_FOLD * (1 + z) / (z * (1 + z / 2))
    )
    if np.sum(large := in_distance > _NOTABLE_DISTANCE_ERROR) > 0.01 * len(z) or np.any(in_distance > 0.5):
        source.note(
            Reason(
                f"{source.label}: {large.sum():,} of {len(z):,} rows have a large redshift error "
                f"({source.written('z_err')} is typically {np.median(error[large]):.2g}, or "
                f"{np.median(in_distance[large]):.2f} mag in distance). Redshifts are taken as exact, so errors this "
                "large are not modelled, and they bias the fit. Keep the spectroscopic redshifts with data.keep."
            )
        )


def _rough_modulus(z: Floats) -> Floats:
    """Up to a constant."""
    return 5 * np.log10(z * (1 + z / 2))
