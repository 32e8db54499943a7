import numpy as np
import pytest
from scipy import stats

import generator
from tauprobe import StudyError
from tauprobe.config.loading import load
from tauprobe.config.schema import built_in
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.models.survey.laws.dust import EXPONENTIAL
from tauprobe.models.survey.section import SurveySection
from tauprobe.sampling.points import detected

TABLE = {
    "M": -19.4,
    "beta": 2.0,
    "sigma_int": 0.05,
    "lensing": 0,
    "peculiar_velocity": 0,
    "x1": {"mean": {"low": 0.4, "high": -0.3}, "sd": 0.9, "skew": -0.5},
    "c": {"mean": -0.07, "sd": 0.045},
    "dust": {"reddening": {"low": 0.08, "high": 0.12, "drift": -0.5}, "R_V": {"low": 3.0, "high": 2.0}},
}


def at_redshift(z, errors=None, **changes):
    sample = {"redshifts": [z, z + 1e-6], "errors": errors or {"m": 1e-4, "x1": 1e-4, "c": 1e-4, "slope": 0}}
    return built_in(SurveySection(kind="survey", **{**TABLE, "samples": [sample], **changes}))


def test_the_four_normals_have_the_moments_of_an_exponential():
    weight, mean, sd = EXPONENTIAL
    assert weight.sum() == pytest.approx(1, abs=1e-4)
    assert (weight @ mean, weight @ (mean**2 + sd**2)) == pytest.approx((1, 2), abs=1e-3)
    assert weight @ (mean**3 + 3 * mean * sd**2) == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize(("host", "x1_mean", "scale", "R_V"), [(0, 0.4, 0.08, 3.0), (1, -0.3, 0.12, 2.0)])
def test_draws_have_the_moments_of_the_stated_law(host, x1_mean, scale, R_V):
    model = at_redshift(0.9)
    objects = detected(model, model.fiducial, 16).objects
    m, x1, c = (objects[name][objects["host"] == host] for name in ("m", "x1", "c"))
    scale *= np.exp(-0.5 * 0.4)
    grey = m + 0.15 * x1 + 19.4 - generator.FlatwCDM(H0=70, Om0=0.3).distmod(0.9).value
    assert (x1.mean(), x1.std(), stats.skew(x1)) == pytest.approx((x1_mean, 0.9, -0.457), abs=0.02)
    assert (c.mean(), c.std()) == pytest.approx((scale - 0.07, np.hypot(scale, 0.045)), abs=1e-3)
    assert grey.mean() == pytest.approx((R_V + 1) * scale - 0.14, abs=2e-3)
    assert np.cov(grey, c)[0, 1] == pytest.approx(2 * 0.045**2 + (R_V + 1) * scale**2, rel=0.02)
    assert grey.var() == pytest.approx(0.05**2 + 0.09**2 + ((R_V + 1) ** 2 + 2) * scale**2, rel=0.02)


def test_the_density_is_near_the_integral_over_exponential_reddening():
    """Kullback–Leibler divergence, on objects drawn from the exact law."""
    rng, n = np.random.default_rng(0), 3000
    model = at_redshift(0.5, x1={"mean": {"low": 0, "high": 0}})
    noise = np.array([0.04, 0.3, 0.03])
    reddening, x1, c = rng.exponential(0.12, n), rng.normal(0, 1, n), rng.normal(-0.07, 0.045, n)
    m = -0.15 * x1 + 2 * c + rng.normal(3, 1, n) * reddening + rng.normal(0, 0.05, n)
    measured = np.array([m, x1, c + reddening]) + noise[:, None] * rng.normal(size=(3, n))

    mixing, exact = np.array([[1, -0.15, 2], [0, 1, 0], [0, 0, 1]]), 0
    for e in (np.arange(300) + 0.5) * 0.005:
        total = mixing @ np.diag([0.05**2 + e**2, 1, 0.045**2]) @ mixing.T + np.diag(noise**2)
        normal = stats.multivariate_normal([3 * e - 0.14, 0, e - 0.07], total)
        exact += normal.pdf(measured.T) * stats.expon.pdf(e, scale=0.12) * 0.005

    measured[0] += generator.FlatwCDM(H0=70, Om0=0.3).distmod(0.5).value - 19.4
    objects = {
        **dict(zip(("m", "x1", "c"), measured, strict=True)),
        **{f"{name}_err": np.full(n, sd) for name, sd in zip(("m", "x1", "c"), noise, strict=True)},
        **dict.fromkeys(("cov_m_x1", "cov_m_c", "cov_x1_c"), np.zeros(n)),
        **dict.fromkeys(("sample", "true_type"), np.zeros(n, np.int8)),
        **{"z": np.full(n, 0.5), "z_hel": np.full(n, 0.5), "host": np.ones(n)},
    }
    ours = MixtureDensity.typed(model, objects).log(model.fiducial)
    assert -0.003 < np.mean(np.log(exact) - ours) < 0.015


def test_standardized_distances_have_unit_pulls_at_every_colour():
    model = at_redshift(0.5, errors={"slope": 0})
    draws = detected(model, model.fiducial, 16)
    hubble = model.hubble_diagram(draws.objects, model.fiducial)
    pull = (hubble.mu - hubble.fitted) / hubble.mu_error
    for part in np.array_split(pull[np.argsort(draws.objects["c"])], 6):
        assert (part.mean(), part.std()) == pytest.approx((0, 1), abs=0.03)


def test_a_contaminant_has_log_odds_that_are_linear_in_redshift():
    one = {"name": "cc", "fraction": 0.2, "fraction_drift": 2.0, "components": generator.CONTAMINANTS}
    model = at_redshift(0.9, contaminants=[one])
    draws = detected(model, model.fiducial, 8)
    ia, cc = np.bincount(draws.objects["true_type"], draws.weight)
    assert cc / ia == pytest.approx(0.25 * np.exp(0.8), rel=1e-3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"dust": {}, "subtypes": [{}, {}]}, "either subtypes"),
        ({"dust": {"R_V": {"low": 3}}}, "both low and high"),
        ({"dust": {"reddening": -0.1}}, "reddening = -0.1 is outside"),
        ({"x1": {"mean": {"value": 0, "drift": 0}}}, "x1_drift"),
        ({"x1": {"sd": {"value": 1, "shifts": {"surveys": 0}}}}, "did you mean 'survey'"),
        ({"x1": {"sd": {"value": 1, "shifts": {"survey": 0}}}}, "lists every sample"),
    ],
)
def test_impossible_populations_are_refused(table, message):
    with pytest.raises(StudyError, match=message):
        load({"model": {"kind": "survey", **table}, "data": {"simulate": 10}}).model.parameters  # noqa: B018
