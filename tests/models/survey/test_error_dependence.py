import numpy as np
import pytest

from tauprobe.config.schema import built_in
from tauprobe.models.survey.error_dependence import ErrorDependence
from tauprobe.models.survey.noise import covariance
from tauprobe.models.survey.section import SurveySection

SIZE = 6000


@pytest.fixture(scope="module")
def objects():
    """The error of x1 grows with x1, ever faster with redshift. The correlation of m and c grows with c."""
    rng = np.random.default_rng(0)
    z, x1, c = rng.uniform(0.1, 0.7, SIZE), rng.normal(0, 1, SIZE), rng.normal(0, 0.1, SIZE)
    m = rng.normal(24 + 5 * np.log10(z * (1 + z / 2)), 0.3)
    size = 0.03 * np.exp(z) * rng.lognormal(0, 0.2, SIZE)
    errors = {"m_err": size, "x1_err": 8 * size * np.exp(0.3 * z * x1), "c_err": 0.8 * size}
    return {
        **{
            "sample": np.zeros(SIZE, np.int8),
            "z": z,
            "z_hel": z,
            "host": np.full(SIZE, 0.5),
            "m": m,
            "x1": x1,
            "c": c,
        },
        **errors,
        "cov_m_x1": 0.3 * errors["m_err"] * errors["x1_err"],
        "cov_m_c": np.tanh(0.6 + 2 * c) * errors["m_err"] * errors["c_err"],
        "cov_x1_c": np.zeros(SIZE),
    }


def slopes(objects):
    """Of ln x1_err against z × x1, and of the inverse hyperbolic tangent of the m–c correlation against c."""
    correlation = objects["cov_m_c"] / (objects["m_err"] * objects["c_err"])
    ratio = np.log(objects["x1_err"] / objects["m_err"])
    return np.polyfit(objects["z"] * objects["x1"], ratio, 1)[0], np.polyfit(
        objects["c"], np.arctanh(correlation), 1
    )[0]


def test_the_noise_keeps_no_dependence_and_half_the_scatter_and_the_stated_errors_come_back(objects):
    dependence = ErrorDependence.of(objects, np.ones(SIZE), [0])
    noise = dependence.removed(objects)
    assert slopes(noise) == pytest.approx((0, 0), abs=0.005)
    left = np.log(noise["m_err"] / 0.03) - objects["z"]
    assert (left.mean(), left.std()) == pytest.approx((0, 0.1), abs=0.006)
    assert np.linalg.eigvalsh(covariance(noise).T).min() > 0
    assert covariance(dependence.added(noise)) == pytest.approx(covariance(objects), rel=1e-7, abs=1e-12)


def test_errors_that_show_no_dependence_are_left_alone(objects):
    order = np.random.default_rng(1).permutation(SIZE)
    shuffled = objects | {name: objects[name][order] for name in ("x1", "c")}
    assert ErrorDependence.of(shuffled, np.ones(SIZE), [0]).regressions == {}


def test_a_law_of_errors_that_is_given_is_drawn_as_it_is(objects):
    section = SurveySection(
        kind="survey", errors_at="fitted", samples=[{"errors": {"slope": 0, "scatter": 0.25}}]
    )
    model = built_in(section).given(objects, np.ones(SIZE))
    drawn, _ = model.draw(0, np.random.default_rng(1).random((5000, model.dimensions)), model.fiducial)
    assert np.log(drawn["m_err"]).std() == pytest.approx(0.25, abs=0.01)


def test_a_small_sample_keeps_its_stated_errors(objects):
    few = {name: values[:40] for name, values in objects.items()}
    assert ErrorDependence.of(few, np.ones(40), [0]).removed(few) is few


@pytest.mark.parametrize(("errors_at", "expected"), [("fitted", (0.3, 2.0)), ("true", (0, 0))])
def test_draws_state_errors_as_the_catalogue_does_only_if_asked(objects, errors_at, expected):
    model = built_in(SurveySection(kind="survey", errors_at=errors_at)).given(objects, np.ones(SIZE))
    drawn, _ = model.draw(0, np.random.default_rng(1).random((20_000, model.dimensions)), model.fiducial)
    assert slopes(drawn) == pytest.approx(expected, rel=0.03, abs=0.05)
    assert np.std(np.log(drawn["m_err"]) - drawn["z"]) == pytest.approx(0.2, abs=0.015)


def test_a_cut_on_errors_acts_on_the_stated_ones(objects):
    kept = {name: values[objects["x1_err"] < 0.45] for name, values in objects.items()}
    section = SurveySection(kind="survey", errors_at="fitted", samples=[{"cuts": {"x1_err": [0, 0.45]}}])
    model = built_in(section).given(kept, np.ones(len(kept["z"])))
    drawn, weight = model.draw(0, np.random.default_rng(1).random((20_000, model.dimensions)), model.fiducial)
    assert drawn["x1_err"][weight > 0].max() <= 0.45
    near_the_cut = np.average(drawn["x1_err"] > 0.4, weights=weight)
    assert near_the_cut == pytest.approx(np.mean(kept["x1_err"] > 0.4), rel=0.25)
