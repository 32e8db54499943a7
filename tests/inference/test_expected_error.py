"""The errors that a comparison expects of a survey, against the Fisher matrix of a linear regression."""

import numpy as np
import pytest
from astropy.cosmology import Flatw0waCDM

import tauprobe

DETECTED, SIGMA, NOISE = 20_000, 0.1, 0.05
FIDUCIAL = {"w0": -1.0, "wa": 0.0}


@pytest.fixture(scope="module")
def comparison():
    """Each group of redshift has about 18 draws, of which the candidate keeps half whatever their Hubble residuals."""
    errors = {"m": NOISE, "x1": 1e-3, "c": 1e-4, "correlation_m_c": 0, "slope": 0, "scatter": 0.05}
    model = {
        **{
            "kind": "survey",
            "cosmology": "w0waCDM",
            "sigma_int": SIGMA,
            "lensing": 0,
            "peculiar_velocity": 0,
        },
        "samples": [{"redshifts": [0.1, 1.0], "errors": errors}],
        "fixed": ["Om", "alpha", "x1_mean", "x1_sd", "c_mean", "c_sd"],
        "group_width": 1e-6,
    }
    half = {"name": "half", "classifiers": [{"plugin": "cuts", "options": {"x1": [0.0, 99.0]}}]}
    compare = {"detected": DETECTED, "draws": 2**14, "candidates": [half]}
    return tauprobe.compare({"model": model, "compare": compare}, None)


def covariance_for_one_object():
    """Of w0, wa, M and β, at the redshifts of a volumetric rate that rises as (1 + z)^1.5."""
    z = np.linspace(0.1, 1.0, 201)[1::2]

    def modulus(name, step):
        return Flatw0waCDM(70, 0.3, **{**FIDUCIAL, name: FIDUCIAL[name] + step}).distmod(z).value

    weight = Flatw0waCDM(70, 0.3).differential_comoving_volume(z).value * (1 + z) ** 0.5
    design = np.array([*((modulus(name, 1e-3) - modulus(name, -1e-3)) / 2e-3 for name in FIDUCIAL), z**0])
    information = np.diag([0, 0, 0, 0.08**2])
    information[:3, :3] = design * (weight / weight.sum()) @ design.T
    return np.linalg.inv(information) * (SIGMA**2 + NOISE**2)


@pytest.mark.parametrize(("name", "share"), [("none", 1.0), ("half", 0.5)])
def test_errors_are_fishers_though_each_group_has_few_draws(comparison, name, share):
    """Without Bessel's correction they would be too large by 3% with 18 draws a group, and by 6% with 9."""
    (row,) = (row for row in (*comparison.references, *comparison.candidates) if row["name"] == name)
    covariance = covariance_for_one_object() / (share * DETECTED)
    expected = dict(zip(("w0", "wa", "M", "beta"), np.sqrt(np.diag(covariance)), strict=True))
    expected["sigma_int"] = (SIGMA**2 + NOISE**2) / SIGMA / np.sqrt(2 * share * DETECTED)
    for parameter, sigma in expected.items():
        found = row["parameters"][parameter]
        assert abs(found["sigma"] - sigma) < 3.5 * found["sigma_mc_error"] < 0.15 * sigma, parameter
    assert row["parameters"]["beta"]["sigma_mc_error"] < 0.008 / share * expected["beta"]
    merit = np.linalg.det(covariance[:2, :2]) ** -0.5
    assert abs(row["figure_of_merit"] - merit) < 3.5 * row["figure_of_merit_mc_error"] < 0.15 * merit
