"""The cosmology's posterior on its grid, against brute-force sums over distances from astropy's formulae."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy.integrate import quad
from scipy.special import ndtr

import tauprobe
from support import surveys
from tauprobe.config.loading import load
from tauprobe.inference.fitting.nodes import NodeDistances
from tauprobe.models.survey.cosmology import moduli_of_many
from tauprobe.report.terminal import show_result
from tauprobe.results.posterior import Posterior

Z = np.linspace(0.03, 1.0, 10)


def modulus(z, Om, w0, wa):
    def inverse(x):
        return (
            Om * (1 + x) ** 3 + (1 - Om) * (1 + x) ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * x / (1 + x))
        ) ** -0.5

    return 5 * np.log10((1 + z) * quad(inverse, 0, z)[0] * 299_792.458 / 70) + 25


@pytest.mark.parametrize("z", [Z, np.array([0.01, 2.2])])
@pytest.mark.parametrize("point", [(0.3, -1, 0), (0.05, -0.6, 1.0), (0.5, -2.5, -4.0)])
def test_the_distances_are_those_of_quadrature(z, point):
    assert moduli_of_many(z, 70, *point) == pytest.approx([modulus(one, *point) for one in z], abs=2e-5)


def posterior(cosmology, error, **model):
    survey = load(surveys.study({}, cosmology=cosmology, **model)).model
    mu, none = moduli_of_many(Z, 70, 0.3, -1, 0), np.zeros((10, 10))
    distances = NodeDistances(Z, mu + 0.2, mu, error**2 * np.eye(10), none, none)
    near = {"Om": (0.3, 0.03), "w0": (-1, 0.1), "wa": (0, 0.3)}
    return Posterior.of(survey, distances, -19.3, {name: near[name] for name in near if name in survey.names})


def cloud(error, wa, size=400_000):
    """Uniform points within the bounds, each with its likelihood."""
    points = np.random.default_rng(0).uniform([0.001, -3.5, wa[0]], [0.7, 0.3, wa[1]], (size, 3))
    residual = moduli_of_many(Z, 70, *points.T) - moduli_of_many(Z, 70, 0.3, -1, 0)
    return points, np.exp(-10 * residual.var(axis=1) / error**2 / 2)


def quantiles(values, weight):
    order = np.argsort(values)
    return np.interp(ndtr([-1, 1]), np.cumsum(weight[order]) / weight.sum(), values[order])


@pytest.mark.parametrize(("cosmology", "wa", "error"), [("wCDM", (0, 0), 0.02), ("w0waCDM", (-15, 5), 0.03)])
def test_intervals_and_contours_hold_their_share_of_a_curved_ridge(cosmology, wa, error):
    """The first grid is far too small, and the bound on Om cuts the ridge."""
    found, (points, weight) = posterior(cosmology, error), cloud(error, wa)
    by_name = dict(zip(("Om", "w0", "wa"), points.T, strict=True))
    for name, interval in found.intervals.items():
        assert interval == pytest.approx(quantiles(by_name[name], weight), abs=0.05 * np.ptp(interval))
    rows, counts = list(found.contour_rows()), weight > 1e-5
    for pair in {(row["first"], row["second"]) for row in rows}:
        for level, share in ("68%", 0.683), ("95%", 0.954):
            own = [row for row in rows if (row["first"], row["second"], row["level"]) == (*pair, level)]
            outlines = [
                [(row["x"], row["y"]) for row in own if row["outline"] == k]
                for k in {row["outline"] for row in own}
            ]
            plane = np.column_stack([by_name[name][counts] for name in pair])
            inside = np.sum([Path(one).contains_points(plane) for one in outlines], axis=0) % 2
            assert np.average(inside, weights=weight[counts]) == pytest.approx(share, abs=0.025)
    assert min(row["x"] for row in rows if row["first"] == "Om") >= 0.001


def test_a_prior_counts():
    points, weight = cloud(0.02, (0, 0))
    found = posterior("wCDM", 0.02, priors={"Om": {"mean": 0.35, "sd": 0.02}}).intervals["w0"]
    wanted = quantiles(points[:, 1], weight * np.exp(-(((points[:, 0] - 0.35) / 0.02) ** 2) / 2))
    assert found == pytest.approx(wanted, abs=0.03 * np.ptp(wanted))


@pytest.mark.parametrize("model", [{}, {"fixed": ["M"]}, {"priors": {"M": {"mean": -19.3, "sd": 0.01}}}])
def test_where_the_posterior_is_gaussian_the_interval_is_the_fits_own(model, monkeypatch):
    study = surveys.study(surveys.catalogue(900), [{"sample": "near", "offset": 0.01}], M=surveys.M, **model)
    monkeypatch.setattr("tauprobe.results.analysis._NEARLY_LINEAR", 0)
    result = tauprobe.run(study, None)
    assert result._analysis.posterior is not None
    for one in result.parameters.values():
        half = np.hypot(one.sigma_total, one.mc_error)
        assert one.interval == pytest.approx((one.value - half, one.value + half), abs=0.1 * half)


def test_a_skewed_interval_is_shown_with_its_contours_and_a_gaussian_one_is_not(capsys):
    for cosmology, skewed in ("wCDM", True), ("LCDM", False):
        result = surveys.fitted(surveys.catalogue(450), cosmology=cosmology)
        show_result(result.to_dict())
        assert ("68% of the posterior" in capsys.readouterr().out) is skewed
        labels = result.plot("contours").axes[0].get_legend_handles_labels()[1]
        assert ("Posterior, 95%" in labels) is skewed
