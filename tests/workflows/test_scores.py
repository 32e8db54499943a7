"""Studies that use a classifier's score, or known types."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dusty_surveys
import tauprobe
import weak_classifier as weak
from support.scoring import DECLINE, RECORDED, WEAK, scoring_stage
from support.simulated import IMPURE, SAMPLES, study, survey
from tauprobe.inputs.evidence import without_placeholders
from tauprobe.inputs.recommended.study import recommend
from tauprobe.workflows.validation.fitting import MockFitter

CANDLES = pd.DataFrame(weak.survey(np.random.default_rng(0), 1000))


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with scoring_stage(tmp_path_factory.mktemp("service"), WEAK) as found:
        yield found | {"threshold": 0.3}


def candles(stage, method="sobol", **data):
    return {
        "model": weak.MODEL,
        "classifiers": [stage],
        "data": {"file": CANDLES, "features": [], "select": True} | data,
        "integration": {"method": method, "queries": 2048},
    }


def log_loss(chance, is_ia):
    return -np.log(np.where(is_ia, chance, 1 - chance)).mean()


def test_a_score_costs_no_query(stage, tmp_path):
    cache = tmp_path / "cache.sqlite"
    without = tauprobe.run(candles(stage | {"use_score": False}, "auto"), cache)
    result = tauprobe.run(candles(stage, "auto"), cache, offline=True)
    passed = CANDLES[CANDLES["score"] >= 0.3]
    assert result.objects["score"] == pytest.approx(passed["score"].to_numpy())
    assert result.parameters["mu"].sigma < 0.95 * without.parameters["mu"].sigma
    assert result.diagnostics["scores"]["calibration"] == "draws"
    assert without.diagnostics["scores"] is None
    assert result.diagnostics["reliable"]


@pytest.mark.slow
def test_the_report_bins_the_scores_and_the_bundle_replays(stage, tmp_path):
    result, passed = tauprobe.run(candles(stage, "auto"), None), CANDLES[CANDLES["score"] >= 0.3]
    result.write(tmp_path / "out")
    bins = pd.read_csv(tmp_path / "out/scores.csv")
    assert bins["objects"].sum() == len(passed) == pytest.approx(bins["expected"].sum())
    assert bins["objects"][0] == np.sum(result.objects["score"] <= bins["high"][0])
    assert np.abs(bins["share"] - bins["probability"]).max() < 0.1 < np.ptp(bins["share"]) / 3
    assert (tmp_path / "out/scores.png").exists()
    again = tauprobe.replay(tmp_path / "out")
    assert again.parameters == result.parameters
    assert again.diagnostics["scores"] == result.diagnostics["scores"]
    theta = [0.01, 0.75]
    assert pickle.loads(pickle.dumps(result.log_likelihood))(theta) == result.log_likelihood(theta)


def test_a_selected_catalogue_is_asked_for_its_scores_unless_a_column_records_them(stage):
    passed = CANDLES[CANDLES["score"] >= 0.3]
    asked = tauprobe.run(candles(stage, file=passed, select=False), None)
    recorded = tauprobe.run(candles(stage, file=passed, select=False, score="score"), None)
    assert recorded.parameters["mu"].value == pytest.approx(asked.parameters["mu"].value, abs=1e-6)
    assert asked.queries["requested"] - recorded.queries["requested"] == len(passed)
    assert asked.diagnostics["reliable"]

    uncut = tauprobe.run(candles(stage, select=False), None)
    assert any("not the selection that made it" in one for one in uncut.diagnostics["reasons"])
    changed = passed.assign(score=passed["score"] ** 0.5)
    other = tauprobe.run(candles(stage, file=changed, select=False, score="score"), None)
    assert any("behaves differently on the data" in one for one in other.diagnostics["reasons"])


@pytest.mark.parametrize("source", ["simulate", "typical"])
def test_made_up_data_have_scores_too(stage, source):
    made = candles(stage) | {"data": {source: 1000, "features": []}}
    assert tauprobe.run(made, None).diagnostics["scores"]["objects"] == 1000


def test_a_score_of_fitted_columns_alone_changes_nothing_and_says_so(stage):
    result, without = (
        tauprobe.run(candles(stage | {"use_score": used}, features=["x"]), None) for used in (True, False)
    )
    assert result.parameters["mu"].value == pytest.approx(without.parameters["mu"].value, abs=1e-9)
    assert any("The score has no effect" in one for one in result.notes)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"score": "scores"}, "has no column 'scores'; did you mean 'score'"),
        ({"score": "none", "file": CANDLES.assign(none=-9)}, "no object has a score in the column none"),
        ({"known_types": {"II": {"kind": 1}}}, "the model has no population 'II'"),
        ({"known_types": {"Ia": {"kind": 1}, "cc": {"kind": 1}}}, "both hold for this row"),
        ({"file": None, "simulate": 10, "score": "score"}, "score goes with file"),
    ],
)
def test_mistakes_are_named(stage, data, message):
    with pytest.raises(tauprobe.TauprobeError, match=message):
        tauprobe.run(candles(stage, **data), None)


def test_only_one_stage_may_give_the_score(stage):
    with pytest.raises(tauprobe.StudyError, match="only one of the"):
        tauprobe.run(candles(stage) | {"classifiers": [stage, stage]}, None)


def test_placeholders_are_not_scores_but_log_odds_may_be_negative():
    assert np.isnan(without_placeholders(np.array([0, 0.4, 1, -9, -1, 99]))).tolist() == [0, 0, 0, 1, 1, 1]
    assert np.isnan(without_placeholders(np.array([-2.5, -1, 3, -9, -999]))).tolist() == [0, 0, 0, 1, 1]


@pytest.fixture(scope="module")
def tables():
    return survey(2, 800, contaminants=0.3), survey(1, 4000, contaminants=0.3)


@pytest.fixture(scope="module")
def recorded(tables):
    return tauprobe.run(study(*tables, IMPURE, {"score": "PROB_SNN"}), None)


def test_a_simulations_recorded_scores_calibrate_the_catalogues(tables, recorded):
    catalogue, objects = tables[0], recorded.objects
    distant, is_ia = catalogue["PROB_SNN"] >= 0, catalogue["SIM_GENTYPE"] == 1
    assert np.array_equal(np.isnan(objects["score"]), ~distant)
    assert recorded.diagnostics["scores"]["objects"] == distant.sum()
    own, raw = (
        log_loss(one[distant], is_ia[distant]) for one in (objects["probability_Ia"], objects["score"])
    )
    assert own < 0.5 * raw
    assert abs(recorded.parameters["Om"].value - 0.315) < 3 * recorded.parameters["Om"].error
    assert recorded.diagnostics["reliable"]


@pytest.mark.slow
def test_live_scores_of_part_of_a_table_agree_with_recorded_scores_of_all_of_it(tables, recorded, tmp_path):
    model = IMPURE | {"samples": [SAMPLES[0] | {"classified": False}, SAMPLES[1]]}
    with scoring_stage(tmp_path, RECORDED) as stage:
        live = study(*tables, model, classifiers=[stage])
        part = tauprobe.run(live | {"integration": {"queries": 1200}}, None)
    assert part.integration["simulations"]["rows_queried"] == 1200
    shift = part.parameters["Om"].value - recorded.parameters["Om"].value
    assert (
        abs(shift)
        < 3.5 * part.integration["mc_error_parts"]["queries"]["Om"]
        < part.parameters["Om"].sigma * 2
    )
    part.write(tmp_path / "out")
    assert tauprobe.replay(tmp_path / "out").parameters == part.parameters


def test_with_no_simulated_scores_the_catalogue_calibrates_its_own_and_known_types_are_certain(tables):
    catalogue, simulation = tables
    is_ia, spectrum = catalogue["SIM_GENTYPE"] == 1, catalogue["CID"] % 4 == 0
    data = {"score": "PROB_SNN", "known_types": {"Ia": {"TYPE": 1}, "cc": {"TYPE": [20, 30]}}}
    catalogue = catalogue.assign(TYPE=spectrum * np.where(is_ia, 1, 20))
    result = tauprobe.run(study(catalogue, simulation.drop(columns="PROB_SNN"), IMPURE, data), None)
    assert result.diagnostics["scores"]["calibration"] == "catalogue"
    assert any("calibrated from the catalogue itself" in one for one in result.notes)
    assert result.diagnostics["model_errors"]["score_calibration"]["Om"] > 0
    assert np.array_equal(result.objects["probability_Ia"][spectrum], is_ia[spectrum])
    assert result.diagnostics["reliable"]


def test_compare_ranks_the_score_beside_the_thresholds_and_expects_the_error_of_a_run(stage):
    candidate = {"name": "weak", "classifiers": [stage | {"use_score": False}], "thresholds": [0.3, 0.7]}
    table = {"detected": len(CANDLES), "draws": 8192, "candidates": [candidate], "contaminant_shift": {}}
    found = tauprobe.compare({"model": weak.MODEL, "data": {"features": []}, "compare": table}, None)
    (entry,) = found.scores
    assert (entry["name"], entry["overall_rank"], entry["efficiency"]) == ("weak: score as evidence", 1, 1)
    assert (
        min(one["rank"] for one in found.candidates)
        == 1
        < min(one["overall_rank"] for one in found.candidates)
    )
    run = tauprobe.run(candles(stage | {"threshold": 0.0}), None).parameters["mu"]
    assert entry["parameters"]["mu"]["sigma"] == pytest.approx(run.sigma, rel=0.06)
    assert not any("has no rank" in one for one in found.notes)
    fitted = tauprobe.compare({"model": weak.MODEL, "compare": table | {"draws": 1024}}, None)
    assert fitted.scores[0]["overall_rank"] is None
    assert any("has no rank" in one for one in fitted.notes)


@pytest.mark.slow
def test_a_simulations_light_curves_calibrate_the_score_and_its_forecast_is_the_start_of_the_run(tmp_path):
    def observed(name, seed, size, mu):
        """Each light curve falls by as much as the feature x, which no table holds."""
        objects = weak.survey(np.random.default_rng(seed), size, mu)
        flux = 10 ** (11 - 0.4 * (objects["m"][:, None] + np.outer(objects["x"] / 10, [0, 1]))).ravel()
        points = {
            "SNID": np.repeat(np.arange(size), 2),
            "MJD": np.resize([6e4, 6e4 + 20], 2 * size),
            "BAND": "r",
        }
        pd.DataFrame(points | {"FLUXCAL": flux, "FLUXCALERR": flux / 50}).to_parquet(tmp_path / name)
        return pd.DataFrame(
            {"CID": np.arange(size), "m": objects["m"], "true_type": objects["kind"]}
        ), objects

    (catalogue, truth), simulation = (
        observed("data.parquet", 1, 1500, 0.02),
        observed("sim.parquet", 2, 8000, 0)[0],
    )
    populations = [{key: one[key] for key in one if key != "features"} for one in weak.MODEL["populations"]]
    table = {
        "file": simulation,
        "density": {"mu": 0.0},
        "generated": 8200,
        "lightcurves": f"{tmp_path}/sim.parquet",
    }
    with scoring_stage(tmp_path, DECLINE) as stage:
        whole = {
            "model": weak.MODEL | {"populations": populations},
            "classifiers": [stage],
            "data": {"file": catalogue.drop(columns="true_type")},
            "simulations": table,
            "lightcurves": {"file": f"{tmp_path}/data.parquet", "zero_point": 27.5},
        }
        pilot = tauprobe.forecast(whole, tmp_path / "cache")
        result = tauprobe.run(whole, tmp_path / "cache")
    assert result.queries["cached"] == pilot.queries["sent"]
    assert result.integration["simulations"]["rows_queried"] < 1.8 * pilot.methods["auto"]["draws"]
    mu, is_ia = result.parameters["mu"], truth["kind"] == 0
    assert abs(mu.value - 0.02) < 3 * mu.error
    terms = weak.FRACTIONS * norm.pdf(truth["m"][:, None], 0.02 + weak.OFFSETS, weak.WIDTHS)
    terms *= norm.pdf(truth["x"][:, None], weak.FEATURES)
    best = log_loss(terms[:, 0] / terms.sum(axis=1), is_ia)
    assert log_loss(result.objects["probability_Ia"], is_ia) < 1.05 * best
    assert not result.diagnostics["reasons"]


def test_init_names_the_score_that_it_uses_and_never_takes_the_truth(tables, tmp_path):
    def written(name, catalogue, simulation=None):
        files = [tmp_path / f"{name}-{k}.csv" for k in range(1 + (simulation is not None))]
        for path, table in zip(files, (dusty_surveys.observed(catalogue), simulation), strict=False):
            table.to_csv(path, index=False)
        found = recommend(files[:1], files[1:], tmp_path)
        return tomllib.loads(found.text)["data"].get("score"), " ".join(found.assumptions)

    catalogue, simulation = (
        one.assign(
            PROB_SNN_TRUE=0.01 + 0.98 * (one["SIM_GENTYPE"] == 1), PROB_SNNZ=1.0 * (one["SIM_GENTYPE"] == 1)
        )
        for one in (tables[0], tables[1][::8])
    )
    name, told = written("both", catalogue.assign(PROB_SNNV2=0.7), simulation)
    assert name == "PROB_SNN"
    assert "The column PROB_SNN is a classifier's score" in told
    assert "calibrated from the simulation" in told
    assert "calibrated from the catalogue itself" in written("alone", catalogue)[1]
    assert written("truth", catalogue.drop(columns="PROB_SNN"))[0] is None


@pytest.mark.slow
def test_few_of_the_des_objects_that_supernnova_doubts_are_called_ia(public_data, tmp_path):
    """Without the score about 50 of them are, and DES's own BEAMS fit calls 9 of them so."""
    (tmp_path / "study.toml").write_text(
        recommend([public_data / "des/DES-Dovekie_Metadata.csv"], [], tmp_path).text
    )
    draws = {"method": "sobol", "queries": 2**15, "redraw": False}
    result = tauprobe.run(tmp_path / "study.toml", None, overrides={"integration": draws})
    score, chance = result.objects["score"], result.objects["probability_Ia"]
    assert (np.isnan(score).sum(), np.sum(score < 0.5)) == (197, 122)
    assert np.sum(chance[score < 0.5] > 0.9) <= 18
    assert np.sum(chance[score < 0.1] > 0.9) <= 4
    assert np.mean(chance[score > 0.99] > 0.9) > 0.98
    assert any("calibrated from the catalogue itself" in one for one in result.notes)


@pytest.mark.parametrize("source", ["model", "files"])
def test_mocks_are_fitted_with_their_scores(stage, source):
    files = [pd.DataFrame(weak.survey(np.random.default_rng(seed), 1000)) for seed in range(3)]
    keys = {"mocks": 3} if source == "model" else {"files": files, "truth": {"mu": 0.0}}
    errors = []
    for used in True, False:
        found = tauprobe.validate(
            candles(stage | {"use_score": used}) | {"validate": keys | {"workers": 1}}, None
        )
        errors.append(np.mean([mock["parameters"]["mu"]["sigma"] for mock in found.to_dict()["mocks"]]))
        assert not any("The mocks have no column" in one for one in found.warnings)
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("scores", ["recorded", "live", "absent"])
def test_parts_of_a_simulation_are_mocks_with_the_scores_that_it_has(tables, scores, tmp_path, monkeypatch):
    fitted, usual = [], MockFitter.fit
    monkeypatch.setattr(MockFitter, "fit", lambda *given: fitted.append(usual(*given)) or fitted[-1])
    model = IMPURE | {"samples": [SAMPLES[0] | {"classified": False}, SAMPLES[1]]}
    simulation = tables[1].drop(columns=["PROB_SNN"] * (scores == "absent"))
    with scoring_stage(tmp_path, RECORDED) as stage:
        keys = {"classifiers": [stage]} if scores == "live" else {"data": {"score": "PROB_SNN"}}
        found = tauprobe.validate(
            study(tables[0], simulation, model, **keys) | {"validate": {"mocks": 2, "workers": 1}}, None
        )
    assert any("The mocks have no column for data.score" in one for one in found.warnings) == (
        scores == "absent"
    )
    assert len(fitted) == 2
    for one in fitted if scores != "absent" else ():
        written = tables[1].set_index("x1").loc[one.objects["x1"], "PROB_SNN"]
        assert np.nan_to_num(one.objects["score"], nan=-9) == pytest.approx(written.to_numpy(), abs=1e-6)
        assert not one.reasons
