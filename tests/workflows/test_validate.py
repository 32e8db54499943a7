"""Validation on each source of mocks. The surveys are made by numpy alone, and not by the model that is fitted."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import tauprobe
from support import commands, surveys
from support.real_service import serving
from tauprobe.workflows.cluster.processes import in_processes
from tauprobe.workflows.validation import from_simulation, validate

CANDLES = {"kind": "candles", "mu": 0.0, "m_lim": 0.05, "populations": [{"M": 0.0, "sigma": 0.1}]}


def simulated(size, seed, Om=surveys.OM):
    table = pd.DataFrame(surveys.catalogue(size, seed=seed))
    shift = surveys.modulus(table["zHD"].to_numpy(), Om) - surveys.modulus(table["zHD"].to_numpy())
    table["mB"] += shift
    return table.assign(
        SIM_ZCMB=table["zHD"], SIM_DLMAG=surveys.modulus(table["zHD"].to_numpy(), Om), SIM_alpha=surveys.ALPHA
    )


def survey(limit=surveys.LIMIT, **validation):
    return surveys.study(surveys.catalogue(300), limit=limit, queries=2048) | {"validate": validation}


def by_simulation(rows=4000, **validation):
    study = survey(np.inf, **validation)
    return study | {"simulations": {"file": simulated(rows, 99)}, "integration": {}}


def candles(seed, size=200, mu=0.0):
    m = np.random.default_rng(seed).normal(mu, 0.1, 3 * size)
    return {"m": m[m < 0.05][:size]}


def candle_study(**validation):
    integration = {"method": "sobol", "queries": 1024}
    return {
        "model": CANDLES,
        "data": {"file": candles(0)},
        "integration": integration,
        "validate": validation,
    }


def said(validation, words):
    return any(words in warning for warning in validation.warnings)


@pytest.fixture(scope="module")
def outside():
    return [simulated(600, seed) for seed in range(1, 7)]


@pytest.fixture(scope="module")
def of_files(outside):
    return tauprobe.validate(survey(files=outside), None)


def test_outside_mocks_pass_with_the_truth_of_their_columns(of_files):
    Om, values = of_files.parameters["Om"], [one["parameters"]["Om"]["value"] for one in of_files.mocks]
    assert of_files.passed
    assert of_files.source == "files"
    assert {name: one.truth for name, one in of_files.parameters.items()} == pytest.approx(
        {"Om": surveys.OM, "alpha": surveys.ALPHA}, abs=1e-3
    )
    assert Om.bias == pytest.approx(np.mean(values) - Om.truth)
    assert 0 < Om.shared_error < Om.bias_error
    assert not any(said(of_files, words) for words in ("arithmetic", "failed", "fixes"))


def test_a_mock_is_fitted_as_a_run_would_fit_it(outside):
    study = survey(files=outside[:2]) | {"integration": {"method": "sobol", "queries": 16_384}}
    run = tauprobe.run(study | {"data": {"file": outside[0]}, "seed": 5}, None).parameters["Om"]
    mock = tauprobe.validate(study, None).mocks[0]["parameters"]["Om"]
    assert abs(mock["value"] - run.value) < 4 * np.hypot(mock["mc_error"], run.mc_error) < run.sigma
    assert mock["sigma"] == pytest.approx(run.sigma, rel=0.05)


def test_the_same_mocks_fail_if_the_selection_is_ignored(outside):
    found = tauprobe.validate(survey(np.inf, files=outside), None)
    assert not found.passed
    assert not found.criteria[0]["passed"]
    assert said(found, "6 of 6 mocks are not reliable")


def test_the_fit_never_sees_the_truth(outside):
    true, stated = (
        tauprobe.validate(survey(files=outside[:2], **keys), None)
        for keys in ({}, {"truth": {"Om": 0.6, "w0": -0.7}})
    )
    assert true.parameters["Om"].bias - stated.parameters["Om"].bias == pytest.approx(0.3, abs=1e-3)
    assert [one["parameters"]["Om"]["value"] for one in true.mocks] == [
        one["parameters"]["Om"]["value"] for one in stated.mocks
    ]
    assert said(stated, "validate.truth gives Om = 0.6")
    assert said(stated, "The study fixes w0 at -1")
    assert said(true, "The test is weak")


@pytest.mark.parametrize(("queries", "warned"), [(300, True), (20_000, False)])
def test_too_few_draws_are_warned_of(queries, warned):
    study = candle_study(mocks=3) | {"integration": {"method": "plain", "queries": queries}}
    assert said(tauprobe.validate(study, None), "The draws are too few") == warned


def test_a_main_parameter_with_no_truth_is_named(of_files):
    study, changes = survey(files=[surveys.catalogue(300, seed=1)]), {"model.cosmology": "wCDM"}
    found = tauprobe.validate(study, None, overrides=changes | {"validate.truth": {"Om": 0.3}})
    assert said(found, "The truth of w0 is not known")
    assert not said(of_files, "is not known")
    with pytest.raises(tauprobe.StudyError, match="truth of Om, w0 is not known"):
        tauprobe.validate(study, None, overrides=changes | {"validate.truth": {"alpha": 0.15}})


def test_a_mock_that_fails_is_reported_and_loses_no_other(tmp_path):
    for seed in range(1, 9):
        pd.DataFrame(candles(seed)).to_csv(tmp_path / f"mock-{seed}.csv", index=False)
    (tmp_path / "mock-3.csv").write_text("m\n0.01\nbright\n")
    (tmp_path / "mock-5.csv").write_text((tmp_path / "mock-4.csv").read_text())
    study = candle_study(files=f"{tmp_path}/mock-*.csv", truth={"mu": 0})
    found = tauprobe.validate(study, None)
    failures = [one["failure"] for one in found.mocks]
    assert [k for k, one in enumerate(failures, 1) if one] == [3, 5]
    assert found.parameters["mu"].mocks == 6
    assert "not a number" in failures[2]
    assert "same objects" in failures[4]
    assert not found.passed
    assert said(found, "1 of 8 mocks failed")
    assert not said(found, "weak")
    assert tauprobe.validate(study, None, overrides={"validate.criteria.failures": 2}).passed


def test_a_mock_on_another_zero_point_changes_no_other(outside):
    odd = outside[2].assign(mB=outside[2]["mB"] - 3)
    alone, beside = (tauprobe.validate(survey(files=outside[:2] + more), None) for more in ([], [odd]))
    assert beside.to_dict()["mocks"][:2] == alone.to_dict()["mocks"]
    assert not beside.mocks[2]["reliable"]


def test_parts_of_the_simulation_are_disjoint_and_do_not_correct_themselves(monkeypatch):
    made = []

    def recorded(*arguments):
        made.append(from_simulation.divide_simulation(*arguments))
        return made[0]

    monkeypatch.setattr(validate, "divide_simulation", recorded)
    found = tauprobe.validate(by_simulation(mocks=5), None)
    parts = [one.data.catalogue.objects for one in made[0].mocks]
    everything = np.concatenate([one["m"] for one in (*parts, made[0].rest.objects)])
    assert len(np.unique(everything)) == len(everything) == 4000
    assert all(np.bincount(one["sample"]).tolist() == [100, 200] for one in parts)
    whole, rest = simulated(4000, 99), made[0].rest
    # The catalogue's groups took different shares, but the weights of the rest restore the table's redshifts.
    assert np.average(rest.objects["z"], weights=rest.weight) == pytest.approx(whole["zHD"].mean(), abs=5e-4)
    Om = found.parameters["Om"]
    assert found.passed
    assert found.source == "simulation"
    # 2,500 rows correct mocks of 300 objects.
    assert Om.shared_error == pytest.approx(Om.error * np.sqrt(300 / 2500), rel=0.35)


def test_a_small_simulation_gives_the_mocks_that_it_can():
    found = tauprobe.validate(by_simulation(1000), None)
    assert len(found.mocks) == 2
    assert said(found, "rows for only 2 mocks")
    with pytest.raises(tauprobe.StudyError, match="at most 2 mocks of 300 objects, not 3"):
        tauprobe.validate(by_simulation(1000, mocks=3), None)


def test_a_generated_table_gives_mocks_of_its_flagged_rows():
    m = np.random.default_rng(3).normal(0.02, 0.1, 20_000)
    table = {"file": {"m": m, "seen": 1 * (m < 0.05)}, "density": {"mu": 0.02}, "flag": "seen"}
    model = {key: value for key, value in CANDLES.items() if key != "m_lim"}
    found = tauprobe.validate({"model": model, "data": {"file": candles(0)}, "simulations": table}, None)
    assert found.passed
    assert found.parameters["mu"].truth == 0.02
    assert len(found.mocks) == 25


def test_mocks_of_the_model_have_the_catalogues_design_and_say_what_they_check(tmp_path):
    found = tauprobe.validate(survey(mocks=3), None)
    assert said(found, "checks the arithmetic and not the model")
    z = [row for row in found._tables["distributions"] if row["column"] == "z"]
    nearby = [sum(row[key] for row in z if row["low"] < 0.07) for key in ("observed", "expected")]
    assert [one["objects"] for one in found.mocks] == [300] * 3
    assert nearby[1] == pytest.approx(nearby[0], abs=10)
    found.write(tmp_path)
    assert json.loads((tmp_path / "validate.json").read_text()) == found.to_dict()
    assert (tmp_path / "validate.html").read_text().count("<img") == 4
    assert len(pd.read_csv(tmp_path / "validate-fits.csv")) == 3 * len(found.parameters)


def test_drawn_mocks_get_a_cut_that_the_model_lacks_and_so_fail():
    study = candle_study(mocks=6)
    study["data"]["keep"] = {"m": {"start": -0.05}}
    found = tauprobe.validate(study, None)
    assert not found.passed
    assert found.parameters["mu"].bias > 0


def test_mocks_share_the_queries_of_one_run_and_none_is_sent_twice(tmp_path):
    cache, options = tmp_path / "cache", {"m": [-0.1, 1.0]}
    with serving(plugin="cuts", options=options) as url:
        study = candle_study(mocks=4) | {"classifiers": [{"url": url, "name": "cuts"}]}
        study["data"]["select"] = True
        run, short = tauprobe.run(study, cache), tauprobe.validate(study, cache)
        longer = tauprobe.validate(study, cache, overrides={"validate.mocks": 12})
    selecting = longer.queries["selecting_mocks"]
    assert longer.queries["requested"] - selecting["requested"] == run.queries["requested"]
    assert selecting["cached"] == short.queries["sent"]
    assert selecting["sent"] == longer.queries["sent"]
    assert longer.passed
    assert longer.mocks[:4] == short.mocks
    assert tauprobe.validate(study, cache, offline=True).mocks == short.mocks


def test_the_numbers_are_the_same_on_any_count_of_cores(outside):
    one, two = (tauprobe.validate(survey(files=outside[:3], workers=count), None) for count in (1, 2))
    assert json.dumps(one.to_dict()["mocks"]) == json.dumps(two.to_dict()["mocks"])
    assert not said(two, "one core")


@pytest.mark.slow
def test_the_numbers_are_the_same_on_a_cluster(outside, of_files):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        found = tauprobe.validate(survey(files=outside), None, scheduler=client)
    assert found.to_dict()["mocks"] == of_files.to_dict()["mocks"]


@pytest.mark.slow
def test_a_worker_that_dies_loses_nothing(tmp_path):
    parent, warnings = os.getpid(), []

    def square(number):
        return number**2 if os.getpid() == parent else os._exit(1)

    assert list(in_processes(square, range(4), 2, tmp_path, warnings.append)) == [0, 1, 4, 9]
    assert "died" in warnings[0]


@pytest.mark.parametrize(("mu", "status"), [(0.0, 0), (0.05, 5)])
def test_the_exit_status_tells_the_outcome(tmp_path, mu, status):
    for seed in range(4):
        pd.DataFrame(candles(seed)).to_csv(tmp_path / f"{seed}.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'model = { kind = "candles", mu = 0.0, m_lim = 0.05, populations = [{ M = 0.0, sigma = 0.1 }] }\n'
        'data.file = "0.csv"\nintegration = { method = "plain", queries = 5000 }\n'
        f'validate = {{ files = ["*.csv"], truth = {{ mu = {mu} }} }}'
    )
    code, printed, _ = commands.tauprobe("validate", tmp_path / "study.toml")
    assert code == status
    assert printed.startswith("FAILED: bias of mu" if status else "Passed")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mock": 3}, "unknown key 'validate.mock'; did you mean 'mocks'"),
        ({"criteria": {"width": 1}}, "did you mean 'pull_width'"),
        ({"files": ["a"], "mocks": 3}, "give files or mocks"),
        ({"select": False}, "files is not given"),
        ({"files": ["nowhere/*.csv"], "truth": {"mu": 0}}, "no file matches"),
        ({"files": [candles(1)]}, "give that of the mocks under"),
        ({"files": [candles(1)], "truth": {"mu": 0}, "lightcurves": ["a", "b"]}, "2 entries for 1 mocks"),
        ({"files": [{"x": [1.0]}], "truth": {"mu": 0}}, "every mock failed.*no column 'm'"),
        ({"truth": {"Om": 0.3}}, "validate.truth.Om is not a fitted parameter"),
        ({"criteria": {"parameters": ["nu"]}}, "validate.criteria.parameters.nu is not a fitted"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(tauprobe.InputError, match=message):
        tauprobe.validate(candle_study(**keys), None)
