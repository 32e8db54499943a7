import numpy as np
import pytest
from astropy.cosmology import Flatw0waCDM

from tauprobe.models.survey.cosmology import Distances

Z = np.array([0.001, 0.0123, 0.3, 1.0, 2.2, 4.0])


@pytest.mark.parametrize(("Om", "w0", "wa"), [(0.3, -1, 0), (0.2, -0.7, 0), (0.4, -0.8, -1.5), (1.0, -1, 0)])
def test_distances_agree_with_astropy(Om, w0, wa):
    reference, ours = Flatw0waCDM(H0=68, Om0=Om, w0=w0, wa=wa), Distances(68, Om, w0, wa)
    assert ours.at(Z) == pytest.approx(reference.distmod(Z).value, abs=2e-6)
    ratio = ours.volume(Z) / reference.differential_comoving_volume(Z).value
    assert ratio == pytest.approx(ratio[0], rel=1e-4)


def test_the_heliocentric_redshift_enters_the_luminosity_distance_alone():
    distances = Distances(70, 0.3, -1, 0)
    shift = distances.modulus(distances.locate(Z, Z + 0.001)) - distances.at(Z)
    assert shift == pytest.approx(5 * np.log10((1.001 + Z) / (1 + Z)))
