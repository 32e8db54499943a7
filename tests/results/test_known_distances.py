"""The exported distances of noise-free catalogues, whose true distances follow no cosmology."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import tauprobe
from support import surveys

DRAWS = 2**15
SCATTER = np.hypot(surveys.SIGMA, surveys.ERRORS["mBERR"])


def known(z, amplitude):
    return surveys.modulus(z) + amplitude * np.cos(2 * np.pi * (z - 0.1) / 0.5)


def exported(folder, redshifts, amplitude, limit):
    """Each redshift has two objects, with the mean and the variance of m that the limit leaves."""
    mean = surveys.M + known(redshifts, amplitude)
    detected = stats.truncnorm(-np.inf, (limit - mean) / SCATTER, mean, SCATTER)
    table = {
        **{"zHD": redshifts, "mB": detected.mean() + np.resize([-1, 1], len(redshifts)) * detected.std()},
        **{"x1": np.resize([-1.0, 1.0], len(redshifts)), "c": np.resize([-0.08, 0.08], len(redshifts))},
        **{name: np.full(len(redshifts), error) for name, error in surveys.ERRORS.items()},
        **{name: np.zeros(len(redshifts)) for name in ("cov_m_x1", "cov_m_c", "cov_x1_c")},
    }
    errors = {"m": surveys.ERRORS["mBERR"], "slope": 0, "scatter": 0.05}
    model = {
        **{
            "kind": "survey",
            "alpha": 0,
            "beta": 0,
            "lensing": 0,
            "peculiar_velocity": 0,
            "group_width": 0.01,
        },
        "samples": [{"errors": errors, "detection": {"limit": limit}}],
        "fixed": ["alpha", "beta", "sigma_int", "x1_mean", "x1_sd", "c_mean", "c_sd"],
    }
    study = {"model": model, "data": {"file": table}, "integration": {"method": "sobol", "queries": DRAWS}}
    result = tauprobe.run(study, None)
    with mock.patch("tauprobe.results.files.output.write_report"):  # whose figures take most of the time
        result.write(folder)
    z, mu, _ = np.loadtxt(folder / "distances.txt").T
    statistical, monte_carlo = (
        np.loadtxt(folder / f"distances_cov_{part}.txt") for part in ("statistical", "monte_carlo")
    )
    # The distances are exported up to a constant, which is the fitted M.
    return z, mu + result.parameters["M"].value - surveys.M, statistical, monte_carlo, detected.var()


@pytest.mark.parametrize(
    ("pairs", "amplitude", "limit"),
    [(100, 0.05, 30.0), (1500, 0.04, 23.5)],
    ids=["complete", "limited in magnitude"],
)
def test_the_distances_and_their_errors_are_the_known_ones(tmp_path, pairs, amplitude, limit):
    """The smaller catalogue allows the fitted cosmology, so its distances are one Newton step from the fit."""
    redshifts = np.repeat(np.linspace(0.1, 0.6, pairs), 2)
    z, mu, statistical, monte_carlo, variance = exported(tmp_path, redshifts, amplitude, limit)
    error = np.sqrt(np.diag(monte_carlo))
    assert np.all(np.abs(mu - known(z, amplitude)) < 4 * error)
    assert np.median(error) < 0.001
    # The information on the mean of a truncated normal is its variance over σ⁴.
    basis = CubicSpline(np.log1p(z), np.eye(len(z)))(np.log1p(redshifts))
    expected = np.linalg.inv(basis.T * (variance / SCATTER**4) @ basis)
    # The Hessian is a variance over the draws that lie near each node.
    tolerance = 3 * np.sqrt(len(z) / (2 * DRAWS))
    assert np.sqrt(np.diag(statistical)) == pytest.approx(np.sqrt(np.diag(expected)), rel=tolerance)
