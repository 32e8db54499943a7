import numpy as np
import pytest
from scipy import stats

import generator
from tauprobe import StudyError
from tauprobe.arrays import take
from tauprobe.config.schema import built_in
from tauprobe.inference.checks.consistency import check_consistency
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.models.survey.noise import ErrorLaw, covariance, kalman_update, repaired
from tauprobe.models.survey.section import SurveySection
from tauprobe.sampling.plain import DrawStream
from tauprobe.sampling.points import detected

TABLE = {"m": [22.0, 23.0, 24.0], "efficiency": [0.9, 0.5, 0.0]}
RICH = {
    "mass_step": 0.05,
    "x1_drift": 0.3,
    "c_drift": -0.02,
    "subtypes": [
        {},
        {"weight": 0.5, "offset": 0.04, "x1": {"mean": -1, "sd": 0.7}, "c": {"mean": 0.1, "sd": 0.1}},
    ],
    "contaminants": [
        {"name": "Ibc", "fraction": 0.2, "components": generator.CONTAMINANTS},
        {"name": "II", "fraction": 0.3, "components": generator.CONTAMINANTS[:1]},
    ],
    "free": ["Ibc2_offset", "Ibc2_weight", "Ibc1_sigma", "II_alpha", "II_beta", "II_x1_mean", "II_c_sd"],
    "samples": [
        {"name": "near", "redshifts": [0.02, 0.1], "contaminated": False, "detection": {"limit": 18.0}},
        {
            "name": "far",
            "detection": {"limit": 23.5, "width": 0.3, "colour": 0.5, "fit": True},
            "cuts": generator.CUTS,
        },
        {"name": "listed", "redshifts": [0.3, 0.9], "detection": TABLE},
    ],
}


DUSTY = {
    **{key: value for key, value in RICH.items() if key != "subtypes"},
    "x1": {
        "mean": {"low": 0.3, "high": -0.3, "shifts": {"near": -0.2}},
        "sd": {"low": 0.8, "high": 1.1, "drift": -0.2},
        "skew": {"value": -0.5, "drift": 0.3},
    },
    "error_scale": 0.8,
    "c": {"mean": {"low": -0.08, "high": -0.06}, "sd": {"value": 0.04, "shifts": {"far": 0.1}}},
    "dust": {
        "reddening": {"low": 0.09, "high": 0.12, "drift": -0.3, "shifts": {"near": 0.2, "listed": -0.1}},
        "R_V": {"low": 3.0, "high": 2.0, "drift": 0.4},
        "R_V_sd": {"low": 1.3, "high": 0.9},
    },
    "contaminants": [{**one, "fraction_drift": 1.5 - 2 * k} for k, one in enumerate(RICH["contaminants"])],
    "free": [*RICH["free"], "far_stretch"],
}


def survey(**table):
    return built_in(SurveySection(kind="survey", **table))


def moment(values, weight):
    """A weighted mean, and the error that it would have with independent draws."""
    mean = np.average(values, weights=weight)
    return mean, np.linalg.norm(weight * (values - mean)) / weight.sum()


def simulated(model, n, seed=0):
    return DrawStream(model, model.fiducial, np.random.SeedSequence(seed)).unweighted(0, n)


@pytest.mark.parametrize(
    "table",
    [
        {**RICH, "cosmology": "w0waCDM"},
        {**RICH, "cosmology": "bins", "bins": [0.01, 0.4, 1.0]},
        DUSTY,
        {**DUSTY, "dust": None},
    ],
)
def test_every_derivative_matches_finite_differences(table):
    model = survey(**table)
    objects = simulated(model, 300)
    objects = model.prepare({**objects, "host": np.random.default_rng(0).random(len(objects["z"]))})
    theta = model.fiducial + 0.05 * model.scales
    for population in range(3):
        score = model.log_density_and_score(population, objects, theta)[1]
        for k, step in enumerate(np.diag(1e-5 * model.scales)):
            above, below = (model.log_density(population, objects, theta + sign * step) for sign in (1, -1))
            assert score[k] == pytest.approx((above - below) / (2 * step[k]), rel=1e-5, abs=1e-5), (
                model.names[k]
            )


def test_the_density_is_the_multivariate_normal():
    model = survey(samples=[{"errors": {"slope": 0.0}}], mass_step=0.1, lensing=0.05, peculiar_velocity=0)
    objects = take(simulated(model, 50), slice(5))
    ours = MixtureDensity.typed(model, objects).log(model.fiducial)
    mixing = np.array([[1, -0.15, 3.1], [0, 1, 0], [0, 0, 1]])
    for i, z in enumerate(objects["z"]):
        mean = generator.FlatwCDM(H0=70, Om0=0.3).distmod(z).value - 19.36 + 0.1 * (0.5 - objects["host"][i])
        total = (
            mixing @ np.diag([0.1**2 + (0.05 * z) ** 2, 1, 0.08**2]) @ mixing.T + covariance(objects)[..., i]
        )
        point = [objects[name][i] for name in ("m", "x1", "c")]
        assert ours[i] == pytest.approx(
            stats.multivariate_normal([mean, 0, 0], total).logpdf(point), abs=1e-4
        )


@pytest.mark.parametrize(
    ("detection", "chance"),
    [
        ({"limit": 22.9}, lambda o: o["m"] <= 22.9),
        (
            {"limit": 22.8, "width": 0.2, "colour": 1.5, "stretch": 0.2},
            lambda o: stats.norm.cdf(22.8 - o["m"] - 1.5 * o["c"] - 0.2 * o["x1"], scale=0.2),
        ),
        (TABLE, lambda o: np.interp(o["m"], TABLE["m"], TABLE["efficiency"])),
    ],
)
def test_weighted_draws_equal_rejecting_the_undetected(detection, chance):
    sample = {"redshifts": [0.6, 0.6001], "errors": {"m": 0.12, "slope": 0.6}}
    subtypes = RICH["subtypes"]
    everything = survey(samples=[sample], subtypes=subtypes)
    limited = survey(samples=[{**sample, "detection": detection, "cuts": {"x1": [-2, 2]}}], subtypes=subtypes)
    plain, drawn = detected(everything, everything.fiducial, 17), detected(limited, limited.fiducial, 15)
    kept = plain.weight * chance(plain.objects) * (np.abs(plain.objects["x1"]) <= 2)
    for name in "m", "x1", "c", "m_err":
        middle = np.average(plain.objects[name], weights=kept)
        for power in 1, 2:
            (one, error), (other, other_error) = (
                moment((draws.objects[name] - middle) ** power, weight)
                for draws, weight in ((plain, kept), (drawn, drawn.weight))
            )
            assert abs(one - other) < 3.5 * np.hypot(error, other_error), (name, power)


def test_the_score_of_draws_has_no_mean_only_if_the_error_counts_as_a_measurement():
    model = survey(samples=[{"redshifts": [0.7, 0.7001], "errors": {"m": 0.1, "slope": 0.9, "scatter": 0.2}}])
    draws = detected(model, model.fiducial, 16)
    naive = survey(samples=[{"errors": {"slope": 0.0}}])

    def largest_mean(one):
        score = MixtureDensity.typed(one, draws.objects).log_and_gradient(one.fiducial)[1]
        return np.abs(score.mean(axis=1) / score.std(axis=1)).max()

    assert largest_mean(model) < 0.004 < 0.02 < largest_mean(naive)


@pytest.mark.parametrize("cuts", [{}, {"x1_err": [0.1, 0.6]}])
def test_the_error_law_is_learned_from_a_selected_catalogue(cuts):
    errors = {"at": 23.0, "m": 0.04, "slope": 0.5, "scatter": 0.3}
    objects = simulated(
        survey(samples=[{"errors": errors, "detection": {"limit": 23.5}, "cuts": cuts}]), 60_000
    )
    bounds = np.log([cuts.get("x1_err", [1e-99, 1e99])]).T + np.log(objects["m_err"] / objects["x1_err"])
    law = ErrorLaw.learned(objects, np.ones(len(objects["z"])), bounds)
    assert (law.slope, law.scatter) == pytest.approx((0.5, 0.3), abs=0.03)
    assert np.exp(law.intercept(0.55) + law.slope * 23) == pytest.approx(0.04, rel=0.03)


def test_folding_in_the_error_is_a_product_of_gaussians():
    objects = take(simulated(survey(), 20), slice(1))
    values, matrix = kalman_update(objects, np.array([-12.0]), np.array([0.4]), np.array([0.2]))
    before = np.linalg.inv(covariance(objects)[..., 0])
    extra, implied = np.diag([(0.4 / 0.2) ** 2, 0, 0]), (np.log(objects["m_err"][0]) + 12) / 0.4
    assert matrix[..., 0] == pytest.approx(np.linalg.inv(before + extra))
    measured = [objects[name][0] for name in ("m", "x1", "c")]
    assert values[:, 0] == pytest.approx(
        np.linalg.solve(before + extra, before @ measured + extra[0] * implied)
    )


def test_an_impossible_covariance_is_repaired_and_a_sound_one_is_not_touched():
    matrix = np.array([[[4, 1, 0], [1, 1, 0], [0, 0, 1]], [[4, 3, 0], [3, 1, 0], [0, 0, 1]]], dtype=float).T
    mended, broken = repaired(matrix)
    assert broken == 1
    assert np.array_equal(mended[..., 0], matrix[..., 0])
    assert mended[0, 1, 1] == pytest.approx(0.99 * 2)


def test_draws_take_the_catalogues_redshifts_and_groups_are_narrow():
    model = survey(**RICH)
    objects = simulated(model, 6000)
    bound = model.given(objects, np.ones(len(objects["z"])))
    draws = detected(bound, bound.fiducial, 12)
    assert np.isin(draws.objects["z"], objects["z"]).all()
    group = bound.groups(objects)
    assert np.bincount(group).min() >= 8
    assert all(
        np.ptp(objects[name][group == g]) == 0 for g in np.unique(group) for name in ("sample", "host")
    )
    pure = draws.objects["sample"] == 0
    assert draws.weight[pure].sum() == pytest.approx(np.mean(objects["sample"] == 0), rel=0.05)
    assert not np.any(draws.objects["true_type"][pure])


@pytest.mark.parametrize("table", [RICH, {**DUSTY, "free": []}])
@pytest.mark.slow
def test_with_no_selection_the_draws_and_the_density_agree(table):
    samples = [{"name": one["name"], "redshifts": [0.3, 0.4]} for one in RICH["samples"]]
    model = survey(**{**table, "samples": samples}, fixed=["Om"])
    check_consistency(model)
    assert detected(model, model.fiducial).weight.sum() == pytest.approx(1)


def test_host_efficiency_shapes_a_simulated_catalogue():
    found = {"z": [0.1, 0.5], "low_mass": [0.2, 0.2], "high_mass": [0.8, 0.8]}
    assert simulated(survey(mass_step=0.0, samples=[{"host_efficiency": found}]), 5000)[
        "host"
    ].mean() == pytest.approx(0.8, abs=0.02)


def test_which_parameters_are_fitted():
    model = survey(cosmology="wCDM", fixed=["beta"], priors={"wa": {"mean": 0, "sd": 1}})
    assert model.names[:5] == ("Om", "w0", "wa", "M", "alpha")
    assert "beta" not in model.names
    assert survey(cosmology="bins", bins=[0.1, 0.5, 1]).names[:3] == ("mu_1", "mu_2", "alpha")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"fixed": ["betta"]}, "did you mean 'beta'"),
        ({"fixed": ["Om"], "priors": {"Om": {"mean": 0.3, "sd": 1}}}, "Om cannot be fixed"),
        ({"cosmology": "bins", "bins": [0.1, 1], "free": ["Om"]}, "only shapes each bin"),
        ({"samples": [{"detection": {"limit": 23}}], "free": ["survey_limit"]}, "hard limit"),
        ({"subtypes": [{"name": "a"}, {"name": "a"}]}, "two parameters"),
    ],
)
def test_impossible_parameters_are_refused(table, message):
    with pytest.raises(StudyError, match=message):
        survey(**table)
