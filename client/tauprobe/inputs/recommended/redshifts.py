"""What a catalogue and its simulation show of photometric redshifts."""

import numpy as np

from tauprobe.errors import DataError
from tauprobe.inputs.photoz.completion import describe
from tauprobe.inputs.photoz.known_errors import Fits, from_simulation
from tauprobe.inputs.photoz.measured_law import FEWEST, MeasuredLaw
from tauprobe.inputs.recommended.rows import Rows
from tauprobe.models.survey.photoz.section import Photoz

_PECULIAR_VELOCITY = 250.0


def about_photometric_rows(catalogue: Rows, simulated: Rows | None) -> list[str]:
    """What the study assumes of them. Nothing if every redshift of both tables can be taken as exact."""
    ours, theirs = _fits(catalogue), None if simulated is None else _fits(simulated)
    if ours is None or not (rows := ours.stated.photometric).any():
        return (
            []
            if theirs is None
            else ["Only the simulation has photometric redshifts, and those rows are not used."]
        )
    z, joint = ours.values["z"][rows], ours.stated.joint.sum() > rows.sum() / 2
    lines = [
        f"{rows.sum():,} of {len(rows):,} redshifts are photometric, from z = {z.min():.3g} to {z.max():.3g}, and were "
        f"{'fitted with the light curve' if joint else 'held fixed in the light-curve fit'}. Their bias is fitted."
    ]
    if simulated is None:
        return [
            *lines,
            "Nothing calibrates their errors, so a usual law is assumed and its width is fitted. To measure it, add "
            "--simulations, or give model.photoz.calibration.",
        ]
    if theirs is not None and len(known := from_simulation(theirs)) >= FEWEST:
        return [*lines, describe(MeasuredLaw.of(known), f"{len(known):,} simulated Ia")]
    return [
        *lines,
        "WARNING: the simulation has too few Ia with a photometric redshift and SIM_ZCMB to measure their errors. "
        "Simulate the redshifts as the catalogue's were found.",
    ]


def _fits(rows: Rows) -> Fits | None:
    """None unless the table has redshifts that cannot be taken as exact. A fault is left for the run to explain."""
    try:
        fits = Fits.of(rows.source, Photoz(), _PECULIAR_VELOCITY)
    except DataError:
        return None
    return fits if np.any(fits.stated.notable(fits.values["z"], _PECULIAR_VELOCITY)) else None
