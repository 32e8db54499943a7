"""A survey's draws against what the study states: their redshifts, their errors and the share that is detected."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

from tauprobe.config.schema import built_in
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.truncated import below, normal_between

COSMOLOGY = FlatLambdaCDM(70, 0.3)
QUIET = {"kind": "survey", "lensing": 0, "peculiar_velocity": 0}
WIDTH = np.linalg.norm([0.1, 0.15, 3.1 * 0.08])
"""The scatter of the true m at one redshift, with the default parameters."""


def draws(model, size=30_000, population=0):
    return model.draw(population, np.random.default_rng(0).random((size, model.dimensions)), model.fiducial)


def assert_mean(values, weight, expected):
    mean = np.average(values, weights=weight)
    assert abs(mean - expected) < 4 * np.linalg.norm(weight * (values - mean)) / weight.sum()


def test_simulated_redshifts_follow_the_volume_the_rate_and_the_detection():
    errors = {"m": 0.05, "slope": 0, "scatter": 0.05}
    far = {"name": "far", "redshifts": [0.2, 1.0], "share": 3, "errors": errors}
    samples = [{"name": "near", "redshifts": [0.1, 0.6]}, far | {"detection": {"limit": 23.5, "width": 0.2}}]
    objects, weight = draws(built_in(SurveySection(samples=samples, **QUIET)))
    assert np.average(objects["sample"], weights=weight) == pytest.approx(0.75, abs=0.01)
    for index, sample in enumerate(samples):
        z = np.linspace(*sample["redshifts"], 801)[1::2]
        # The volumetric rate rises as (1 + z)^1.5, and time dilation takes one power away.
        density = COSMOLOGY.differential_comoving_volume(z).value * (1 + z) ** 0.5
        if index:
            density *= stats.norm.cdf(
                23.5, COSMOLOGY.distmod(z).value - 19.36, np.linalg.norm([WIDTH, 0.05, 0.2])
            )
        for power in 1, 2:
            expected = np.average(z**power, weights=density)
            assert_mean(objects["z"] ** power, weight * (objects["sample"] == index), expected)


def test_errors_follow_the_stated_law():
    errors = {
        "at": 22.0,
        "m": 0.02,
        "x1": 0.3,
        "c": 0.015,
        "correlation_m_c": 0.6,
        "slope": 0.5,
        "scatter": 0.2,
    }
    objects, weight = draws(
        built_in(SurveySection(samples=[{"redshifts": [0.6, 0.6001], "errors": errors}], **QUIET))
    )
    log_error = np.log(objects["m_err"] / 0.02) - 0.5 * (COSMOLOGY.distmod(0.6).value - 19.36 - 22)
    assert_mean(log_error, weight, 0)
    assert_mean(log_error**2, weight, 0.2**2 + (0.5 * WIDTH) ** 2)
    assert np.allclose(objects["x1_err"], 15 * objects["m_err"])
    assert np.allclose(objects["cov_m_c"], 0.6 * 0.75 * objects["m_err"] ** 2)


def test_a_cut_on_an_error_truncates_the_law_of_errors():
    errors = {"m": 0.05, "x1": 0.5, "slope": 0, "scatter": 0.3}
    sample = {"errors": errors, "cuts": {"x1_err": [0.4, 0.8], "m_err": [0.0, 0.07]}}
    objects, weight = draws(built_in(SurveySection(samples=[sample], **QUIET)), 5000)
    expected = stats.truncnorm(np.log(0.8) / 0.3, np.log(1.4) / 0.3, scale=0.3)
    assert weight == pytest.approx(1, rel=1e-3)
    assert stats.kstest(np.log(objects["m_err"] / 0.05), expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "detection",
    [
        {"limit": 23.2},
        {"limit": 23.0, "width": 0.3},
        {"m": [22.0, 23.0, 24.0], "efficiency": [0.9, 0.5, 0.0]},
    ],
    ids=["hard", "smooth", "table"],
)
def test_the_weights_of_the_populations_are_in_the_ratio_of_their_detected_numbers(detection):
    component = {"offset": 0.8, "sigma": 0.5, "x1": {"mean": 0, "sd": 1}, "c": {"mean": 0, "sd": 0.1}}
    sample = {
        "redshifts": [0.55, 0.5501],
        "errors": {"m": 0.1, "slope": 0, "scatter": 0.05},
        "detection": detection,
    }
    contaminant = {"name": "cc", "fraction": 0.4, "components": [component]}
    model = built_in(SurveySection(samples=[sample], contaminants=[contaminant], **QUIET))
    m = np.arange(19.0005, 27, 0.001)
    if "limit" in detection:
        chance = stats.norm.cdf(detection["limit"], m, detection.get("width", 1e-9))
    else:
        chance = np.interp(m, detection["m"], detection["efficiency"])
    peak = COSMOLOGY.distmod(0.55).value - 19.36
    ia = 0.6 * chance @ stats.norm.pdf(m, peak, np.hypot(WIDTH, 0.1))
    other = 0.4 * chance @ stats.norm.pdf(m, peak + 0.8, np.hypot(0.5, 0.1))
    weights = [draws(model, population=population)[1] for population in (0, 1)]
    error = np.linalg.norm([stats.sem(weight) / weight.mean() for weight in weights])
    assert weights[1].mean() / weights[0].mean() == pytest.approx(other / ia, rel=4 * error)
    assert weights[0].mean() + weights[1].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("low", "high"), [(-1.0, 0.5), (0.5, 2.0), (9.0, np.inf), (-np.inf, -9.0)])
def test_deviates_between_two_ends_are_quantiles_of_the_truncated_normal(low, high):
    uniform = np.array([0.1, 0.5, 0.9])
    deviates, log_chance = normal_between(np.full(3, low), np.full(3, high), uniform)
    assert np.sort(deviates) == pytest.approx(stats.truncnorm.ppf(uniform, low, high))
    assert log_chance == pytest.approx(
        stats.norm.logpdf(deviates) - stats.truncnorm.logpdf(deviates, low, high)
    )


def test_draws_below_a_blurred_limit_have_the_moments_of_the_extended_skew_normal():
    root, direction = np.array([[0.3, 0, 0], [0.4, 0.9, 0], [0.1, -0.05, 0.2]]), np.array([1, 0.2, -0.7])
    margin, width, size = -0.1, 0.25, 40_000
    repeated = (
        np.repeat(np.asarray(one)[..., None], size, -1) for one in (root, direction[1:], margin, width)
    )
    x, log_chance = below(*repeated, np.random.default_rng(0).random((size, 4)))
    covariance = root @ root.T
    spread = np.sqrt(direction @ covariance @ direction + width**2)
    kept, slope = stats.truncnorm(-np.inf, margin / spread), covariance @ direction / spread
    assert np.allclose(log_chance, stats.norm.logcdf(margin / spread))
    x -= (slope * kept.mean())[:, None]
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert_mean(x[i], np.ones(size), 0)
        assert_mean(x[i] * x[j], np.ones(size), covariance[i, j] - slope[i] * slope[j] * (1 - kept.var()))


def test_weights_are_relative_to_the_share_that_passes_a_limit_and_a_cut_on_errors_together():
    """The limit narrows the magnitudes, and so the errors, that meet the cut. The share is approximated to 5%."""
    peak = float(COSMOLOGY.distmod(0.5).value) - 19.36
    errors = {"at": peak, "m": 0.01, "slope": 0.9, "scatter": 0.15}
    sample = {"redshifts": [0.5, 0.5001], "errors": errors, "detection": {"limit": peak - 0.2}}
    model = built_in(SurveySection(samples=[sample | {"cuts": {"m_err": [0.0, 0.0085]}}], **QUIET))
    assert draws(model)[1].mean() == pytest.approx(1, abs=0.05)


def test_a_sample_with_no_simulated_rows_joins_the_groups_nearest_in_redshift():
    model = built_in(SurveySection(samples=[{"name": "simulated"}, {"name": "other"}], **QUIET))
    objects = draws(model, 10)[0]
    z, sample = np.repeat([0.1, 0.3, 0.8, 0.25, 0.7], 40), np.repeat([0, 0, 0, 1, 1], 40)
    objects = {name: np.resize(values, 200) for name, values in objects.items()}
    objects |= {"z": z, "z_hel": z, "sample": sample}
    simulated = {name: values[sample == 0] for name, values in objects.items()}
    merged, _ = model.given(objects, np.ones(200)).regrouped(simulated, None)
    assert merged.groups(objects)[::40].tolist() == [0, 1, 2, 1, 2]


def test_draws_run_through_the_catalogue_in_order_of_redshift_across_the_bins():
    """A cache knows an object by its bits, so another order would make users pay for their answers again."""
    model = built_in(SurveySection(cosmology="bins", bins=[0.05, 0.4, 0.7, 1.0], **QUIET))
    model = model.given(draws(model, 500)[0], np.ones(500))
    uniform = np.full((200, model.dimensions), 0.5)
    uniform[:, 0] = np.linspace(0.001, 0.999, 200)
    assert np.all(np.diff(model.draw(0, uniform, model.fiducial)[0]["z"]) >= 0)
