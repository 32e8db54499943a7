"""The density and the draws of a survey with photometric redshifts."""

import numpy as np
import pytest

from support import surveys
from tauprobe.config.loading import load
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.models.survey.photoz.columns import at_true_redshift
from tauprobe.sampling.points import detected

LAW = {"scatter": 0.01, "dm_dz": 0.5, "dx1_dz": 2.0, "dc_dz": -1.0, "tail_fraction": 0.2, "tail_width": 3.0}
NORMAL = {"mean": 0.1, "sd": 0.3}
CONTAMINANTS = [
    {"name": "cc", "fraction": 0.3, "components": [{"offset": 1.0, "sigma": 0.5, "x1": NORMAL, "c": NORMAL}]}
]
KINDS = {
    "subtypes": {"subtypes": [{}, {"x1": {"mean": -1.0, "sd": 0.6}}], "outliers": {}},
    "dust": {"dust": {}, "x1": {"skew": -0.4}, "error_scale": 0.8, "outliers": {}},
}


def model(photoz=LAW, sample=None, **keys):
    sample = {"redshifts": [0.3, 0.8], **({} if photoz is None else {"spectroscopic": 0.3}), **(sample or {})}
    section = {"kind": "survey", "samples": [sample], "photoz": photoz, **keys}
    return load({"model": section, "data": {"simulate": 10}}).model


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_density(kind):
    survey = model({**LAW, "bias": 0.02, "bias_slope": -0.03}, contaminants=CONTAMINANTS, **KINDS[kind])
    objects, theta = survey.prepare(detected(survey, survey.fiducial, power=6).objects), survey.fiducial
    for population in 0, 1:
        gradient = survey.log_density_and_score(population, objects, theta)[1]
        for name, row, step in zip(survey.names, gradient, np.diag(1e-6 * survey.scales), strict=True):
            above, below = (survey.log_density(population, objects, theta + side * step) for side in (1, -1))
            assert row == pytest.approx((above - below) / 2 / step.sum(), rel=1e-4, abs=1e-5), name


@pytest.mark.parametrize("kind", KINDS)
def test_the_density_is_that_of_exact_redshifts_integrated_over_their_error(kind):
    """The integral takes the true distance at each redshift, which the model expands about the measured one."""
    keys, bias = {**KINDS[kind], "lensing": 0}, 0.02
    errors = {"errors": {"slope": 0.0}}
    survey, exact = model({**LAW, "bias": bias}, errors, **keys), model(None, errors, **keys)
    objects = detected(survey, survey.fiducial, power=8).objects
    z, sd = objects["z"], objects["z_scatter"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    integral = np.zeros(len(z))
    for share, width in (0.8, 1), (0.2, 3):
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            error = (bias + width * sd * node) * (sd > 0)
            true = {"z": np.maximum(z - error, 0.01), "z_hel": np.maximum(z - error, 0.01)}
            true |= {name: objects[name] - LAW[f"d{name}_dz"] * error for name in ("m", "x1", "c")}
            at_true = exact.prepare({name: (objects | true)[name] for name in exact.required})
            integral += share * weight * np.exp(exact.log_density(0, at_true, exact.fiducial))
    difference = survey.log_density(0, survey.prepare(objects), survey.fiducial) - np.log(integral)
    assert np.abs(difference[sd == 0]).max() < 1e-9
    # Leaving the errors and the bias out gives 0.5.
    assert np.std(difference[sd > 0]) < 0.05


def test_the_draws_follow_the_density():
    """Then their mean score is zero."""
    survey = model({**LAW, "bias": 0.02, "bias_slope": 0.05}, contaminants=CONTAMINANTS, **KINDS["dust"])
    draws = detected(survey, survey.fiducial, power=13)
    scores = MixtureDensity.typed(survey, draws.objects).log_and_gradient(survey.fiducial)[1] * draws.weight
    assert np.all(np.abs(scores.sum(axis=1)) < 3 * np.linalg.norm(scores, axis=1))


def test_a_draw_is_a_standard_candle_at_its_true_redshift():
    sample = {"errors": {"m": 0.001, "x1": 0.001, "c": 0.001, "slope": 0.0}}
    survey = model({**LAW, "bias": 0.02}, sample, sigma_int=0.002, lensing=0, peculiar_velocity=0)
    draws = detected(survey, survey.fiducial, power=13)
    objects, true = draws.objects, at_true_redshift(draws.objects)
    photometric = objects["z_scatter"] > 0
    assert np.average(photometric, weights=draws.weight) == pytest.approx(0.7, abs=0.01)
    assert np.array_equal(true["z"][~photometric], objects["z"][~photometric])

    residual = true["m"] + 0.15 * true["x1"] - 3.1 * true["c"] - surveys.M - surveys.modulus(true["z"])
    assert np.abs(residual).max() < 0.03
    pull = (objects["z"] - true["z"] - 0.02)[photometric] / objects["z_scatter"][photometric]
    assert np.median(pull) == pytest.approx(0, abs=0.08)
    assert np.mean(np.abs(pull) < 1) == pytest.approx(0.8 * 0.683 + 0.2 * 0.261, abs=0.025)


def test_no_group_holds_both_kinds_of_redshift():
    survey = model()
    draws = detected(survey, survey.fiducial, power=9)
    group = survey.given(draws.objects, np.ones(len(draws))).groups(draws.objects)
    photometric = draws.objects["z_scatter"] > 0
    assert not set(group[photometric]) & set(group[~photometric])
