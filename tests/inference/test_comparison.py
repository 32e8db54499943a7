import tomllib
from importlib.resources import files

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from candle_quadrature import exact
from support.comparing import appraised, expected_survey, selection
from support.toys import coin, deciding, mock_rates, model_table
from tauprobe.inference.comparison.appraisal import BIASES
from tauprobe.inference.comparison.biases import Biases
from tauprobe.inference.comparison.paired import Paired
from tauprobe.inference.comparison.ranking import ranks, separated

CONTAMINANTS = {"offset": 1.0, "sigma": 0.6, "x1": {"mean": 0.0, "sd": 1.5}, "c": {"mean": 0.1, "sd": 0.14}}


def survey_table(offset=1.0, **changes):
    return {
        "kind": "survey",
        "contaminants": [{"name": "cc", "fraction": 0.4, "components": [{**CONTAMINANTS, "offset": offset}]}],
        "samples": [{"redshifts": [0.05, 0.8], "detection": {"limit": 23.8, "width": 0.3}}],
        "fixed": ["x1_mean", "x1_sd", "c_mean", "c_sd", "alpha", "beta"],
        **changes,
    }


def brighter_than(cut):
    return deciding(lambda objects: objects["m"] < cut)


@pytest.mark.parametrize("cut", [-0.2, -0.1, 0.1])
def test_a_cut_on_candles_gives_the_truncated_normal(cut):
    found = appraised(expected_survey(model_table(m_lim=np.inf), draws=2**15), brighter_than(cut))
    efficiency, kept = norm.cdf(cut, scale=0.1), truncnorm(-np.inf, cut / 0.1, scale=0.1)
    assert found.sample["efficiency"].value == pytest.approx(efficiency, rel=0.01)
    sigma = 0.1**2 / kept.std() / np.sqrt(20_000 * efficiency)
    assert found.parameters["sigma"].value == pytest.approx([sigma], rel=0.02)
    assert found.parameters["bias_if_ignored"].value == pytest.approx([kept.mean()], rel=0.005)
    assert found.rough == ()


@pytest.mark.parametrize(
    ("m_lim", "cut", "common"), [(0.5, 0.1, None), (0.5, 0.05, 0.2), (np.inf, 0.9, None)]
)
def test_every_figure_of_two_populations_agrees_with_quadrature(m_lim, cut, common):
    survey = expected_survey(model_table(2, m_lim), draws=2**15)
    found = appraised(survey, brighter_than(cut), common and brighter_than(common))
    truth = exact(lambda m: m < cut, m_lim, 2, common=lambda m: m < (common or np.inf))
    for key, figure in found.sample.items():
        assert figure.value == pytest.approx(truth[key], rel=0.002)
    for key in "sigma", *BIASES:
        figure, count = found.parameters[key], len(truth[key])
        assert np.all(np.abs(figure.value[:count] - truth[key]) <= 3 * figure.error[:count] + 1e-6), key
        assert figure.error[0] < 0.2 * truth["sigma"][0]
    assert np.isnan(found.parameters["bias_if_pure"].value[1])


@pytest.mark.parametrize("declared", [False, True])
def test_an_efficiency_that_depends_on_the_type_is_measured_even_if_declared(declared):
    survey = expected_survey(model_table(2, 0.3, declared=declared))
    found, truth = appraised(survey, coin(0.8, 0.4)), exact(lambda m: np.array([[0.8], [0.4]]), 0.3, 2)
    for key in "sigma", *BIASES:
        figure, count = found.parameters[key], len(truth[key])
        assert np.all(np.abs(figure.value[:count] - truth[key]) < 4 * figure.error[:count]), key
    assert found.parameters["sigma"].value == pytest.approx(truth["sigma"], rel=0.02)
    assert abs(truth["sigma"][1] / exact(mock_rates, 0.3, 2)["sigma"][1] - 1) > 0.2


def test_features_that_are_fitted_tell_the_populations_apart():
    table = model_table(2, 0.2, features=True)
    with_them, without = (
        appraised(expected_survey(table, draws=4096, data=data)).parameters["sigma"].value[1]
        for data in ({}, {"features": []})
    )
    assert without == pytest.approx(exact(lambda m: 1.0, 0.2, 2)["sigma"][1], rel=0.03)
    assert with_them < 0.7 * without


@pytest.mark.slow
def test_stated_errors_of_values_and_differences_are_the_scatter_over_seeds():
    keys, figures = ("sigma", *BIASES), []
    for seed in range(24):
        survey, noise = (
            expected_survey(model_table(2, 0.5), draws=2048, seed=seed),
            np.random.default_rng(seed),
        )
        blurred = survey.queried.objects["m"] + noise.normal(0, 0.1, len(survey.queried))
        one, other = (
            appraised(survey, deciding(lambda _, passed=blurred < cut: passed)) for cut in (0.2, 0.205)
        )
        values = [one.sample["purity"], *(one.parameters[key][0] for key in keys)]
        figures.append([*values, *((one.parameters[key] - other.parameters[key])[0] for key in keys)])
    scatter = np.std([[each.value for each in row] for row in figures], axis=0, ddof=1)
    stated = np.sqrt(np.mean([[each.error**2 for each in row] for row in figures], axis=0))
    assert scatter / stated == pytest.approx(1, abs=3 / np.sqrt(48))
    assert stated[6] < 0.5 * stated[2]


def test_a_perfect_classifier_leaves_the_fraction_unknown_and_the_rest_as_for_one_population():
    perfect = deciding(lambda objects: objects["true_type"] == 0, ("true_type",))
    found = appraised(expected_survey(model_table(2, 0.0), draws=4096), perfect)
    size = float(found.sample["objects"].value)
    assert found.parameters["sigma"].value[0] == pytest.approx(
        0.1 / np.sqrt(size * (1 - 2 / np.pi)), rel=0.01
    )
    assert np.isnan(found.parameters["sigma"].value[1])
    ignored, *others = (found.parameters[key][0] for key in BIASES)
    assert abs(ignored.value) < 3 * ignored.error < found.parameters["sigma"].value[0]
    assert [other.value for other in others] == pytest.approx([0, 0], abs=1e-12)


def test_a_bias_beyond_the_draws_is_called_rough():
    survey = expected_survey(model_table(m_lim=np.inf), draws=2**14)
    assert appraised(survey, brighter_than(-0.2), brighter_than(0.3)).rough == ("bias_if_ignored",)
    mixed = expected_survey(model_table(2, 0.2), draws=2048)
    assert "bias_if_contaminants_differ" in appraised(mixed, shift=-3.0).rough


def test_shifted_contaminants_of_a_survey_are_those_of_another_offset():
    survey, brighter = (expected_survey(survey_table(offset), draws=2**13) for offset in (1.0, 0.7))
    ratio = Biases(survey, survey.unselected, {"m": -0.3})._contaminant_ratio

    def contaminants(some, factor=1.0):
        """Their mean residual at low redshift, where nearly all are detected."""
        objects, weight = some.draws.objects, some.draws.weight * factor
        residual = some.model.hubble_diagram(objects, some.truth)
        rows = (objects["true_type"] == 1) & (objects["z"] < 0.45)
        return np.average((residual.mu - residual.fitted)[rows], weights=weight[rows])

    assert contaminants(survey, ratio) == pytest.approx(contaminants(brighter), abs=0.05)
    assert contaminants(survey) - contaminants(brighter) > 0.2


def test_the_figure_of_merit_is_that_of_the_ellipse_and_grows_with_the_survey():
    table = survey_table(cosmology="w0waCDM", contaminants=[])
    table["fixed"] += ["Om"]
    small, large = (appraised(expected_survey(table, size, draws=4096)) for size in (2000, 8000))
    assert large.sample["figure_of_merit"].value / small.sample["figure_of_merit"].value == pytest.approx(
        4, rel=0.02
    )
    # det Cov(w0, wa) = Var(wa) Var(w0 | wa)
    held = appraised(expected_survey({**table, "fixed": [*table["fixed"], "wa"]}, 2000, draws=4096))
    area = small.parameters["sigma"].value[1] * held.parameters["sigma"].value[0]
    assert small.sample["figure_of_merit"].value == pytest.approx(1 / area, rel=1e-6)
    relative = sum(
        one.deviations / one.value for one in (small.parameters["sigma"][1], held.parameters["sigma"][0])
    )
    assert small.sample["figure_of_merit"].error == pytest.approx(np.linalg.norm(relative) / area, rel=1e-4)


def test_a_prior_away_from_the_truth_is_no_bias():
    cut = deciding(lambda objects: objects["m"] < 23.3)
    on, off = (
        appraised(expected_survey(table, 2000, draws=2048), cut).parameters["bias_if_ignored"].value
        for table in (
            survey_table(contaminants=[], priors={"Om": {"mean": mean, "sd": 0.01}}) for mean in (0.3, 0.4)
        )
    )
    assert on[0] > 0.01
    assert off == pytest.approx(on)


def test_plain_draws_needed_follow_the_papers_error():
    survey = expected_survey(model_table(m_lim=-0.1), detected=round(1000 / 0.95), draws=2**14)
    needed = appraised(survey, coin(), target={"mu": 0.001}).draws_needed
    assert needed["plain"] == pytest.approx(1.05 * (0.229935 / 0.001) ** 2, rel=0.03)
    assert 10 < needed["plain"] / needed["sobol"] < 30


def test_no_two_ranks_differ_unless_their_figures_are_separated():
    rng = np.random.default_rng(0)
    for _ in range(100):
        figures = [
            Paired(np.array(rng.uniform(1, 2)), rng.lognormal(-5, 1) * rng.normal(size=8)) for _ in range(6)
        ]
        found = ranks([*figures, Paired(np.array(np.nan), np.zeros(8))])
        assert found.pop() is None
        for one, rank in zip(figures, found, strict=True):
            better = [other for other, its in zip(figures, found, strict=True) if its < rank]
            assert len(better) == rank - 1
            assert all(separated(one, other) and other.value < one.value for other in better)
    # Errors that are shared do not blur a difference.
    shared = np.ones(8)
    assert ranks([Paired(np.array(value), shared) for value in (1.2, 1.0, 1.2, 1.1)]) == [3, 1, 3, 2]


@pytest.mark.parametrize("seed", range(3))
def test_a_pure_fit_with_no_clear_maximum_is_rough_for_every_seed(seed):
    """With 60% of contaminants, w0 has one shallow maximum near −1.25 and another on its bound."""
    table = tomllib.loads((files("tauprobe.config") / "examples/compare.toml").read_text("utf-8"))["model"]
    survey = expected_survey(table, draws=2**14, seed=seed)
    biases = Biases(survey, survey.unselected, {})
    mostly_ia = deciding(
        lambda objects: (objects["true_type"] == 0) | (objects["m"] % 0.01 < 0.001), ("true_type",)
    )
    rough = [
        biases.if_pure(survey.select(one), one).rough
        for one in (survey.unselected, selection(survey, mostly_ia))
    ]
    assert rough == [True, False]
