from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import tauprobe
from support.toys import candles, coin, deciding, expected_problem, fitted, mock_rates, sample_of
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.checks.diagnose import diagnose
from tauprobe.inference.fitting import fit, modes, objective, solver
from tauprobe.inference.fitting.solver import Optimum
from tauprobe.inference.problem import Problem
from tauprobe.sampling.sample import Draws


def warnings_of(problem, selector, draws=20_000, method="plain"):
    sample = sample_of(method, problem, selector, draws)
    return " ".join(diagnose(problem, sample, *fitted(problem, sample)))


@pytest.mark.parametrize("method", ["plain", "adaptive"])
def test_a_sound_study_has_no_warnings(method):
    selector = coin()
    problem = expected_problem(candles(2, -0.2, declared=True), selector, -0.2, mock_rates, size=300)
    assert warnings_of(problem, selector, method=method) == ""


def test_too_few_draws_for_the_catalogue():
    selector = coin(0.5)
    text = warnings_of(expected_problem(candles(), selector, 0.0, mock_rates), selector)
    assert "below 4N = 40,000" in text
    assert "distorts the confidence region" in text


def test_draws_far_from_the_fit():
    selector = coin()
    text = warnings_of(expected_problem(candles(1, 1.0), selector, 1.0, mock_rates, 100, mu=0.15), selector)
    assert "Set model.mu = 0.1" in text
    text = warnings_of(expected_problem(candles(1, 1.0), selector, 1.0, mock_rates, 100, mu=0.5), selector)
    assert "This is not a maximum" in text


def test_few_contaminants():
    selector = coin()
    problem = expected_problem(candles(2), selector, 0.0, mock_rates)
    assert "draws of 'CC' were accepted" in warnings_of(problem, selector, 5000)


def test_a_declared_efficiency_that_the_classifier_contradicts():
    problem = expected_problem(candles(2, -0.2, declared=True), coin(), -0.2, mock_rates)
    assert "'CC' declares an efficiency of 0.05, but 0.1" in warnings_of(problem, coin(false_positive=0.12))
    # Its 5% of the contaminants are all the brightest ones.
    rng = np.random.default_rng(0)
    sloped = deciding(
        lambda o: np.where(o["true_type"] == 0, rng.random(len(o["m"])) < 0.95, o["m"] < -0.672),
        ("m", "true_type"),
    )
    assert "'CC' declares a constant efficiency, but it varies with m" in warnings_of(problem, sloped)


def test_data_that_the_model_does_not_describe():
    rng, selector = np.random.default_rng(0), coin()
    good = -np.abs(rng.normal(0, 0.1, 2000))
    for m, expected in (
        (good, None),
        (np.append(good, -3.0), "1 of the objects lie far outside"),
        (rng.uniform(-0.16, 0, 2000), "does not follow the fitted model"),
    ):
        text = warnings_of(Problem(candles(), Catalogue.of({"m": m}), selector.inputs), selector, 50_000)
        assert expected in text if expected else not text


@pytest.mark.parametrize(
    ("size", "priors", "curved"),
    [(10_000, {}, True), (500, {}, True), (10_000, {"Om": {"mean": 0.3, "sd": 0.005}}, False)],
)
def test_a_curved_ridge(size, priors, curved):
    shapes = ["x1_mean", "x1_sd", "c_mean", "c_sd", "alpha", "beta", "sigma_int"]
    model = {"kind": "survey", "cosmology": "wCDM", "fixed": shapes, "priors": priors, "group_width": 1.0}
    samples = [{"redshifts": [0.05, 0.7], "detection": {"limit": 26.0}}]
    study = {"model": {**model, "samples": samples}, "data": {"typical": size}}
    result = tauprobe.run({**study, "integration": {"method": "sobol", "queries": 2**15}}, None)
    assert any("far from Gaussian" in warning for warning in result.warnings) == curved
    assert not any("distorts" in warning for warning in result.warnings)


def test_an_idle_parameter_does_not_hide_a_ridge():
    shapes = ["x1_mean", "x1_sd", "c_mean", "c_sd", "alpha", "beta", "sigma_int"]
    model = {
        "kind": "survey",
        "cosmology": "wCDM",
        "fixed": shapes,
        "free": ["survey_limit"],
        "group_width": 1.0,
    }
    samples = [{"redshifts": [0.05, 0.7], "detection": {"limit": 30.0, "width": 0.3}}]
    study = {"model": {**model, "samples": samples}, "data": {"typical": 10_000}}
    result = tauprobe.run({**study, "integration": {"method": "sobol", "queries": 2**14}}, None)
    assert result.diagnostics["flags"] == ["unconstrained"]
    assert any("far from Gaussian" in warning for warning in result.warnings)


def with_a_pole(size, m, pole):
    """A sample, and the same with weights of both signs at `m`, whose sum grows to cancel S̄ near μ = `pole`."""
    selector = deciding(lambda objects: objects["m"] < 0)
    problem = expected_problem(candles(1, 1.0), selector, 1.0, lambda m: 1.0 * (m < 0)[None], size)
    sample = sample_of("sobol", problem, selector, 16_384)
    weight = -0.5 * norm.cdf(0, pole, 0.1) * np.exp(norm.logpdf(m, 0, 0.1) - norm.logpdf(m, pole, 0.1))
    signs, zeros = np.repeat([1, -1], [60, 50]), np.zeros(110, int)
    stray = Draws({"m": m + 0.02 * np.sin(np.arange(110)), "true_type": zeros}, weight * signs / 10, zeros)
    return problem, sample, replace(sample, unqueried=stray)


def test_a_pole_is_not_taken_for_the_maximum():
    problem, sound, spoilt = with_a_pole(1000, m=0.3, pole=0.26)
    best, wanted = fit.fit(problem, spoilt), fit.fit(problem, sound)
    assert np.isnan(best.likelihood.value(np.array([0.27])))
    assert best.flags == []
    assert best.theta == pytest.approx(wanted.theta, abs=0.1 * wanted.sigma[0])


@pytest.mark.parametrize(
    ("size", "m", "warning"), [(1000, 0.6, "did not converge"), (100, 5.0, "makes S̄ negative")]
)
def test_a_pole_near_the_fit_is_reported(size, m, warning):
    problem, _, spoilt = with_a_pole(size, m, pole=0.03)
    assert warning in " ".join(diagnose(problem, spoilt, *fitted(problem, spoilt)))


def test_a_negligible_weight_that_explodes_is_trimmed(monkeypatch):
    selector = deciding(lambda objects: objects["m"] < 0)
    problem = expected_problem(candles(1, 1.0), selector, 1.0, lambda m: 1.0 * (m < 0)[None], 10)
    sound, zero = sample_of("sobol", problem, selector, 16_384), np.zeros(1, int)
    # Reweighting multiplies this draw by exp(300 μ), so it cancels S̄ at μ = 0.02, which is well within one error.
    spoilt = replace(
        sound, unqueried=Draws({"m": np.array([3.0]), "true_type": zero}, np.array([-1e-3]), zero)
    )
    best, wanted = fit.fit(problem, spoilt), fit.fit(problem, sound)
    assert best.flags == []
    assert best.theta == pytest.approx(wanted.theta, abs=1e-3 * wanted.sigma[0])
    monkeypatch.setattr(objective, "_MOST_TRIMS", 0)
    assert "not_converged" in fit.fit(problem, spoilt).flags


def test_an_optimiser_that_stops_on_a_slope_is_not_believed(monkeypatch):
    for module in modes, solver:
        monkeypatch.setattr(module, "maximize", lambda _, start, *__: Optimum(start, 0.0, converged=True))
    monkeypatch.setattr(solver, "_MOST_NEWTON_STEPS", 0)
    selector = coin()
    problem = expected_problem(candles(1, 1.0), selector, 1.0, mock_rates, 100, mu=0.02)
    assert "did not converge" in warnings_of(problem, selector)
