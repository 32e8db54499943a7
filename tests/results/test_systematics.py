"""Whole fits with systematics, against closed forms."""

import json
import pickle
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import brentq

import tauprobe
from support import surveys
from tauprobe.report.terminal import show_result

TABLE = surveys.catalogue()
LAWS = [
    {"name": "zero point", "group": "calibration", "sample": "far", "offset": 0.03},
    {"group": "calibration", "sample": "near", "offset": {"c": 0.004}},
    {"drift": 0.05},
]


@pytest.fixture(scope="module")
def plain():
    return surveys.fitted(TABLE)


@pytest.fixture(scope="module")
def result():
    return surveys.fitted(TABLE, LAWS)


def test_the_fit_without_them_is_reported_and_no_more_draws_are_made(plain, result):
    assert (plain.systematics, result.integration["draws"]) == (None, plain.integration["draws"])
    for name, one in plain.parameters.items():
        assert result.systematics["without"][name] == {
            key: getattr(one, key) for key in ("value", "sigma", "mc_error")
        }
        assert result.parameters[name].sigma == one.sigma == one.sigma_total
    assert result.parameters["Om"].sigma_total > 1.5 * result.parameters["Om"].sigma


@pytest.mark.slow
def test_with_no_selection_it_is_generalised_least_squares(tmp_path):
    table, rng = surveys.catalogue(limit=np.inf), np.random.default_rng(3)
    z, far = table["zHD"], table["IDSURVEY"] == 2
    design = np.column_stack([0.03 * far, 0.05 * z, rng.normal(0, 0.01, 600)])
    table["mB"] -= design @ [1.5, -1, 1]
    # With no errors on x1 and c, they are plain regressors.
    table |= {"x1ERR": np.full(600, 1e-5), "cERR": np.full(600, 1e-5)}
    order, derivatives = rng.permutation(600), np.stack([design, 0 * design, 0 * design], axis=1)
    table["CID"] = np.arange(600)
    np.savez(tmp_path / "d.npz", name=order, systematic=["a_1", "a_2", "b"], d_mBx1c=derivatives[order])
    fixed = ["alpha", "beta", "sigma_int", "x1_mean", "x1_sd", "c_mean", "c_sd"]
    result = surveys.fitted(table, [{"derivatives": tmp_path / "d.npz"}], np.inf, 16_384, fixed=fixed)

    Om, variance = result.parameters["Om"], surveys.SIGMA**2 + surveys.ERRORS["mBERR"] ** 2
    slope = (surveys.modulus(z, Om.value + 1e-4) - surveys.modulus(z, Om.value - 1e-4)) / 2e-4
    residual = (
        table["mB"] + surveys.ALPHA * table["x1"] - surveys.BETA * table["c"] - surveys.modulus(z, Om.value)
    )

    def solve(used):
        weight = np.linalg.inv(variance * np.eye(600) + design[:, used] @ design[:, used].T)
        regressors = np.column_stack([slope, np.ones(600)])
        covariance = np.linalg.inv(regressors.T @ weight @ regressors)
        step = covariance @ regressors.T @ weight @ residual
        return step[0], covariance[0, 0], -design.T @ weight @ (residual - regressors @ step)

    step, total, pulls = solve([0, 1, 2])
    assert abs(step) < 3 * Om.mc_error < abs(Om.value - result.systematics["without"]["Om"]["value"]) / 3
    assert Om.sigma_total == pytest.approx(total**0.5, rel=0.02)
    found = np.array([one["pull"] for one in result.systematics["nuisances"].values()])
    assert found == pytest.approx(pulls, abs=Om.mc_error / Om.sigma_total)
    group = result.systematics["budget"]["a"]
    assert group["nuisances"] == 2
    assert group["alone"]["Om"] == pytest.approx((solve([0, 1])[1] - solve([])[1]) ** 0.5, rel=0.02)
    assert group["removed"]["Om"] == pytest.approx((total - solve([2])[1]) ** 0.5, rel=0.02)


def test_an_offset_of_all_objects_is_only_an_error_on_M_however_hard_the_selection(plain):
    result = surveys.fitted(TABLE, [{"offset": 0.2}])
    assert abs(result.systematics["nuisances"]["offset"]["pull"]) < 1e-3
    for name, one in plain.parameters.items():
        new = result.parameters[name]
        assert new.value == pytest.approx(one.value, abs=0.01 * one.sigma)
        assert new.sigma_total == pytest.approx(np.hypot(one.sigma, 0.2 * (name == "M")), rel=1e-2)
        assert new.mc_error == pytest.approx(one.mc_error, rel=0.02)


def test_a_rescaling_of_the_colours_is_only_an_error_on_beta_and_their_width(plain):
    """Without its Jacobian, this is pulled by 600 × 0.03."""
    result = surveys.fitted(TABLE, [{"name": "law", "file": {**TABLE, "c": 1.03 * TABLE["c"]}}])
    assert abs(result.systematics["nuisances"]["law"]["pull"]) < 0.3
    added = result.systematics["budget"]["law"]["alone"]
    assert added["beta"] == pytest.approx(0.03 * plain.parameters["beta"].value, rel=0.2)
    assert added["Om"] < 0.15 * plain.parameters["Om"].sigma


@pytest.mark.slow
def test_a_pull_beyond_the_prior_is_warned_of(result):
    shifted = {**TABLE, "c": TABLE["c"] + 0.08 * (TABLE["IDSURVEY"] == 1)}
    pulled = surveys.fitted(shifted, [{"sample": "near", "offset": {"c": 0.01}}])
    assert pulled.systematics["nuisances"]["near_offset"]["pull"] < -4
    assert [
        any("further than their priors" in text for text in one.warnings) for one in (result, pulled)
    ] == [0, 1]


def test_the_log_likelihood_has_them_marginalised(result):
    function = pickle.loads(pickle.dumps(result.log_likelihood))
    theta = np.array([one.value for one in result.parameters.values()])
    covariance = result.covariance["statistical"] + result.covariance["systematic"]
    step, top = covariance[0] / covariance[0, 0] ** 0.5 / 2, function(theta)
    assert top == result.log_likelihood(theta)
    assert 2 * top - function(theta + step) - function(theta - step) == pytest.approx(0.25, rel=0.1)
    assert abs(function.gradient(theta) @ step) < 1e-3
    crossing = brentq(lambda t: function.gradient(theta + t * step) @ step + 0.25, 0, 2, xtol=0.01)
    assert crossing == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_summary_the_report_and_the_bundle_hold_them(result, tmp_path, capsys):
    show_result(result.to_dict())
    assert "Largest systematics of Ωm: " in capsys.readouterr().out
    show_result(result.to_dict(), full=True)
    Om = result.parameters["Om"]
    assert f"{Om.value:.3f} ± {Om.sigma_total:.3f}" in capsys.readouterr().out
    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(text in page for text in ("calibration", "zero point", "With systematics"))
    assert tauprobe.read_table(tmp_path / "pulls.csv").text("name").tolist() == [
        "zero point",
        "near_offset",
        "drift",
    ]
    again = tauprobe.replay(tmp_path)
    assert again.warnings == result.warnings  # which would say if the parameters differed
    for name, one in json.loads((tmp_path / "result.json").read_text())["systematics"]["nuisances"].items():
        assert again.systematics["nuisances"][name] == pytest.approx(one, abs=1e-5)
    assert again._analysis.data.labels["IDSURVEY"].tolist() == TABLE["IDSURVEY"].astype(str).tolist()


@pytest.mark.slow
def test_with_simulated_fits_an_offset_of_all_objects_is_only_an_error_on_M(tmp_path):
    """Here R has no detection at all, so only the simulation keeps the offset from taking up the selection bias."""
    study = surveys.study(TABLE, [{"offset": 0.1}, {"sample": "near", "offset": 0.02}], limit=np.inf)
    truth = {"Om": surveys.OM, "M": surveys.M, "alpha": surveys.ALPHA, "beta": surveys.BETA}
    simulations = {"file": surveys.catalogue(2400, seed=1), "truth": truth}
    result = tauprobe.run({**study, "integration": {}, "simulations": simulations}, None)
    Om, added = result.parameters["Om"], result.systematics["budget"]["offset"]["alone"]
    assert abs(result.systematics["nuisances"]["offset"]["pull"]) < 0.01
    assert (added["M"], added["Om"]) == pytest.approx((0.1, 0), abs=0.002)
    assert abs(Om.value - surveys.OM) < 3 * np.hypot(Om.sigma_total, Om.mc_error)
    theta = [one.value for one in result.parameters.values()]
    assert pickle.loads(pickle.dumps(result.log_likelihood))(theta) == result.log_likelihood(theta)
    with mock.patch("tauprobe.results.files.output.write_report"):
        result.write(tmp_path)
    assert tauprobe.replay(tmp_path).warnings == result.warnings
    z, mu, _ = np.loadtxt(tmp_path / "distances.txt").T
    found = surveys.fit_Om(z, mu, np.loadtxt(tmp_path / "distances_cov.txt"))
    assert found == pytest.approx((Om.value, np.hypot(Om.sigma_total, Om.mc_error)), abs=0.1 * Om.sigma_total)
