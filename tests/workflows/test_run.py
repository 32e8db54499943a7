"""Whole studies, through a real service."""

import asyncio
import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

import tauprobe
from support.real_service import served, serving
from support.toys import generate, model_table
from tauprobe.tables import write_csv


@pytest.fixture(scope="module")
def mock():
    with serving(plugin="random-efficiency", name="mock") as url:
        yield {"url": url, "name": "mock"}


@pytest.fixture(scope="module")
def bright():
    with serving(plugin="cuts", name="bright", options={"m": [-9.0, -0.05], "c": [-0.15, 0.15]}) as url:
        yield {"url": url, "name": "bright"}


def study(stage, data=None, model=None, **integration):
    return {
        "model": model or model_table(1, -0.1),
        "classifiers": [stage],
        "data": data or {"typical": 10_000},
        "integration": integration or {"method": "plain", "queries": 10_000},
    }


def test_the_papers_first_example(mock):
    result = tauprobe.run(study(mock), cache=None).to_dict()
    mu, selection = result["parameters"]["mu"], result["selection"]
    assert abs(selection["sbar"]["value"] - 0.0753612) < 4 * selection["sbar"]["mc_error"] < 1e-3
    assert (
        abs(selection["gradient"]["mu"]["value"] + 1.14936)
        < 4 * selection["gradient"]["mu"]["mc_error"]
        < 0.02
    )
    assert abs(mu["value"]) < 4 * mu["mc_error"]
    assert (mu["sigma"], mu["mc_error"]) == pytest.approx((0.00224113, 0.00229935), rel=0.05)
    assert result["uncorrected"]["mu"]["value"] == pytest.approx(-0.152514, abs=1e-5)
    assert result["queries"]["stages"][0]["sees_true_type"]
    assert json.loads(json.dumps(result, allow_nan=False)) == result


def test_queries_are_counted_and_paid_for_once(mock, tmp_path):
    def sent(queries, **stage):
        before = served(mock["url"])
        counts = tauprobe.run(
            study(mock | stage, method="plain", queries=queries), tmp_path / "cache.sqlite"
        ).queries
        assert counts["requested"] == counts["cached"] + counts["sent"] == queries
        assert served(mock["url"]) - before == counts["sent"] + counts["checks"]
        return counts["sent"]

    assert [sent(10_000), sent(10_000), sent(30_000), sent(30_000, threshold=0.9)] == [10_000, 0, 20_000, 0]


def test_the_numbers_depend_on_the_seed_alone(bright, tmp_path):
    def numbers(seed, cache, **stage):
        model = model_table(2, 0.0, features=True)
        return tauprobe.run(
            study(bright | stage, {"simulate": 300}, model, queries=3000), cache, seed=seed
        ).parameters

    first = numbers(1, tmp_path / "cache.sqlite")
    assert numbers(1, tmp_path / "cache.sqlite") == numbers(1, None, batch_size=333, concurrency=5) == first
    assert numbers(2, None) != first


def test_a_typical_sample_is_measured_when_the_classifier_cuts_on_brightness(bright):
    result = tauprobe.run(
        study(bright, model=model_table(1, 0.1, features=True), method="sobol", queries=20_000), None
    )
    assert abs(result.parameters["mu"].value) < 0.3 * result.parameters["mu"].sigma
    assert result.uncorrected["mu"].value == pytest.approx(-0.114108, abs=3e-4)


def test_a_simulated_sample_has_its_own_seed_and_truth(mock):
    def run(seed, data_seed):
        data = {"simulate": 3000, "seed": data_seed, "truth": {"mu": 0.05}}
        return tauprobe.run(study(mock, data, method="sobol", queries=4096), None, seed=seed)

    result = run(0, 0)
    assert result.data["objects"] == 3000
    assert abs(result.parameters["mu"].value - 0.05) < 4 * result.parameters["mu"].sigma < 0.025
    assert 4096 + 3000 < result.queries["requested"] < 4096 + 3300
    assert (
        run(1, 0).provenance["data_hash"]
        == result.provenance["data_hash"]
        != run(0, 1).provenance["data_hash"]
    )


def test_a_file_is_cut_selected_and_accounted_for(bright, tmp_path):
    objects = generate(np.random.default_rng(0), 4000, p0=1)
    table = {"mB": objects["m"], "C": objects["c"], "z": np.arange(4000) / 4000}
    write_csv(tmp_path / "all.csv", table)
    kept = (table["z"] >= 0.25) & (table["z"] < 0.75)
    selected = kept & (objects["m"] <= -0.05) & (np.abs(objects["c"]) <= 0.15)
    model, columns = model_table(1, 0.1, features=True), {"m": "mB"}
    data = {"file": tmp_path / "all.csv", "columns": columns, "keep": {"z": [0.25, 0.75]}, "select": True}
    whole = tauprobe.run(study(bright, data, model), None)
    detected = np.sum(kept & (objects["m"] <= 0.1))
    assert whole.data["rows"] == {
        "read": 4000,
        "kept": 2000,
        "detected": detected,
        "selected": selected.sum(),
    }
    assert whole.data["columns"] == ("m", "c")
    frame = pd.DataFrame(table)[selected]
    assert (
        tauprobe.run(study(bright, {"file": frame, "columns": columns}, model), None).parameters
        == whole.parameters
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"file": {"mB": [-0.2]}}, "columns = { m ="),
        ({"file": {"m": [-0.2, np.nan]}}, "row 2"),
        ({"file": {"m": [-0.2, -9.0]}}, "row 2"),
        ({"file": {"m": [-0.2, 0.3]}}, "row 2: m = 0.3 is beyond the detection limit"),
        ({"file": {"m": [0.3]}, "select": True}, "left after the detection limit"),
        ({"file": {"m": [-0.2]}, "keep": {"m": [1, 2]}}, "left after data.keep.m"),
        ({"file": {"m": [-0.2]}, "columns": {"mB": "m"}}, "not a column of the model"),
        ({"typical": 10, "features": ["c"]}, "no feature 'c'"),
        ({"typical": 10, "truth": {"Mu": 1}}, "did you mean 'mu'"),
    ],
)
def test_bad_data_is_refused_before_any_query(mock, data, message):
    before = served(mock["url"])
    with pytest.raises(tauprobe.InputError, match=message):
        tauprobe.run(study(mock, data), None)
    assert served(mock["url"]) == before


def test_a_classifier_that_needs_a_column_the_model_lacks(bright):
    with pytest.raises(tauprobe.StudyError, match="needs c, but the model draws only m, true_type"):
        tauprobe.run(study(bright), None)


def test_a_changed_model_file_gets_no_old_answers(tmp_path):
    stage = {"plugin": "sklearn", "options": {"file": str(tmp_path / "tree.joblib"), "features": ["m"]}}
    results = []
    for edge in (-0.12, -0.2):
        joblib.dump(DecisionTreeClassifier().fit([[edge - 1], [edge + 1]], [1, 0]), tmp_path / "tree.joblib")
        data = {"file": {"m": [-0.21, -0.22, -0.3]}}
        results.append(
            tauprobe.run(
                study(stage, data, method="plain", queries=200, redraw=False), tmp_path / "cache.sqlite"
            )
        )
    assert [result.queries["sent"] for result in results] == [200, 200]
    assert results[0].selection.sbar.value > 2 * results[1].selection.sbar.value


def test_the_log_likelihood_travels_and_peaks_at_the_fit(mock):
    result = tauprobe.run(study(mock), None)
    before, mu = served(mock["url"]), result.parameters["mu"]
    log_likelihood = pickle.loads(pickle.dumps(result.log_likelihood))
    drops = [log_likelihood({"mu": mu.value}) - log_likelihood([mu.value + t * mu.sigma]) for t in (-1, 1)]
    assert drops == pytest.approx([0.5, 0.5], abs=0.01)
    assert log_likelihood([5.0]) == -np.inf
    assert served(mock["url"]) == before
    with pytest.raises(tauprobe.InputError, match="one value each of mu"):
        log_likelihood([0.0, 0.5])


def test_it_runs_inside_an_event_loop(mock):
    async def notebook():
        return tauprobe.run(study(mock), None)

    assert asyncio.run(notebook()).queries["sent"] == 10_000


def test_a_sweep_measures_the_scatter(mock):
    overrides = {"sweep": {"queries": [400, 1600], "repeats": 40}}
    sweep = tauprobe.sweep(study(mock), None, overrides=overrides).to_dict()
    for point in sweep["points"]:
        mu = point["parameters"]["mu"]
        assert mu["sd"] * np.sqrt(point["queries"]) == pytest.approx(0.229935, rel=3.5 / np.sqrt(80))
        assert 0.2 < mu["sd_sigma_over_sigma"] * np.sqrt(point["queries"]) < 1.2
    assert sweep["queries"]["sent"] == 40 * 1600


def test_a_forecast_foretells_the_run_and_its_pilot_is_not_wasted(mock, tmp_path):
    wanted, cache = study(mock | {"cost_per_query": 0.01}, target={"mu": 3e-4}), tmp_path / "cache.sqlite"
    methods = tauprobe.forecast(wanted, cache).methods
    assert methods["plain"]["queries"] == pytest.approx((0.229935 / 3e-4) ** 2, rel=0.15)
    assert methods["auto"]["cost"] == pytest.approx(0.01 * methods["auto"]["queries"], rel=1e-3)
    assert 0 < methods["auto"]["hours"] < methods["sobol"]["hours"] < methods["plain"]["hours"]
    result = tauprobe.run(wanted, cache)
    assert result.integration["target_reached"]
    assert 1 / 1.5 < methods["auto"]["queries"] / result.queries["requested"] < 1.5
    assert methods["auto"]["queries_low"] < result.queries["requested"] < methods["auto"]["queries_high"]
    assert all(
        one["queries_low"] < one["queries"] < one["queries_high"] < 3 * one["queries"]
        for one in methods.values()
    )
    assert result.queries["cached"] == 8192


def test_the_public_names():
    errors = {"TauprobeError", "InputError", "StudyError", "DataError", "CacheError", "ClassifierError"}
    assert (
        set(tauprobe.__all__)
        == {
            "run",
            "Result",
            "sweep",
            "Sweep",
            "forecast",
            "Forecast",
            "compare",
            "Comparison",
            "validate",
            "Validation",
            "replay",
            "Model",
            "Parameter",
            "LogLikelihood",
            "read_table",
        }
        | errors
    )
    assert all(issubclass(getattr(tauprobe, name), tauprobe.TauprobeError) for name in errors)
    assert all(callable(getattr(tauprobe, name)) for name in tauprobe.__all__)


def test_dropping_rows_by_brightness_is_a_selection_unless_the_study_makes_the_same_cut(mock):
    data = {
        "file": {"mB": np.random.default_rng(0).normal(0, 0.1, 500)},
        "columns": {"m": "mB"},
        "keep": {"mB": [-9, 0.1]},
    }
    assert "data.keep cuts on m" in " ".join(
        tauprobe.run(study(mock, data, model_table(1, 1.0)), None).warnings
    )
    assert tauprobe.run(study(mock, data, model_table(1, 0.1)), None).warnings == []


def test_identifiers_in_an_unknown_code_page_do_not_stop_a_fit(tmp_path):
    (tmp_path / "sample.csv").write_bytes("CID,m\nsné,-0.2\nsnb,-0.15\n".encode("cp1252"))
    result = tauprobe.run({"model": model_table(1, 1.0), "data": {"file": tmp_path / "sample.csv"}}, None)
    assert list(result.objects["id"]) == [1, 2]
    assert "identifiers cannot be read" in result.notes[-1]
