"""The cosmology that a table of simulated fits was made with, from a fit of SIM_DLMAG against SIM_ZCMB."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from tauprobe.arrays import Columns, Floats
from tauprobe.errors import DataError
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models.survey.cosmology import LARGEST_REDSHIFT, Distances

COSMOLOGY = {"Om": 0.3, "w0": -1.0, "wa": 0.0}
"""The parameters, with the values that they have unless the table or the study gives others."""
_EXACT, _POOR = 3e-4, 0.005
"""The scatter of SIM_DLMAG about a cosmology, in magnitudes, that counts as rounding, and as a misfit."""
_FEWEST, _MOST = 10, 2000


def simulated_cosmology(
    source: TableSource, column: Callable[[str], Floats], objects: Columns, stated: Mapping[str, float]
) -> dict[str, float]:
    """Om, w0 and wa. Those `stated` in `simulations.truth` are obeyed, with a warning if SIM_DLMAG disagrees.

    `column` reads a column of the table, with NaN for a contaminant or a missing value.
    """
    stated = {name: value for name, value in stated.items() if name in COSMOLOGY}
    z, modulus = column("SIM_ZCMB"), column("SIM_DLMAG")
    exact = bool(np.isfinite(z).any())
    z = z if exact else objects["z"]
    if len(rows := np.flatnonzero((z > 0) & (z <= LARGEST_REDSHIFT) & (modulus > 0))) < _FEWEST:
        if "Om" in stated:
            return COSMOLOGY | stated
        raise DataError(
            f"{source.label} has no SIM_DLMAG, from which the cosmology of the simulation is found. Give it under "
            "[simulations], as in truth = { Om = 0.3, w0 = -1 }"
        )
    rows = rows[np.argsort(z[rows])[:: -(-len(rows) // _MOST)]]
    # SIM_DLMAG holds the factor 1 + z_hel, whose ratio to 1 + z_cmb the measured redshifts give.
    z, modulus, ratio = z[rows], modulus[rows], np.ones(len(rows))
    if source.has("zCMB"):
        ratio = np.nan_to_num((1 + objects["z_hel"][rows]) / (1 + column("zCMB")[rows]), nan=1.0)
    located = Distances.locate(z, (1 + z) * ratio - 1)

    def predicted(values: Sequence[float] | Floats) -> Floats:
        return Distances(70.0, *values, *list(COSMOLOGY.values())[len(values) :]).modulus(located)

    fitted, scatter = _best_fit(lambda values: _centred(modulus - predicted(values)))
    used = (COSMOLOGY if "Om" in stated else fitted) | stated
    if "Om" not in stated and (scatter > _POOR or not exact):
        cause = "has no SIM_ZCMB" if not exact else f"departs from any flat cosmology by {scatter:.2g} mag"
        source.note(
            Reason(
                f"The simulation {cause}, so its cosmology is known only roughly, as Om = {fitted['Om']:.4g}. An "
                "error in "
                "it is an equal error in the fit: give it as simulations.truth = { Om = ..., w0 = ... }."
            )
        )
    apart = np.mean(np.abs(_centred(predicted(list(used.values())) - predicted(list(fitted.values())))))
    # Scatter in SIM_DLMAG, as from measured redshifts, limits how well it tells two cosmologies apart.
    if apart > _EXACT + scatter / 2:
        source.note(
            Reason(
                f"simulations.truth gives {_listed(used)}, but SIM_DLMAG follows {_listed(fitted)}. The stated values "
                "were used, and an error in them is an equal error in the fit. Remove them from simulations.truth, "
                "unless SIM_DLMAG is wrong."
            )
        )
    return used


def _best_fit(residual: Callable[[Floats], Floats]) -> tuple[dict[str, float], float]:
    """The cosmology with the fewest free parameters that fits, and the mean absolute residual about it."""
    best, scatter = np.empty(0), np.inf
    for size in 1, 2, 3:
        start, lower, upper = [*COSMOLOGY.values()][:size], [1e-3, -5, -15][:size], [1, 1, 5][:size]
        found = least_squares(residual, start, bounds=(lower, upper), loss="soft_l1", f_scale=1e-3).x
        # A further parameter is taken only if it is plainly needed.
        if (left := float(np.mean(np.abs(residual(found))))) < 0.7 * scatter and scatter > _EXACT:
            best, scatter = found, left
    return COSMOLOGY | dict(zip(COSMOLOGY, best.tolist(), strict=False)), scatter


def _centred(difference: Floats) -> Floats:
    """A constant is only another H0."""
    return difference - np.median(difference)


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {round(value, 3) + 0.0:g}" for name, value in values.items())
