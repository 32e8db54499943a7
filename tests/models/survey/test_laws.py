"""Every population law: its draws against its density, and its density against scipy's normals."""

from itertools import product

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

from tauprobe import Model
from tauprobe.config.schema import built_in
from tauprobe.models.survey.laws.dust import EXPONENTIAL
from tauprobe.models.survey.section import SurveySection

COLUMNS = ("m", "x1", "c")
LIMIT = 4.0
"""In standard errors. A test makes about 40 comparisons, so chance would fail it for one seed in 400."""

COMMON = {"M": -19.3, "alpha": 0.2, "mass_step": 0.15, "x1_drift": 0.8, "c_drift": -0.05, "lensing": 0.07}
TRIPP = {
    **COMMON,
    "beta": 3.0,
    "sigma_int": 0.08,
    "subtypes": [
        {"weight": 2.0, "x1": {"mean": 0.5, "sd": 0.6}, "c": {"mean": -0.04, "sd": 0.05}},
        {"weight": 1.0, "offset": 0.1, "x1": {"mean": -1.0, "sd": 0.9}, "c": {"mean": 0.1, "sd": 0.1}},
    ],
}
SKEWED = {
    **COMMON,
    "beta": 2.0,
    "sigma_int": 0.04,
    "error_scale": 0.8,
    "x1": {"mean": {"low": 0.4, "high": -0.3}, "sd": {"value": 0.8, "drift": 0.5}, "skew": -0.7},
    "c": {"mean": -0.06, "sd": {"value": 0.04, "shifts": {"near": 0.3}}},
}
DUSTY = {
    **SKEWED,
    "dust": {
        "reddening": {"low": 0.15, "high": 0.25, "drift": -0.5},
        "R_V": {"low": 3.2, "high": 2.0, "drift": 0.6, "shifts": {"near": -0.4}},
        "R_V_sd": 1.5,
    },
}
COMPONENTS = [
    {"weight": 0.3, "offset": 1.0, "sigma": 0.4, "alpha": 0.1, "beta": 1.5}
    | {"x1": {"mean": 2.0, "sd": 0.8}, "c": {"mean": 0.1, "sd": 0.2}},
    {"weight": 0.9, "offset": 1.6, "sigma": 0.2, "alpha": -0.2, "beta": 0.7}
    | {"x1": {"mean": -0.5, "sd": 1.4}, "c": {"mean": 0.25, "sd": 0.1}},
]
CONTAMINATED = {
    **TRIPP,
    "contaminants": [
        {"name": "Ibc", "fraction": 0.2, "components": COMPONENTS[:1]},
        {"name": "II", "fraction": 0.3, "components": COMPONENTS},
    ],
    "free": [
        f"{component}_{role}"
        for component in ("II1", "II2")
        for role in ("weight", "offset", "sigma", "alpha", "beta", "x1_mean", "x1_sd", "c_mean", "c_sd")
    ],
}
LAWS = {"Tripp": (TRIPP, 0), "skewed": (SKEWED, 0), "dusty": (DUSTY, 0), "contaminant": (CONTAMINATED, 2)}


def survey(table, near=(0.02, 0.06), far=(0.2, 1.0), **keys):
    """Two samples, by default with no selection and with errors that do not depend on brightness."""
    keys = {"errors": {"m": 0.04, "x1": 0.3, "c": 0.03, "slope": 0.0}, **keys}
    samples = [{"name": "near", "redshifts": near, **keys}, {"name": "far", "redshifts": far, **keys}]
    return built_in(SurveySection(kind="survey", samples=samples, **table))


def draws(model, population, size, seed=0, theta=None):
    uniform = np.random.default_rng(seed).random((size, model.dimensions))
    return model.draw(population, uniform, model.fiducial if theta is None else theta)


def mean_and_error(values, weight):
    mean = np.average(values, weights=weight)
    return mean, np.linalg.norm(weight * (values - mean)) / weight.sum()


DRAWN = LAWS | {"outliers": (DUSTY | {"outliers": {"fraction": 0.2, "offset": 0.4}}, 0)}


@pytest.mark.parametrize("law", DRAWN)
def test_draws_have_the_means_and_covariances_of_their_density(law):
    """Under its own density p, x has E[∂ ln p / ∂θ] = 0 and E[f ∂ ln p / ∂x + ∂f / ∂x] = 0 (Stein's identity)."""
    table, population = DRAWN[law]
    model = survey(table)
    objects, weight = draws(model, population, 40_000)

    def log_density(**changed):
        return model.log_density(population, model.prepare({**objects, **changed}), model.fiducial)

    scores = model.log_density_and_score(population, model.prepare(objects), model.fiducial)[1]
    # A fraction's score has no mean only over all the populations together.
    terms = {
        name: one
        for name, one in zip(model.names, scores, strict=True)
        if "_fraction" not in name or "outlier" in name
    }
    residual = objects["m"] - model.hubble_diagram(objects, model.fiducial).fitted - table["M"]
    centred = {"m": residual, "x1": objects["x1"], "c": objects["c"]}
    for name in COLUMNS:
        slope = (
            log_density(**{name: objects[name] + 1e-5}) - log_density(**{name: objects[name] - 1e-5})
        ) / 2e-5
        terms[f"mean of {name}"] = slope
        terms |= {f"{name} with {other}": centred[other] * slope + (other == name) for other in COLUMNS}
    for name, values in terms.items():
        mean, error = mean_and_error(values, weight)
        assert abs(mean) <= LIMIT * error, name


@pytest.mark.parametrize("law", DRAWN)
def test_selected_draws_reweighted_by_the_density_are_draws_at_the_other_parameters(law):
    table, population = DRAWN[law]
    # The Kalman update takes the stated errors for the true ones.
    table = {key: value for key, value in table.items() if key != "error_scale"}
    curve = {"limit": 23.0, "width": 0.25, "colour": 0.8, "stretch": 0.1, "fit": True}
    model = survey(
        table, (0.5, 0.5001), (0.55, 0.5501), detection=curve, errors={"slope": 0.6}, cuts={"x1": [-2.0, 2.5]}
    )
    signs = np.random.default_rng(1).choice([-1, 1], len(model.names))
    theta = model.fiducial + 0.1 * signs * model.scales
    objects, weight = draws(model, population, 30_000)
    prepared = model.prepare(objects)
    weight = weight * np.exp(
        model.log_density(population, prepared, theta)
        - model.log_density(population, prepared, model.fiducial)
    )
    direct = draws(model, population, 30_000, 1, theta)
    # The density is conditional on the sample and the host.
    for (sample, host), name in product([(0, 0), (1, 1)], (*COLUMNS, "m_err")):
        sides = [
            (columns[name], weights * (columns["sample"] == sample) * (columns["host"] == host))
            for columns, weights in ((objects, weight), direct)
        ]
        centre = mean_and_error(*sides[0])[0]
        for power in 1, 2:
            (one, error), (other, its_error) = (mean_and_error((x - centre) ** power, w) for x, w in sides)
            assert abs(one - other) < LIMIT * np.hypot(error, its_error), (sample, name, power)


def normal(offset, scatter, alpha, beta, x1, c):
    """The mean and covariance of (m − M − μ, x1, c) under Tripp's relation. `x1` and `c` are (mean, sd)."""
    mixing = np.array([[1, -alpha, beta], [0, 1, 0], [0, 0, 1]])
    return mixing @ [offset, x1[0], c[0]], mixing @ np.diag([scatter, x1[1], c[1]]) ** 2 @ mixing.T


def stated_mixture(law, z, host, near):
    """Weights, means and covariances as docs/survey.md states them, with no noise, lensing or velocities."""
    dz = z - 0.5
    if law == "contaminant":
        for one in COMPONENTS:
            x1, c = ((one[name]["mean"], one[name]["sd"]) for name in ("x1", "c"))
            yield (
                0.8 * 0.3 * one["weight"] / 1.2,
                *normal(one["offset"], one["sigma"], one["alpha"], one["beta"], x1, c),
            )
        return
    step, step_sd = 0.15 * (0.5 - host), 0.15 * stats.bernoulli.std(host)
    if law == "Tripp":
        for one in TRIPP["subtypes"]:
            x1, c = (
                (one[name]["mean"] + COMMON[f"{name}_drift"] * dz, one[name]["sd"]) for name in ("x1", "c")
            )
            yield (
                one["weight"] / 3,
                *normal(step + one.get("offset", 0), np.hypot(0.08, step_sd), 0.2, 3, x1, c),
            )
        return
    x1_mean, x1_sd = np.interp(host, [0, 1], [0.4, -0.3]) + 0.8 * dz, 0.8 * np.exp(0.5 * dz)
    c, asymmetry = (-0.06 - 0.05 * dz, 0.04 * np.exp(0.3 * near)), -0.7 / np.hypot(0.7, 1.125)
    scale = np.interp(host, [0, 1], [0.15, 0.25]) * np.exp(-0.5 * dz)
    along_dust = np.array([np.interp(host, [0, 1], [3.2, 2.0]) + 0.6 * dz - 0.4 * near + 1, 0, 1])
    dust = list(zip(*EXPONENTIAL, strict=True)) if law == "dusty" else [(1, 0, 0)]
    for side, (weight, mean, sd) in product((-1, 1), dust):
        x1 = x1_mean + side * x1_sd / 2, x1_sd * np.sqrt(0.75 * (1 + side * asymmetry))
        scatter = np.linalg.norm([0.04, step_sd, 1.5 * scale * mean, 1.5 * scale * sd])
        centre, covariance = normal(step, scatter, 0.2, 2, x1, c)
        yield (
            weight / 2,
            centre + scale * mean * along_dust,
            covariance + (scale * sd) ** 2 * np.outer(along_dust, along_dust),
        )


@pytest.fixture(scope="module")
def objects():
    """Uncertain hosts, and errors that are correlated in all three pairs."""
    z, rng = np.array([0.02, 0.05, 0.3, 0.9]), np.random.default_rng(0)
    x1, c, errors = (
        rng.normal(0, 1, 4),
        rng.normal(0.05, 0.1, 4),
        rng.uniform(1, 2, (3, 4)) * [[0.05], [0.3], [0.04]],
    )
    modulus = FlatLambdaCDM(70, 0.3).distmod(z).value
    return {
        **{"z": z, "z_hel": z, "sample": np.array([0, 0, 1, 1]), "host": np.array([0.0, 0.3, 0.8, 1.0])},
        **{"m": modulus - 19.3 + rng.normal(3 * c - 0.2 * x1, 0.2), "x1": x1, "c": c},
        **{f"{name}_err": error for name, error in zip(COLUMNS, errors, strict=True)},
        "cov_m_x1": 0.3 * errors[0] * errors[1],
        "cov_m_c": 0.6 * errors[0] * errors[2],
        "cov_x1_c": -0.2 * errors[1] * errors[2],
    }


def measured_mixtures(law, objects):
    """For each object: (m − M − μ, x1, c), and its mixture of normals with all the noise added."""
    for values in zip(*objects.values(), strict=True):
        one = dict(zip(objects, values, strict=True))
        z, errors = one["z"], [one[f"{name}_err"] for name in COLUMNS]
        noise = np.outer(errors, errors) * [[1, 0.3, 0.6], [0.3, 1, -0.2], [0.6, -0.2, 1]]
        noise *= LAWS[law][0].get("error_scale", 1) ** 2
        # A velocity acts through the slope of μ(z) in an empty universe, where the distance is z + z² / 2.
        above, below = (5 * np.log10(at + at**2 / 2) for at in (z + 1e-7, z - 1e-7))
        noise[0, 0] += (0.07 * z) ** 2 + ((above - below) / 2e-7 * 250 / 299_792.458) ** 2
        point = np.array([one["m"] + 19.3 - FlatLambdaCDM(70, 0.3).distmod(z).value, one["x1"], one["c"]])
        stated = stated_mixture(law, z, one["host"], one["sample"] == 0)
        yield point, [(weight, mean, covariance + noise) for weight, mean, covariance in stated]


@pytest.mark.parametrize("law", LAWS)
def test_the_density_is_the_stated_mixture_of_normals(law, objects):
    table, population = LAWS[law]
    model = survey(table)
    expected = [
        sum(weight * stats.multivariate_normal.pdf(point, mean, total) for weight, mean, total in mixture)
        for point, mixture in measured_mixtures(law, objects)
    ]
    found = model.log_density(population, model.prepare(objects), model.fiducial)
    assert found == pytest.approx(np.log(expected), abs=2e-4)


@pytest.mark.parametrize("law", ["skewed", "dusty"])
def test_a_hubble_residual_is_m_less_its_mean_given_x1_and_c(law, objects):
    model = survey(LAWS[law][0])
    hubble = model.hubble_diagram(objects, model.fiducial)
    for k, (point, mixture) in enumerate(measured_mixtures(law, objects)):
        shares, residuals, variances = [], [], []
        for weight, mean, total in mixture:
            slopes = np.linalg.solve(total[1:, 1:], total[0, 1:])
            shares.append(weight * stats.multivariate_normal.pdf(point[1:], mean[1:], total[1:, 1:]))
            residuals.append(point[0] - mean[0] - slopes @ (point - mean)[1:])
            variances.append(total[0, 0] - slopes @ total[0, 1:])
        residual = np.average(residuals, weights=shares)
        variance = np.average(variances + (residuals - residual) ** 2, weights=shares)
        assert hubble.mu[k] - hubble.fitted[k] == pytest.approx(residual, abs=1e-5)
        assert hubble.mu_error[k] ** 2 == pytest.approx(variance, rel=1e-5)


def test_with_subtypes_a_hubble_residual_is_tripps(objects):
    model, direction = survey(TRIPP), np.array([1, 0.2, -3])
    hubble = model.hubble_diagram(objects, model.fiducial)
    for k, (point, mixture) in enumerate(measured_mixtures("Tripp", objects)):
        expected = direction @ (point - sum(weight * mean for weight, mean, _ in mixture))
        assert hubble.mu[k] - hubble.fitted[k] == pytest.approx(expected, abs=1e-5)
        assert hubble.mu_error[k] ** 2 == pytest.approx(direction @ mixture[0][2] @ direction, rel=1e-5)


def test_the_gradient_with_outliers_is_that_of_the_density(objects):
    model = survey(DRAWN["outliers"][0])
    prepared = model.prepare(objects)
    by_differences = Model.log_density_and_score(model, 0, prepared, model.fiducial)[1]
    assert model.log_density_and_score(0, prepared, model.fiducial)[1] == pytest.approx(
        by_differences, rel=1e-4, abs=1e-5
    )
