"""What the reader works out from a catalogue's host masses and redshift errors, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

from support.catalogues import catalogue, fits

TABLE = fits()
Z = TABLE["zHD"]


def test_the_chance_of_a_massive_host_follows_its_error_or_else_the_host_efficiency():
    known, error = np.arange(len(Z)) % 3 > 0, np.linspace(0.1, 0.6, len(Z))
    table = TABLE | {"HOST_LOGMASS": np.where(known, TABLE["HOST_LOGMASS"], -9), "HOST_LOGMASS_ERR": error}
    efficiency = {"z": [0.0, 1.0], "low_mass": [0.8, 0.2], "high_mass": [0.9, 0.9]}
    host = catalogue(
        table, {"mass_step": 0.05, "samples": [{"host_efficiency": efficiency}]}
    ).catalogue.objects["host"]
    assert host == pytest.approx(
        np.where(known, norm.sf(10, TABLE["HOST_LOGMASS"], error), 0.9 / (1.7 - 0.6 * Z))
    )


@pytest.mark.parametrize("in_distance", [0.048, 0.052, 0.3])
def test_a_redshift_error_is_warned_of_by_its_size_in_distance_beyond_peculiar_velocities(in_distance):
    above, below = (5 * np.log10(z + z**2 / 2) for z in (Z + 1e-7, Z - 1e-7))
    error = np.hypot(in_distance * 2e-7 / (above - below), 400 / 299_792.458 * (1 + Z))
    notes = [note for note in catalogue(TABLE | {"zHDERR": error}).notes if "redshift error" in note]
    assert [f"{in_distance:.2f} mag" in note for note in notes] == [True] * (in_distance > 0.05)
