"""The size of a forecast's pilot, its ranges and its warnings."""

from dataclasses import replace

import numpy as np
import pytest

import tauprobe
from support.real_service import serving
from support.toys import candles, coin, deciding, expected_problem, mock_rates, model_table
from tauprobe.config.by_parameter import error_target
from tauprobe.config.schema import IntegrationSection
from tauprobe.inference.planning import displacement
from tauprobe.inference.planning.displacement import displaced_fits, error_ratios
from tauprobe.workflows import forecast as forecasting
from tauprobe.workflows.integration import integrate
from tauprobe.workflows.table_forecast import Range

SEED = np.random.SeedSequence(101)
PLAIN = Range(1e6, 1e6, 1e6)
WIDE = "more than a factor of ten"


@pytest.fixture(scope="module")
def mock():
    with serving(plugin="random-efficiency", name="mock") as url:
        yield {"url": url, "name": "mock"}


def study(stage, populations):
    """With two populations, a few accepted contaminants decide their fraction, so a small pilot is uncertain."""
    return {
        "seed": 101,
        "model": model_table(populations, declared=populations == 2),
        "classifiers": [stage],
        "data": {"typical": 10_000},
        "integration": {"target": {"mu": 2e-4}},
    }


def width(forecast):
    return forecast.methods["auto"]["queries_high"] / forecast.methods["auto"]["queries_low"]


def test_a_narrow_range_has_the_default_pilot_and_no_warning(mock):
    forecast = tauprobe.forecast(study(mock, 1), None)
    assert width(forecast) < 4
    assert forecast.queries["requested"] == 2 * 8192
    assert not forecast.warnings


def test_an_uncertain_pilot_is_enlarged_unless_its_size_is_given(mock, tmp_path):
    wanted, cache = study(mock, 2), tmp_path / "cache.sqlite"
    given = tauprobe.forecast(wanted, cache, pilot=8192)
    assert given.queries["requested"] == 2 * 8192
    assert width(given) > 10
    assert any(WIDE in warning and "adaptive" in warning for warning in given.warnings)
    assert given.methods["sobol"]["queries_high"] <= 2 * given.methods["plain"]["queries_high"]
    assert width(tauprobe.forecast(wanted, cache, offline=True)) == width(given)

    overrides = {"integration.max_queries": 16_384}
    enlarged = tauprobe.forecast(wanted, cache, overrides=overrides)
    assert enlarged.queries["sent"] == 8192
    assert width(enlarged) < width(given)
    run = tauprobe.run(wanted, cache, overrides=overrides)
    assert (run.queries["cached"], run.queries["sent"]) == (16_384, 0)


def pilot_of(target, most, method="sobol", objects=10_000):
    """A pilot, and the integral of the whole run with the same seed."""
    selector = deciding(lambda draws: draws["m"] + draws["c"] < 0.02, ("m", "c"))
    problem = expected_problem(candles(features=True), selector, 0.0, mock_rates, size=objects)
    section = IntegrationSection(method=method, target={"mu": target})
    outcome = integrate(problem, selector, section, SEED, most)
    pilot = forecasting._Pilot(
        problem, error_target(section, problem.model), method, outcome, most, redraw=False
    )
    return pilot, integrate(problem, selector, section, SEED).integral


def test_a_range_starts_at_the_end_of_the_round_that_the_pilot_cut_short():
    pilot, run = pilot_of(5e-4, 4200)
    assert pilot.outcome.integral.draws == 4200
    next_stop = min(step.draws for step in run.steps if step.draws > 4200)
    assert pilot.outcome.integral.planned == next_stop <= pilot.own_draws(True, PLAIN).low


@pytest.mark.parametrize(("objects", "noisy"), [(100, False), (10**6, True)])
def test_a_noisy_fit_of_many_parameters_allows_for_a_round_that_quadruples_the_run(
    monkeypatch, objects, noisy
):
    monkeypatch.setattr(displacement, "MANY_PARAMETERS", 0)
    pilot, run = pilot_of(2.5e-4, 2048, "adaptive", objects)
    draws = pilot.own_draws(True, PLAIN)
    assert draws.low <= run.draws <= draws.high
    assert (draws.high >= 4 * draws.low) == noisy


def test_a_pilot_that_was_the_whole_run_gives_its_cost_exactly(monkeypatch):
    monkeypatch.setattr(displacement, "MANY_PARAMETERS", 0)
    pilot, run = pilot_of(1e-3, 32_768)
    assert pilot.own_draws(True, PLAIN) == (run.draws,) * 3


def at_pole(solution):
    """The solution as it is when its fit runs to a zero of S̄."""
    errors = solution.mc_error
    errors = replace(errors, covariance=errors.covariance * 1e12, noisiest=errors.noisiest * 1e6)
    return replace(solution, mc_error=errors)


def without_errors(solution):
    return replace(
        solution,
        fit=replace(solution.fit, covariance=np.full((1, 1), np.nan)),
        mc_error=replace(solution.mc_error, covariance=np.full((1, 1), np.nan)),
    )


@pytest.mark.parametrize("spoil", [at_pole, without_errors])
def test_a_pilot_with_no_usable_error_is_bounded_by_plain_draws(spoil):
    pilot, run = pilot_of(5e-4, 4200)
    plain = pilot.plain_draws()
    draws = replace(pilot, outcome=spoil(pilot.outcome)).own_draws(True, plain)
    assert draws.low <= run.draws <= draws.high == plain.high


def test_a_displaced_fit_at_a_pole_is_replaced_by_the_mirror_of_the_other(monkeypatch):
    selector = coin()
    problem = expected_problem(candles(), selector, 0.0, mock_rates, size=10**6)
    outcome = integrate(problem, selector, IntegrationSection(method="sobol", queries=4096), SEED)
    solve = displacement.solve

    def pole_above(*arguments):
        solution = solve(*arguments)
        return at_pole(solution) if solution.fit.theta[0] > outcome.fit.theta[0] else solution

    monkeypatch.setattr(displacement, "solve", pole_above)
    one, other = error_ratios(*displaced_fits(problem, outcome, 1.645), lambda fit: fit.mc_error.of_value[0])
    assert 0.5 < one < 2
    assert one * other == pytest.approx(1)
