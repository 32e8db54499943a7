from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from support.toys import METHODS, candles, coin, deciding, expected_problem, mock_rates
from tauprobe import ClassifierError
from tauprobe.config.by_parameter import error_target
from tauprobe.config.schema import IntegrationSection
from tauprobe.inference.planning.displacement import displaced_fits
from tauprobe.inference.planning.extrapolation import Need, draws_needed
from tauprobe.workflows.budget import section_for_run
from tauprobe.workflows.integration import integrate


def outcome_of(problem, selector, seed=0, **section):
    return integrate(problem, selector, IntegrationSection(**section), np.random.SeedSequence(seed))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mu", [0.25, -3.0])
def test_a_distant_fit_gets_new_draws_within_the_budget(method, mu):
    asked, mock = [], coin()
    selector = deciding(lambda objects: asked.append(len(objects["m"])) or mock.passes(objects), mock.inputs)
    problem = expected_problem(candles(1, 0.3), selector, 0.3, mock_rates, mu=mu)
    outcome = outcome_of(problem, selector, method=method, queries=12_000)
    assert sum(asked) == outcome.integral.draws == 12_000
    assert abs(outcome.fit.theta[0] - mu) < 4 * outcome.mc_error.of_value[0] < 0.01
    assert abs(outcome.integral.sample.centre[0] - mu) < 0.09
    assert outcome.integral.at_fiducial.centre[0] == 0


def test_noise_in_an_early_fit_does_not_move_the_draws():
    selector = coin()
    problem = expected_problem(candles(2, declared=True), selector, 0.0, mock_rates)
    for seed in range(10):
        assert (
            len(outcome_of(problem, selector, seed, method="plain", queries=10_000).integral.sample) == 10_000
        )


def test_a_target_is_met_without_many_spare_queries():
    selector, target = coin(), 2e-3
    problem = expected_problem(candles(), selector, 0.0, mock_rates)
    outcomes = [
        outcome_of(problem, selector, seed, method="plain", target={"mu": target}) for seed in range(60)
    ]
    assert np.sqrt(np.mean([outcome.fit.theta[0] ** 2 for outcome in outcomes])) < target * (
        1 + 3 / np.sqrt(120)
    )
    needed = (0.170199 / target) ** 2
    assert all(0.9 * needed < outcome.integral.draws < 1.4 * needed for outcome in outcomes)


@pytest.mark.parametrize("method", METHODS)
def test_the_other_kinds_of_target(method):
    selector = coin()
    problem = expected_problem(candles(), selector, 0.0, mock_rates, size=400)
    outcome = outcome_of(problem, selector, method=method, target={"mu": {"fraction_of_sigma": 0.07}})
    assert 0.03 < outcome.mc_error.of_value[0] / outcome.fit.sigma[0] <= 0.07
    outcome = outcome_of(problem, selector, method=method, target={"mu": {"sigma_precision": 0.002}})
    assert 0.0008 < outcome.mc_error.of_sigma[0] / outcome.fit.sigma[0] <= 0.002


@pytest.mark.parametrize(("method", "floor"), [("plain", 0.170199), ("adaptive", 0.0304699)])
def test_the_draws_still_needed_follow_the_floor(method, floor):
    selector, section = coin(), {"method": method, "target": {"mu": 5e-5}, "max_queries": 8192}
    problem = expected_problem(candles(), selector, 0.0, mock_rates)
    outcome = outcome_of(problem, selector, **section)
    assert outcome.integral.draws == 8192
    needed = draws_needed(error_target(IntegrationSection(**section), problem.model), outcome).draws
    assert 1 / 1.5 < needed / (floor / 5e-5) ** 2 < 1.7


def test_one_wild_early_error_does_not_throw_off_the_draws_needed():
    selector = deciding(lambda objects: objects["m"] + objects["c"] < 0.02, ("m", "c"))
    problem = expected_problem(candles(features=True), selector, 0.0, mock_rates)
    section = {"method": "sobol", "target": {"mu": 1e-5}, "max_queries": 16_384}
    outcome, target = (
        outcome_of(problem, selector, **section),
        error_target(IntegrationSection(**section), problem.model),
    )
    first, *later = outcome.integral.steps
    wild = replace(outcome.integral, steps=(replace(first, error=first.error * 1e4), *later))
    usual, despite = (draws_needed(target, one) for one in (outcome, replace(outcome, integral=wild)))
    assert abs(np.log(despite.draws / usual.draws)) < 2 * despite.uncertainty < np.log(10)


@pytest.mark.parametrize("method", ["sobol", "adaptive"])
def test_displaced_fits_lie_so_many_errors_away(method):
    selector = coin()
    problem = expected_problem(candles(), selector, 0.0, mock_rates, size=10**6)
    outcome = outcome_of(problem, selector, method=method, queries=4096)
    shifts = [one.fit.theta[0] - outcome.fit.theta[0] for one in displaced_fits(problem, outcome, 1.5)[1]]
    assert sorted(shifts) == pytest.approx(np.array([-1.5, 1.5]) * outcome.mc_error.of_value[0], rel=0.1)


def test_a_fit_that_the_draws_fix_is_not_displaced():
    selector = coin()
    problem = expected_problem(candles(), selector, 0.0, mock_rates, size=100)
    assert displaced_fits(problem, outcome_of(problem, selector, method="sobol", queries=4096), 1.5)[1] == []


def test_displaced_fits_widen_each_side_of_a_range_by_its_own_change():
    need = Need(1e12, uncertainty=0.0, gamma=1.0)
    assert need.limits(1.645, 1, [0.5, 3.0, np.nan]) == pytest.approx((0.5e12, 3e12))
    assert Need(1e6, uncertainty=0.5).limits(2, 1) == pytest.approx((1e6 / np.e, 1e6 * np.e))


@pytest.mark.parametrize("method", METHODS)
def test_a_classifier_that_accepts_nothing(method):
    selector = coin(0)
    with pytest.raises(ClassifierError, match="accept nothing: all 3,000"):
        outcome_of(
            expected_problem(candles(), selector, 0.0, mock_rates), selector, method=method, queries=3000
        )


@pytest.mark.parametrize(
    ("outliers", "classifiers", "section", "method"),
    [
        (True, False, {}, "sobol"),
        (True, True, {}, "auto"),
        (False, False, {}, "auto"),
        (True, False, {"method": "adaptive"}, "adaptive"),
        (True, False, {"queries": 10}, "plain"),
    ],
)
def test_auto_keeps_weights_positive_where_it_has_no_queries_to_save(outliers, classifiers, section, method):
    study = SimpleNamespace(
        model=SimpleNamespace(outliers=object() if outliers else None),
        classifiers=[object()] * classifiers,
        integration=IntegrationSection(**section),
    )
    assert section_for_run(study, candles(1, 0.3)).method == method
