"""The error to quote and the verdict, on surveys from a generator that shares no code with the likelihood."""

import re
import subprocess
import sys

import numpy as np
import pytest

import dusty_surveys
import tauprobe
from support import surveys
from support.commands import tauprobe as command
from tauprobe.inputs.recommended.study import recommend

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
DUST = {"dust": {"R_V": {"low": 3, "high": 2}}, "x1": {"skew": -0.5}}
QUICK = {"method": "sobol", "queries": 8192, "redraw": False}
OUTLIERS = {
    "outliers": {},
    "priors": {"outlier_log_fraction": {"mean": -4.6, "sd": 1.5}, "outlier_offset": {"mean": 0, "sd": 0.3}},
}


@pytest.fixture(scope="module")
def catalogue():
    return dusty_surveys.observed(dusty_surveys.survey(np.random.default_rng(0), 3000))


@pytest.fixture(scope="module")
def sound(catalogue):
    return run(catalogue, **DUST)


def run(catalogue, **model):
    study = {"model": {"kind": "survey", "samples": SAMPLES, **model}, "integration": QUICK}
    return tauprobe.run({**study, "data": {"file": catalogue}}, None)


def Om(result):
    return result.parameters["Om"]


def test_a_right_model_is_reliable_and_its_error_is_hardly_widened(sound):
    assert (sound.diagnostics["reliable"], sound.diagnostics["reasons"]) == (True, [])
    assert Om(sound).sigma_model < 0.3 * Om(sound).sigma
    assert abs(Om(sound).value - dusty_surveys.OM) < 2.5 * Om(sound).error


def test_the_error_holds_every_part():
    table = surveys.catalogue(limit=np.inf)
    table["mB"] = table["mB"] + np.random.default_rng(1).standard_t(3, 600) * 0.1
    shift = {"offset": 0.03, "sample": "near"}
    result = surveys.fitted(table, [shift], 30.0, fixed=["x1_mean", "x1_sd", "sigma_int"])
    one, sources = Om(result), result.diagnostics["model_errors"]
    parts = one.sigma, one.mc_error, np.sqrt(result.covariance["systematic"][0, 0]), one.sigma_model
    assert min(parts) > 0.02 * one.error
    assert one.error == pytest.approx(np.linalg.norm(parts))
    assert one.sigma_model == pytest.approx(np.linalg.norm([source["Om"] for source in sources.values()]))


def test_a_wrong_depth_is_unreliable_and_its_allowance_is_of_the_size_of_its_bias(catalogue, sound):
    too_deep = [SAMPLES[0], {**SAMPLES[1], "detection": {"limit": 24.6, "width": 0.31}}]
    result = run(catalogue, **DUST, samples=too_deep)
    bias = Om(result).value - Om(sound).value
    assert bias > 3 * Om(result).sigma
    assert 0.4 < Om(result).sigma_model / bias < 2.5
    assert not result.diagnostics["reliable"]
    assert any("depth" in reason for reason in result.diagnostics["reasons"])
    assert set(result.diagnostics["reasons"]) <= set(result.warnings)


def test_a_plain_misfit_that_leaves_the_cosmology_alone_is_no_reason(catalogue, sound):
    result = run(catalogue.assign(mB=catalogue["mB"] + 0.04 * (catalogue["x1"] ** 2 - 1)), **DUST)
    assert min(test["p"] for test in result.diagnostics["residual_tests"]) < 1e-6
    assert abs(Om(result).value - Om(sound).value) < Om(result).error
    assert result.diagnostics["reliable"]
    assert any("against x1" in message for message in [*result.notes, *result.warnings])


@pytest.fixture(scope="module")
def faint():
    """A survey whose distant light curves are noisy, and the same with errors that follow the fitted values."""
    rng, table = np.random.default_rng(2), surveys.catalogue(4000, limit=np.inf)
    size = 1.4 * table["zHD"] ** 1.5 * rng.lognormal(0, 0.15, 4000)
    shape = np.array([[0.1], [1.0], [0.1]])
    for name, extra in zip(("mB", "x1", "c"), shape * size, strict=True):
        table[name] = rng.normal(table[name], extra)
        table[f"{name}ERR"] = np.hypot(table[f"{name}ERR"], extra)
    growth = np.exp(0.15 * table["x1"] - 1.5 * table["c"])
    return table, table | {name: table[name] * growth for name in surveys.ERRORS}


def fit_faint(table, **model):
    study = surveys.study(table, limit=np.inf, queries=8192, **model)
    study["model"]["samples"] = [{"detection": {"limit": 30.0}}]
    return tauprobe.run(study, None)


def test_errors_that_follow_the_fitted_values_are_reported_and_their_bias_is_removed_on_request(faint):
    right, wrong = (fit_faint(table) for table in faint)
    assert right.diagnostics["model_errors"]["light_curve_errors"]["Om"] < 0.3 * Om(right).sigma
    assert not any("faint" in warning for warning in right.warnings)

    bias = Om(wrong).value - Om(right).value
    assert abs(bias) > 3 * Om(right).sigma
    assert abs(bias) < 1.5 * Om(wrong).error
    assert any('model.errors_at = "fitted"' in reason for reason in wrong.diagnostics["reasons"])

    mended = fit_faint(faint[1], errors_at="fitted")
    assert abs(Om(mended).value - Om(right).value) < 0.25 * abs(bias)
    assert mended.diagnostics["reliable"]


def test_outliers_are_fitted_and_cost_little_precision():
    """Only distant objects are displaced, as by wrong hosts, so that the plain fit is surely biased."""
    table = surveys.catalogue(3000, limit=np.inf)
    spoilt = table | {
        "mB": table["mB"] + 0.5 * (np.random.default_rng(3).random(3000) < 0.04) * (table["zHD"] > 0.2)
    }
    clean, plain = (surveys.fitted(one, limit=30.0) for one in (table, spoilt))
    robust_clean, robust = (surveys.fitted(one, limit=30.0, **OUTLIERS) for one in (table, spoilt))
    bias = Om(plain).value - Om(clean).value
    assert abs(bias) > 2 * Om(clean).sigma
    assert abs(Om(robust).value - Om(clean).value) < 0.5 * abs(bias)
    assert 0.015 < np.exp(robust.parameters["outlier_log_fraction"].value) < 0.08
    assert Om(robust_clean).error < 1.05 * Om(clean).error
    assert robust_clean.diagnostics["flags"] == []


def test_the_recommended_model_allows_for_outliers_with_and_without_a_simulation(catalogue, tmp_path):
    dusty_surveys.survey(np.random.default_rng(1), 2000).to_csv(tmp_path / "simulation.csv", index=False)
    catalogue.to_csv(tmp_path / "catalogue.csv", index=False)
    by_curves, simulated = (
        recommend([tmp_path / "catalogue.csv"], files, tmp_path).text
        for files in ([], [tmp_path / "simulation.csv"])
    )
    assert all(
        "[model.outliers]" in text and "outlier_log_fraction" in text for text in (by_curves, simulated)
    )
    assert ['errors_at = "fitted"' in text for text in (by_curves, simulated)] == [True, False]


def test_the_advice_to_move_the_fiducial_can_be_typed():
    study = surveys.study(surveys.catalogue(), c_drift=0.0, subtypes=[{"c": {"mean": 0.11, "sd": 0.08}}])
    study["integration"]["redraw"] = False
    (advice,) = (
        warning for warning in tauprobe.run(study, None).warnings if "far from where the draws" in warning
    )
    settings = {key: float(value) for key, value in re.findall(r"(model\.[\w.]+) = ([-\d.e]+\d)", advice)}
    assert "model.fiducial.c_mean" in settings
    assert not any("far from where" in one for one in tauprobe.run(study, None, overrides=settings).warnings)


def test_kinds_of_message_reach_the_summary_the_page_and_a_replay(tmp_path):
    table = surveys.catalogue()
    table["cov_m_c"][:3] = 1.0
    table["zHDERR"] = np.where(table["zHD"] > 0.3, 0.05, 0.001)
    result = surveys.fitted(table)
    (reason,), (note,) = result.diagnostics["reasons"], result.notes
    assert "large redshift error" in reason
    assert "not positive definite" in note
    assert note not in result.warnings

    result.write(tmp_path)
    again = tauprobe.replay(tmp_path)
    assert (again.diagnostics["reasons"], again.notes) == ([reason], [note])
    printed, page = command("replay", tmp_path), (tmp_path / "report.html").read_text("utf-8")
    assert printed.out.startswith("NOT RELIABLE")
    assert re.search(
        rf"Ωm = [\d.]+ ± {Om(result).error:.3f}\n +statistical .*, Monte Carlo .*, model ", printed.out
    )
    assert f"note: {note}" in printed.err
    assert (
        page.index("Ωm =")
        < page.index("NOT RELIABLE")
        < page.index("large redshift error")
        < page.index("<h2>")
    )


def test_no_warning_of_numpy_reaches_the_user():
    """pytest puts its own filters in place, so this needs a process of its own."""
    script = "from tauprobe.inference.likelihood.normaliser import *; print(effective_draws(np.zeros(2)))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("nan\n", "")


def test_a_simulation_whose_residuals_follow_the_host_mass_as_the_datas_do_passes():
    rng = np.random.default_rng(4)
    data, simulation = (
        table.assign(mB=table["mB"] - 0.12 * np.abs(table["HOST_LOGMASS"] - 10))
        for table in (dusty_surveys.survey(rng, 3000), dusty_surveys.survey(rng, 5000))
    )
    study = {"model": {"kind": "survey", "samples": SAMPLES, **DUST}, "simulations": {"file": simulation}}
    result = tauprobe.run({**study, "data": {"file": dusty_surveys.observed(data)}}, None)
    assert min(test["p"] for test in result.diagnostics["residual_tests"]) > 1e-3
    assert result.diagnostics["reliable"]


@pytest.mark.parametrize("fitted", [False, True])
def test_a_cut_on_errors_is_uncorrected_unless_a_fitted_curve_takes_it_up(catalogue, fitted):
    samples = [SAMPLES[0], {**SAMPLES[1], "detection": {"limit": 23.4, "width": 0.31, "fit": fitted}}]
    model = {"kind": "survey", "samples": samples, "errors_at": "fitted"}
    data = {"file": catalogue[:1200], "keep": {"m_err": {"stop": 0.055}}}
    reasons = tauprobe.run({"model": model, "data": data, "integration": QUICK}, None).diagnostics["reasons"]
    assert any("data.keep cuts on m_err" in reason for reason in reasons) != fitted


def test_a_prior_that_moves_the_cosmology_counts_in_its_error():
    table = surveys.catalogue()
    free, pulled = (
        surveys.fitted(table, **model) for model in ({}, {"priors": {"M": {"mean": -19.39, "sd": 0.004}}})
    )
    moved = abs(Om(pulled).value - Om(free).value)
    assert moved > Om(free).sigma
    assert free.diagnostics["model_errors"]["priors"]["Om"] == 0
    assert 0.4 < pulled.diagnostics["model_errors"]["priors"]["Om"] / moved < 1


def test_a_survey_that_is_corrected_by_generated_values_says_that_its_model_is_untested():
    generated = {
        name: values
        for name, values in surveys.catalogue(6000, np.inf, 1).items()
        if "ERR" not in name and "cov" not in name
    }
    study = surveys.study(surveys.catalogue(limit=np.inf), limit=np.inf) | {"integration": {}}
    result = tauprobe.run({**study, "simulations": {"file": generated, "density": {"Om": 0.3}}}, None)
    assert any("was not tested" in reason for reason in result.diagnostics["reasons"])


def test_a_bound_that_is_reached_only_with_systematics_is_a_reason():
    table = surveys.catalogue(limit=np.inf)
    table["mB"] = table["mB"] + 0.8 * table["zHD"] + np.where(table["IDSURVEY"] == 1, 0.25, 0)
    result = surveys.fitted(table, [{"offset": 0.1, "sample": "near"}], 30.0, Om=0.1)
    assert "on_bound" not in result.diagnostics["flags"]
    assert any(
        "With the systematics Om is on its bound" in reason for reason in result.diagnostics["reasons"]
    )
