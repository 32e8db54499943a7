"""What follows from an object's sample, redshift and host alone."""

import numpy as np

from tauprobe.arrays import Columns
from tauprobe.models.survey.cosmology import PER_E_FOLD, SPEED_OF_LIGHT, Distances
from tauprobe.models.survey.photoz import columns as photoz
from tauprobe.models.survey.section import SurveySection

DRIFT_PIVOT = 0.5


def covariates(section: SurveySection, objects: Columns) -> Columns:
    """`step` runs from +½ for a low-mass host to −½, and `distance_variance` is from lensing and velocities."""
    z, host, sample = objects["z"], objects["host"], objects["sample"].astype(np.intp)
    velocity = PER_E_FOLD * section.peculiar_velocity / SPEED_OF_LIGHT * (1 + z) / (z * (1 + z / 2))
    return {
        **Distances.locate(z, objects["z_hel"]),
        "sample": sample,
        "bin": np.searchsorted((section.bins or [])[1:-1], z, side="right"),
        "z_offset": z - DRIFT_PIVOT,
        "step": 0.5 - host,
        "step_variance": host * (1 - host),
        "distance_variance": (section.lensing * z) ** 2 + velocity**2,
        "contaminated": np.array([float(one.contaminated) for one in section.samples])[sample],
        **photoz.covariates(objects),
    }
