"""Corrections from a table of simulated fits, on surveys from a generator that shares no code with the likelihood."""

import pickle
import re

import numpy as np
import pytest

import dusty_surveys
import tauprobe
from support.simulated import IMPURE, MODEL, SAMPLES, run, survey


@pytest.fixture(scope="module")
def simulation():
    return survey(1, 4000, Om=0.28)


@pytest.fixture(scope="module")
def catalogue():
    return survey(2, 1000)


def pull(result, name, truth):
    one = result.parameters[name]
    return (one.value - truth) / np.hypot(one.sigma, one.mc_error)


def truth_of(result):
    return result.integration["simulations"]["fitted"]["truth"]


@pytest.fixture(scope="module")
def result(catalogue, simulation):
    return run(catalogue, simulation)


def test_a_simulation_corrected_by_itself_gives_what_was_simulated_whatever_selected_it(monkeypatch):
    """A run refuses such a pair, for this very reason. It tests the estimator with no noise."""
    monkeypatch.setattr("tauprobe.inputs.simulated_fits.refuse_shared_objects", lambda *_: None)
    table = survey(3, 1500, Om=0.34, w0=-0.8)
    table = table[(table["mB"] + 2 * table["x1"] * (table["zHD"] > 0.4) < 23.5) & (table["mBERR"] < 0.06)]
    free = {"fixed": [], "cosmology": "wCDM", "priors": {"Om": {"mean": 0.34, "sd": 0.01}}}
    result = run(table, table, free)
    assert (truth_of(result)["Om"], truth_of(result)["w0"]) == pytest.approx((0.34, -0.8), abs=2e-3)
    for name, truth in ("w0", -0.8), ("alpha", dusty_surveys.ALPHA):
        assert abs(pull(result, name, truth)) < 0.03
    assert abs(result.uncorrected["w0"].value + 0.8) > result.parameters["w0"].sigma


def test_another_cosmology_is_found_and_the_error_counts_the_size_of_the_table(result):
    assert abs(pull(result, "Om", dusty_surveys.OM)) < 3
    assert result.data["objects"] == 1000
    assert not [warning for warning in result.warnings if "simulation" in warning]
    om = result.parameters["Om"]
    assert om.mc_error / om.sigma == pytest.approx(np.sqrt(1000 / result.integration["draws"]), rel=0.15)


def test_the_fit_follows_a_change_in_the_distances_one_for_one(catalogue, simulation):
    bins = {"cosmology": "bins", "bins": [0.02, 0.1, 0.45, 1.0]}
    fainter = catalogue.assign(mB=catalogue["mB"] + 0.05 * catalogue["zHD"].between(0.1, 0.45))
    before, after = (run(one, simulation, bins).parameters for one in (catalogue, fainter))
    shifts = [after[name].value - before[name].value for name in ("mu_1", "mu_2", "mu_3")]
    assert np.diff(shifts) == pytest.approx([0.05, -0.05], abs=0.006)


def test_the_dust_that_was_simulated_is_read(result):
    truth = truth_of(result)
    assert (truth["alpha"], truth["reddening"], truth["R_V"]) == pytest.approx((0.145, 0.1, 2.5), rel=0.15)


def test_keys_stand_in_for_the_columns(catalogue, simulation, result):
    bare = dusty_surveys.observed(simulation)
    with pytest.raises(tauprobe.DataError, match=r"no SIM_DLMAG.*truth = "):
        run(catalogue, bare)
    given = run(catalogue, bare, truth={"Om": 0.28, "alpha": dusty_surveys.ALPHA})
    assert given.parameters["Om"].value == pytest.approx(result.parameters["Om"].value, abs=0.003)


def test_a_grid_of_alpha_is_undone_row_by_row(catalogue):
    result = run(catalogue, survey(4, 4000, alpha=(0.1, 0.2)))
    assert truth_of(result)["alpha"] == pytest.approx(0.15)
    assert abs(pull(result, "alpha", dusty_surveys.ALPHA)) < 3
    assert result.parameters["sigma_int"].value < 0.085


def test_a_live_classifier_on_top_is_the_same_as_that_cut_on_both_tables(catalogue, simulation):
    blue, truth = {"c": [-1, 0.1]}, {"Om": 0.28, "M": -19.4, "sigma_int": 0.06, "reddening": 0.1, "R_V": 2.5}
    live = run(
        catalogue, simulation, None, {"select": True}, [{"plugin": "cuts", "options": blue}], truth=truth
    )
    recorded = run(catalogue, simulation, None, {"keep": blue}, truth=truth)
    assert live.parameters["Om"].value == pytest.approx(recorded.parameters["Om"].value, abs=3e-4)
    assert live.queries["requested"] > 4500 > recorded.queries["requested"] == 0


@pytest.mark.slow
def test_contaminants_may_come_in_a_file_of_their_own_and_pass_a_recorded_probability(tmp_path):
    catalogue, table = survey(5, 1200, contaminants=0.4), survey(6, 5000, contaminants=0.25)
    model = {**IMPURE, "samples": [SAMPLES[0], {**SAMPLES[1], "keep": {"PROB_SNN": {"start": 0.2}}}]}
    together = run(catalogue, table, model)
    ia = table["SIM_GENTYPE"] == 1
    apart = run(catalogue, [table[ia], dusty_surveys.observed(table[~ia]).rename(columns={"mB": "m"})], model)
    assert apart.parameters["Om"].value == pytest.approx(together.parameters["Om"].value, abs=1e-4)
    assert any("taken for contaminants" in warning for warning in apart.warnings)

    kept = catalogue[(catalogue["PROB_SNN"] >= 0.2) | (catalogue["IDSURVEY"] == dusty_surveys.NEARBY)]
    assert together.data["objects"] == len(kept) < 1200
    assert abs(pull(together, "Om", dusty_surveys.OM)) < 3
    found, true = np.sum(together.objects["probability_cc"]), np.sum(kept["SIM_GENTYPE"] > 1)
    assert abs(found - true) < 3 * np.sqrt(true) < true

    together.write(tmp_path)
    again = tauprobe.replay(tmp_path)
    assert (again.parameters, again.warnings) == (together.parameters, together.warnings)
    theta = [one.value for one in together.parameters.values()]
    assert pickle.loads(pickle.dumps(together.log_likelihood))(theta) == pytest.approx(
        together.log_likelihood(theta)
    )


@pytest.mark.parametrize(
    ("rows", "warning"),
    [("zHD < 0.5", "sparse for .* 'distant'"), ("IDSURVEY == 10", "almost no rows of the sample 'nearby'")],
)
def test_a_corner_with_no_simulated_rows_draws_a_warning_and_loses_no_object(
    catalogue, simulation, rows, warning
):
    result = run(catalogue, simulation.query(rows))
    assert result.data["objects"] == 1000
    assert any(re.search(warning, one) for one in result.warnings)


def test_a_simulation_that_is_too_deep_is_named_with_the_key_that_frees_it(simulation):
    result = run(survey(7, 1000, shallower=0.3), simulation)
    [warning] = [one for one in result.warnings if "'distant'" in one and "too deep" in one]
    assert "by about 0.3 mag" in warning or "by about 0.4 mag" in warning
    assert 'free = ["distant_limit"]' in warning


def test_a_file_with_no_host_masses_is_shared_between_both_kinds_of_host(catalogue, simulation):
    faint, step = simulation["mB"] > 22.8, {"mass_step": 0.0}
    whole = run(catalogue, simulation, step)
    parts = run(catalogue, [simulation[~faint], simulation[faint].drop(columns="HOST_LOGMASS")], step)
    assert parts.parameters["mass_step"].value == pytest.approx(
        whole.parameters["mass_step"].value, abs=0.008
    )
    assert any("has no host masses" in warning for warning in parts.warnings)


def test_a_bin_that_was_not_simulated_and_a_fixed_magnitude_are_warned_of(catalogue, simulation):
    bins = {"cosmology": "bins", "bins": [0.02, 0.4, 0.8, 1.0]}
    assert any("bin of mu_3" in one for one in run(catalogue, simulation.query("zHD < 0.8"), bins).warnings)
    fixed = {"fixed": [*MODEL["fixed"], "M"], "M": -19.4}
    assert any("M is fixed" in one for one in run(catalogue, simulation, fixed).warnings)


def test_a_cut_that_the_simulation_cannot_have_is_not_passed_over_in_silence(catalogue, simulation):
    result = run(catalogue.assign(good=1), simulation, None, {"keep": {"good": 1}})
    assert any("data.keep.good cannot be applied" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("change", "model", "keys", "message"),
    [
        (lambda t: t.assign(SIM_GENTYPE=1 + (t["c"] > 0.2)), {}, {}, "the model has no contaminants"),
        (lambda t: t, IMPURE, {}, "no simulated row of 'cc'"),
        (lambda t: t.drop(columns=["mBERR", "x1ERR", "cERR"]), {}, {}, "give simulations.density"),
        (lambda t: t, {}, {"truth": {"alfa": 0.1}}, "did you mean 'alpha'"),
        (lambda t: t, {}, {"keep": {"zHD": [2, 3]}}, "no simulated row passes simulations.keep.zHD"),
        (lambda t: t, {}, {"generated": 10_000}, "also needs density"),
        (lambda t: t, {}, {"types": {"Ia": {"SIM_GENTYPE": 10}}}, "gives this row no population"),
    ],
)
def test_unusable_tables_are_refused(catalogue, simulation, change, model, keys, message):
    with pytest.raises(tauprobe.InputError, match=message):
        run(catalogue, change(simulation), model, **keys)
