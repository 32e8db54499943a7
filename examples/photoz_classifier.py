"""A small classifier of light curves, which accepts those that fade as quickly as an Ia. It has had no training."""

import numpy as np
from scipy.special import ndtr

from tauprobe_classifiers.lightcurve import BAND, COUNT, ERROR, FLUX, INPUTS, MJD, object_index
from tauprobe_service import Classifier, Columns

LATE = 15.0, 45.0
"""Days after the brightest detection, in the rest frame of the measured redshift."""
MOST_LEFT = 0.5
"""The share of its peak flux that an Ia may have left by then."""


class Fading(Classifier):
    """The score is the chance that the late flux in r and i is under `MOST_LEFT` of the peak's."""

    def __init__(self) -> None:
        self.inputs = {**INPUTS, "z": "FP64"}

    def score(self, columns: Columns) -> np.ndarray:
        objects, used = len(columns[COUNT]), np.isin(columns[BAND], [ord("r"), ord("i")])
        owner = object_index(columns)[used]
        mjd, flux, error = (columns[name][used] for name in (MJD, FLUX, ERROR))

        # In this order, the last point of each object is its brightest detection.
        order = np.lexsort((flux - 2 * error, owner))
        peak, peak_mjd = np.zeros((2, objects))
        peak[owner[order]], peak_mjd[owner[order]] = flux[order], mjd[order]

        days = (mjd - peak_mjd[owner]) / (1 + columns["z"][owner])
        weight = ((days > LATE[0]) & (days < LATE[1])) / error**2
        total = np.bincount(owner, weight, objects) + 1e-12
        late = np.bincount(owner, weight * flux, objects) / total
        return ndtr((MOST_LEFT * peak - late) / np.hypot(total**-0.5, 0.1 * peak))
