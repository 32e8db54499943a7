import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dusty_surveys
from support import photometric
from support.commands import tauprobe
from tauprobe.config.loading import load
from tauprobe.inputs.recommended.cuts import edge, is_sharp
from tauprobe.inputs.recommended.study import toml


def survey(seed=0, size=1500, **truth):
    return dusty_surveys.survey(np.random.default_rng(seed), size, **truth)


@pytest.fixture
def init(tmp_path):
    def write(catalogue, *simulations, folder="study"):
        arguments = []
        for k, table in enumerate((catalogue, *simulations)):
            table.to_csv(path := tmp_path / f"{folder}{k}.csv", index=False)
            arguments += ["--simulations" if k else "--catalogue", path]
        outcome = tauprobe("init", tmp_path / folder, *arguments)
        assert outcome.status == 0, outcome.err
        path = tmp_path / folder / "study.toml"
        assert load(path).model.names[0] == "Om"
        return tomllib.loads(path.read_text("utf-8")), outcome.out

    return write


def test_the_study_runs_as_it_is_and_finds_the_truth(init, tmp_path):
    _, printed = init(dusty_surveys.observed(survey(size=600)), survey(1, 2400, Om=0.27))
    assert "Sample nearby: 120 objects" in printed
    result = json.loads(
        tauprobe("run", tmp_path / "study/study.toml", "--json", "--cache", tmp_path / "c").out
    )
    om = result["parameters"]["Om"]
    assert abs(om["value"] - dusty_surveys.OM) < 3 * np.hypot(om["sigma"], om["mc_error"]) < 0.08
    assert {"mass_step", "x1_drift", "R_V_low", "reddening_high"} <= set(result["parameters"])


def test_no_truth_column_of_the_catalogue_is_read(init):
    table = survey(contaminants=0.3)
    with_truth, without = init(table)[0], init(dusty_surveys.observed(table), folder="other")[0]
    assert with_truth["model"] == without["model"]
    assert [one.get("contaminated", True) for one in without["model"]["samples"]] == [False, True]


def test_samples_are_surveys_with_small_ones_joined_and_deep_fields_apart(init):
    table, rng = survey(size=2000), np.random.default_rng(0)
    distant = table["IDSURVEY"] == dusty_surveys.DISTANT
    table["FIELD"] = np.where(distant, rng.choice(["C1", "C2", "C3", "X3"], len(table)), "VOID")
    table.loc[table["FIELD"].isin(["C3", "X3"]), "mBERR"] *= 0.7
    table.loc[~distant, "IDSURVEY"] = rng.choice([150, 63, 64], np.sum(~distant), p=[0.7, 0.15, 0.15])
    assert {one["name"]: one["where"] for one in init(table)[0]["model"]["samples"]} == {
        "nearby": {"IDSURVEY": pytest.approx([63, 64], abs=1)},
        "Foundation": {"IDSURVEY": [150]},
        "DES_deep": {"IDSURVEY": [10], "FIELD": ["C3", "X3"]},
        "DES_shallow": {"IDSURVEY": [10]},
    }


def test_with_no_survey_or_host_the_nearby_objects_are_still_a_sample(init):
    model = init(survey().drop(columns=["IDSURVEY", "HOST_LOGMASS"]))[0]["model"]
    assert [one.get("where") for one in model["samples"]] == [{"zHD": {"stop": 0.1}}, None]
    assert "mass_step" not in model


def test_the_cuts_are_those_that_the_rows_show(init):
    table = survey(size=4000).query("x1 > -1.5 & c < 0.15 & x1ERR < 0.5")
    distant = init(table)[0]["model"]["samples"][-1]
    assert (distant["cuts"]["x1"], distant["cuts"]["c"][1]) == ([-1.5, 3], 0.15)
    # The fitted curve stands for the cut on the error of x1.
    assert "x1_err" not in distant["cuts"]
    assert "stretch" in distant["detection"]


def test_a_cut_of_the_catalogue_is_passed_on_to_an_uncut_simulation(init):
    rng = np.random.default_rng(0)
    catalogue, simulation = (
        table.assign(PKMJDERR=rng.exponential(1, len(table)))
        for table in (survey(contaminants=0.3), survey(1, 3000, contaminants=0.3))
    )
    study = init(catalogue.query("PKMJDERR < 2 & (PROB_SNN > 0.5 | PROB_SNN < 0)"), simulation)[0]
    assert study["data"]["keep"] == {"PKMJDERR": {"stop": 2}}
    assert study["model"]["samples"][-1]["keep"] == {"PROB_SNN": {"start": 0.5}}
    assert 0.3 < study["model"]["contaminants"][0]["components"][0]["offset"] < 1


def test_a_contaminated_catalogue_with_a_pure_simulation_is_cut_or_warned_of(init):
    table, simulation = survey(contaminants=0.4), survey(1)
    table.loc[1000, "PROB_SNN"] = -9
    assert init(table, simulation)[0]["model"]["samples"][-1]["keep"] == {"PROB_SNN": {"start": 0.5}}
    assert "seems to hold contaminants" in init(table.drop(columns="PROB_SNN"), simulation, folder="other")[1]


def test_a_raw_table_gets_the_usual_cuts_and_is_told_so(init):
    table = survey()
    table.loc[:4, "x1"], table.loc[5, "c"], table.loc[6, "mB"] = 4.9, -9, np.nan
    study, printed = init(table)
    assert study["data"]["keep"]["x1"] == {"start": -3, "stop": 3}
    assert "7 of 1,500 rows are left out" in printed


def test_nothing_is_overwritten_and_bad_input_is_named(init, tmp_path):
    init(survey())
    (tmp_path / "few.csv").write_text(survey(size=10).to_csv(index=False))
    for folder, option, file, message in (
        ("study", "--catalogue", "study0.csv", "is there already"),
        ("new", "--catalogue", "few.csv", "too few"),
        ("new", "--catalogue", "absent.csv", "absent.csv"),
        ("new", "--simulations", "study0.csv", "goes with --catalogue"),
    ):
        outcome = tauprobe("init", tmp_path / folder, option, tmp_path / file)
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not (tmp_path / "new").exists()


def test_a_natural_tail_is_seldom_taken_for_a_cut():
    rng = np.random.default_rng(0)
    assert sum(is_sharp(rng.lognormal(0, 0.5, 1000)) for _ in range(100)) <= 3
    assert sum(is_sharp((values := rng.lognormal(0, 0.5, 1000))[values < 2]) for _ in range(100)) >= 95


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=30), st.booleans())
def test_an_edge_removes_no_row(values, strict):
    found = edge(np.array(values), strict)
    assert found > max(values) if strict else found >= max(values)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.text(), st.lists(st.text() | st.integers(-999, 999) | st.floats(-1e9, 1e9)), max_size=3
    )
)
def test_inline_values_read_back_as_toml(value):
    assert tomllib.loads(f"value = {toml(value)}")["value"] == value


def test_photometric_redshifts_are_found_and_modelled(init):
    table = photometric.observed(photometric.catalogue(400))
    study, printed = init(pd.DataFrame(table), pd.DataFrame(photometric.catalogue(1500, seed=1)))
    assert study["model"]["photoz"] == {"bias": 0.0}
    assert f"{np.sum(table['zHDERR'] > 1e-3)} of 400 redshifts are photometric" in printed
    assert "simulated Ia: 0.01" in printed
    assert "photoz" not in init(pd.DataFrame(table).assign(zHDERR=1e-3), folder="exact")[0]["model"]
