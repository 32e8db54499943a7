from dataclasses import replace

import numpy as np
import pytest

from support.toys import candles, coin, deciding, expected_problem, fitted, generate, mock_rates, sample_of
from tauprobe.arrays import take
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.fit import fit
from tauprobe.inference.problem import Problem


@pytest.mark.parametrize(
    ("populations", "declared", "draws"), [(1, False, 2000), (2, True, 40_000), (2, False, 10_000)]
)
@pytest.mark.slow
def test_one_run_knows_the_scatter_of_many(populations, declared, draws):
    selector, repeats = coin(), 80
    problem = expected_problem(candles(populations, -0.2, declared=declared), selector, -0.2, mock_rates)
    runs = [fitted(problem, sample_of("plain", problem, selector, draws, seed)) for seed in range(repeats)]
    scatter = np.std([(best.theta, best.sigma) for best, _ in runs], axis=0, ddof=1)
    claimed = np.mean([(errors.of_value, errors.of_sigma) for _, errors in runs], axis=0)
    assert scatter / claimed == pytest.approx(np.ones_like(scatter), abs=3.5 / np.sqrt(2 * repeats))


def test_the_error_matches_refitting_without_each_block():
    """A small catalogue that the model fits badly, so that the error in the measured ε counts."""
    selector = deciding(lambda objects: objects["m"] + objects["c"] < 0.2, ("m", "c"))
    objects = generate(np.random.default_rng(2), 500, p0=0.15)
    objects = take(objects, selector.passes(objects) & (objects["m"] <= 0.4))
    problem = Problem(candles(2, 0.4, features=True), Catalogue.of({"m": objects["m"]}), selector.inputs)
    sample = sample_of("sobol", problem, selector, 2**14)
    best, errors = fitted(problem, sample)

    shifts = []
    for block in range(32):
        factor = 1 + 1e-3 * (32 * (sample.queried.block == block) - 1)
        nudged = fit(
            problem,
            replace(sample, queried=replace(sample.queried, weight=sample.queried.weight * factor)),
        )
        shifts.append(np.array([nudged.theta - best.theta, nudged.sigma - best.sigma]) / 32e-3)
    by_refitting = np.sqrt(np.sum(np.square(shifts), axis=0) * 32 / 31)
    assert errors.of_value == pytest.approx(by_refitting[0], rel=0.1)
    assert errors.of_sigma == pytest.approx(by_refitting[1], rel=0.2)


@pytest.mark.parametrize(
    ("method", "floor"), [("plain", 0.170199), ("sobol", 0.0380577), ("adaptive", 0.0304699)]
)
def test_each_method_reaches_its_floor_on_the_mock(method, floor):
    """The floors are s.d.(μ̂)·√queries by quadrature: for plain draws, and for the classifier's noise alone."""
    selector, draws = coin(), 8192
    problem = expected_problem(candles(), selector, 0.0, mock_rates)
    errors = [fitted(problem, sample_of(method, problem, selector, draws, seed))[1] for seed in range(6)]
    assert np.mean([one.of_value[0] for one in errors]) * np.sqrt(draws) == pytest.approx(floor, rel=0.16)
    assert errors[0].plain[0, 0] == pytest.approx(0.170199, rel=0.05)


def test_n_eff_and_the_variance_of_ln_l_follow_their_definitions():
    selector, draws = coin(0.5), 20_000
    problem = expected_problem(candles(), selector, 0.0, mock_rates)
    best, errors = fitted(problem, sample_of("plain", problem, selector, draws))
    assert errors.n_eff == pytest.approx(draws, rel=0.05)
    assert errors.effective_draws == pytest.approx(draws / 2, rel=0.05)
    assert errors.log_likelihood_variance[0] == pytest.approx(
        (2 * errors.of_value[0] / best.sigma[0]) ** 2, rel=0.1
    )
