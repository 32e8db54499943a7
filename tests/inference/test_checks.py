import numpy as np
import pytest

import dusty_surveys
import tauprobe
from support.commands import tauprobe as command

CUTS = {"x1": [-3, 3], "c": [-0.3, 0.3]}
SAMPLES = [
    {
        "name": "nearby",
        "where": {"IDSURVEY": [150]},
        "detection": {"limit": 18.2, "width": 0.31},
        "cuts": CUTS,
    },
    {"name": "distant", "detection": {"limit": 23.6, "width": 0.31}, "cuts": CUTS},
]
DUST = {"dust": {"R_V": {"low": 3, "high": 2}}, "fixed": ["x1_mean", "x1_sd", "x1_skew", "c_mean", "c_sd"]}
QUICK = {"method": "sobol", "queries": 8192, "redraw": False}


@pytest.fixture(scope="module")
def catalogue():
    return dusty_surveys.observed(dusty_surveys.survey(np.random.default_rng(0), 3000))


def run(catalogue, **model):
    study = {"model": {"kind": "survey", "samples": SAMPLES, **model}, "integration": QUICK}
    return tauprobe.run({**study, "data": {"file": catalogue}}, None)


def about_residuals(result):
    return [warning for warning in result.warnings if "Hubble residuals" in warning]


def test_a_model_without_dust_is_told_to_add_it_and_one_with_dust_is_not(catalogue):
    without = run(catalogue, mass_step=0.0)
    assert "add [model.dust]" in about_residuals(without)[0]
    assert without.diagnostics["goodness_of_fit"]["p"] < 1e-10
    assert about_residuals(run(catalogue, **DUST)) == []


def test_host_mass_is_tested_even_where_the_model_does_not_read_it(catalogue):
    stepped = catalogue.assign(mB=catalogue["mB"] - 0.08 * (catalogue["HOST_LOGMASS"] > 10))
    assert any("model.mass_step" in warning for warning in about_residuals(run(stepped, dust={})))


def test_a_wrong_depth_is_named(catalogue):
    too_deep = [SAMPLES[0], {**SAMPLES[1], "detection": {"limit": 24.6, "width": 0.31}}]
    assert any("depth" in warning for warning in about_residuals(run(catalogue, **DUST, samples=too_deep)))


@pytest.mark.slow
def test_the_goodness_of_fit_is_a_chi_square_when_the_model_is_right():
    model = {"kind": "survey", "samples": [{"detection": {"limit": 23.5, "width": 0.3}}], "mass_step": 0.05}
    model["fixed"] = ["x1_mean", "x1_sd", "c_mean", "c_sd", "mass_step"]
    studies = (
        {"model": model, "data": {"simulate": 1500, "seed": k}, "integration": QUICK} for k in range(6)
    )
    fits = [
        tauprobe.run(study, None, seed=k).diagnostics["goodness_of_fit"] for k, study in enumerate(studies)
    ]
    chi2, dof = (sum(one[key] for one in fits) for key in ("chi2", "dof"))
    assert abs(chi2 - dof) < 3.5 * np.sqrt(2 * dof) < dof / 2


def test_the_sandwich_error_of_a_mean_is_that_of_the_data_and_not_of_the_model():
    m = np.random.default_rng(0).normal(0, 0.2, 2000)
    model = {"kind": "candles", "m_lim": np.inf, "populations": [{"name": "Ia", "M": 0, "sigma": 0.1}]}
    result = tauprobe.run({"model": model, "data": {"file": {"m": m}}, "integration": QUICK}, None)
    mu = result.parameters["mu"]
    assert (mu.sigma, mu.sigma_sandwich) == pytest.approx(
        np.array([0.1, m.std(ddof=1)]) / np.sqrt(2000), rel=0.01
    )
    assert any("sandwich error of mu is 2 times" in warning for warning in result.warnings)


def test_the_shift_from_a_prior_is_that_of_a_fit_with_a_weaker_one(catalogue):
    strong, weak = (
        run(catalogue, **DUST, priors={"M": {"mean": -19.45, "sd": sd}}) for sd in (0.01, 0.01 * np.sqrt(10))
    )
    moved = strong.parameters["Om"].value - weak.parameters["Om"].value
    assert strong.diagnostics["prior_shifts"]["Om"] == pytest.approx(moved, rel=0.1)
    assert abs(moved) > strong.parameters["Om"].sigma / 3
    assert any("Priors move Om" in warning and "that on M." in warning for warning in strong.warnings)


@pytest.mark.slow
def test_the_summary_and_the_report_begin_with_the_cosmology(catalogue, tmp_path):
    run(catalogue, **DUST).write(tmp_path / "out")
    summary = command("replay", tmp_path / "out", "--full").out
    assert (
        summary.index(" Ωm ")
        < summary.index("Standardization")
        < summary.index("Dust")
        < summary.index("Goodness")
    )
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.index("Ωm =") < page.index("Standardization") < page.index("Colour, by host")
    assert (tmp_path / "out" / "residuals.png").exists()
