import numpy as np
import pytest
from scipy import optimize, stats

from support.toys import (
    MEANS,
    SDS,
    candles,
    coin,
    deciding,
    density,
    expected_problem,
    fitted,
    generate,
    magnitudes,
    mock_rates,
    sample_of,
)
from tauprobe.arrays import take
from tauprobe.config.schema import built_in
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.fit import fit
from tauprobe.inference.fitting.uncorrected import fit_uncorrected
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.problem import Problem
from tauprobe.models.candles import CandlesSection

M_LIM = 0.4
TILTED = deciding(lambda objects: objects["m"] + objects["c"] < 0.2, ("m", "c"))


def tilted_rates(m):
    return stats.norm.cdf(0.2 - m, MEANS[:, 1:2], SDS[:, 1:2])


@pytest.mark.parametrize("m_lim", [-0.2, 0.0, 0.2])
def test_the_pure_sample_has_the_truncated_normals_error(m_lim):
    selector = deciding(lambda objects: np.ones(len(objects["m"])))
    problem = expected_problem(candles(1, m_lim), selector, m_lim, mock_rates)
    best, errors = fitted(problem, sample_of("sobol", problem, selector, 2**16))
    truncated = stats.truncnorm(-np.inf, m_lim / 0.1, 0, 0.1)
    assert abs(best.theta[0]) < 4 * errors.of_value[0] < 1e-4
    assert best.sigma[0] == pytest.approx(0.01 / truncated.std() / 100, rel=1e-3)
    assert np.concatenate(fit_uncorrected(problem)) == pytest.approx([truncated.mean(), 1e-3], rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "treatment"), [(("m",), Treatment.MEASURED), (("m", "c"), Treatment.CANCELS)]
)
def test_two_populations_match_the_exact_likelihood(columns, treatment):
    objects = generate(np.random.default_rng(1), 40_000, mu=0.03, p0=0.2)
    objects = take(objects, TILTED.passes(objects) & (objects["m"] <= M_LIM))
    m, grid = objects["m"], magnitudes(M_LIM)
    given = stats.norm.pdf(objects["c"], MEANS[:, 1:2], SDS[:, 1:2]) if "c" in columns else tilted_rates(m)
    on_grid = tilted_rates(grid)

    def cost(theta):
        sbar = (density(grid, *theta) * on_grid).sum()
        return len(m) * np.log(sbar) - np.log((density(m, *theta) * given).sum(axis=0)).sum()

    exact = optimize.minimize(
        cost, [0.03, 0.2], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-6}
    ).x
    steps = np.diag([1e-3, 3e-3])
    hessian = [
        [
            (cost(exact + a + b) - cost(exact + a - b) - cost(exact - a + b) + cost(exact - a - b))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    catalogue = Catalogue.of({name: objects[name] for name in columns})
    problem = Problem(candles(2, M_LIM, features=True), catalogue, TILTED.inputs)
    best = fit(problem, sample_of("sobol", problem, TILTED, 2**18))
    assert problem.treatment is treatment
    assert not best.flags
    assert np.all(np.abs(best.theta - exact) < 0.15 * best.sigma)
    assert best.sigma == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=0.03)


def test_a_constant_efficiency_in_r_would_be_biased_where_the_measured_one_is_not():
    for declared in (False, True):
        model = candles(2, M_LIM, features=True, declared=declared)
        problem = expected_problem(model, TILTED, M_LIM, tilted_rates, size=100_000, mu=0.03, p0=0.2)
        best = fit(problem, sample_of("sobol", problem, TILTED, 2**18))
        worst = np.max(np.abs(best.theta - [0.03, 0.2]) / best.sigma)
        assert worst > 5 if declared else worst < 0.5


def test_a_sample_with_no_contaminants_is_on_the_bound():
    selector = coin()
    problem = expected_problem(candles(2, -0.2), selector, -0.2, lambda m: np.array([[1], [0]]) * (m > -0.4))
    best = fit(problem, sample_of("sobol", problem, selector, 2**14))
    assert best.flags == ["on_bound"]
    assert best.theta[1] == pytest.approx(1, abs=1e-5)


def test_a_population_that_never_passes_leaves_its_fraction_unconstrained():
    selector = coin(false_positive=0)
    problem = expected_problem(candles(2), selector, 0.0, lambda m: np.array([[1], [0]]))
    best, errors = fitted(problem, sample_of("plain", problem, selector, 5000))
    assert best.flags == ["unconstrained"]
    assert np.isnan(best.sigma[1])
    assert abs(best.theta[0]) < 4 * errors.of_value[0] < 0.02


def test_a_second_maximum_is_reported():
    # Either of two narrow populations could be the one that was seen.
    populations = [{"fraction": 0.5, "M": 0.0, "sigma": 0.1}, {"fraction": 0.5, "M": 0.2, "sigma": 0.1}]
    model = built_in(CandlesSection(kind="candles", mu=-0.08, populations=populations))
    selector = deciding(lambda objects: np.ones(len(objects["m"])))
    problem = Problem(model, Catalogue.of({"m": np.linspace(-0.1, 0.1, 40)}), selector.inputs)
    best = fit(problem, sample_of("sobol", problem, selector, 2**14))
    assert "second_maximum" in best.flags
    assert sorted([best.theta[0], best.secondary_modes[0].theta[0]]) == pytest.approx([-0.2, 0.0], abs=0.01)
