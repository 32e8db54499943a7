"""What a study says of any model's catalogue, and of itself."""

import numpy as np
import pytest

import tauprobe
from support.catalogues import CANDLES, catalogue, changed, fits
from support.commands import tauprobe as command
from tauprobe.config.loading import load
from tauprobe.config.unused_keys import about_unused_keys
from tauprobe.report.contents import Contents
from tauprobe.report.overview.estimates import main_table
from tauprobe.tables import write_csv

WITH_COLOUR = {
    "kind": "candles",
    "populations": [{"M": 0, "sigma": 0.1, "features": {"c": {"mean": 0, "sd": 0.1}}}],
}
FAR = {"m": np.random.default_rng(0).normal(23, 0.1, 50), "c": np.random.default_rng(1).normal(0, 0.1, 50)}
SURVEY = {"kind": "survey"}


@pytest.mark.parametrize(
    ("name", "value"), [("c", -9), ("c", -999), ("c", 99), ("m", 99), ("m", 0), ("m", -1)]
)
def test_a_placeholder_in_any_fitted_column(name, value):
    with pytest.raises(tauprobe.DataError, match=f"row 4, row 8: {name} = {value} is a placeholder"):
        catalogue(changed(FAR, [3, 7], **{name: value}), WITH_COLOUR)


def test_a_round_number_among_its_like_is_a_value():
    assert catalogue(changed(FAR, 3, c=0), WITH_COLOUR).notes == ()
    assert catalogue(changed({**FAR, "c": 100 * FAR["c"]}, 3, c=-9), WITH_COLOUR).notes == ()


def test_a_column_of_placeholders_and_a_slipped_decimal_point():
    with pytest.raises(tauprobe.DataError, match="c is -9 in every row"):
        catalogue(changed(FAR, slice(None), c=-9), WITH_COLOUR)
    assert "row 4: m = 231.2 is far from" in catalogue(changed(FAR, 3, m=231.2), WITH_COLOUR).notes[0]


@pytest.mark.parametrize(
    ("study", "keys"),
    [
        ({"model": {**SURVEY, "samples": [{"redshifts": [0.1, 0.5], "share": 2}]}}, ["redshifts", "share"]),
        ({"model": {**SURVEY, "samples": [{"errors": {"m": 0.1, "x1": 1}}]}}, ["errors.x1"]),
        ({"model": {**SURVEY, "samples": [{"contaminated": True}]}}, ["contaminated"]),
        ({"model": {**SURVEY, "samples": [{"where": {"a": 1}}]}, "data": {"simulate": 9}}, ["where"]),
        (
            {"model": {**SURVEY, "samples": [{"redshifts": [0.1, 0.5]}]}, "data": {"simulate": 9, "seed": 1}},
            [],
        ),
        ({"data": {"file": "unread", "seed": 1}}, ["data.seed"]),
        ({"data": {"typical": 9, "columns": {"m": "mB"}}}, ["data.columns"]),
        ({"simulations": {"file": "unread", "density": "q", "passing": [3]}}, ["simulations.passing"]),
        ({"simulations": {"file": "unread", "density": "q"}, "integration": {"redraw": False}}, ["redraw"]),
        ({}, []),
    ],
)
def test_keys_that_do_nothing_in_this_study(study, keys):
    notes = about_unused_keys(load({"model": CANDLES, "data": {"file": "unread"}, **study}).study)
    assert len(notes) == len(keys)
    assert all(f"{key} has no effect" in note for key, note in zip(keys, notes, strict=True))


@pytest.mark.parametrize(
    ("study", "selects"),
    [
        ({"model": CANDLES}, False),
        ({"model": SURVEY}, False),
        ({"model": {**CANDLES, "m_lim": 0.0}}, True),
        ({"model": CANDLES, "classifiers": [{"plugin": "cuts"}]}, True),
        ({"model": CANDLES, "simulations": {"file": "unread", "density": "q"}}, True),
        ({"model": {**SURVEY, "samples": [{"cuts": {"c": [-1, 1]}}]}}, True),
        ({"model": {**SURVEY, "samples": [{"detection": {"limit": 24}}]}}, True),
        ({"model": {**SURVEY, "samples": [{"detection": {"m": [22, 23], "efficiency": [1, 0]}}]}}, True),
    ],
)
def test_what_counts_as_a_selection(study, selects):
    assert load({"data": {"file": "unread"}, **study}).study.selects == selects


def test_a_study_with_no_selection_and_no_classified_sample_gives_one_fit(tmp_path):
    write_csv(tmp_path / "a.csv", fits(60))
    write_csv(tmp_path / "b.csv", fits(40, 1))
    (tmp_path / "study.toml").write_text(
        '[model]\nkind = "survey"\nfixed = ["sigma_int"]\nsamples = [{ classified = false, share = 2 }]\n'
        '[data]\nfile = ["a.csv", "b.csv"]\n[integration]\nqueries = 1024\n'
    )
    outcome = command("run", tmp_path / "study.toml", "--cache", tmp_path / "cache.sqlite")
    assert outcome.status == 0
    assert "100 objects (a.csv, b.csv)" in outcome.out
    assert "uncorrected" not in outcome.out
    assert "nothing was corrected" in outcome.out
    assert "Nothing was corrected" in outcome.err
    assert "share has no effect" in outcome.err


def test_the_report_of_such_a_study_has_one_column_of_values():
    figures = dict.fromkeys(
        [
            "value",
            "sigma",
            "sigma_model",
            "error",
            "mc_error",
            "uncorrected",
            "uncorrected_sigma",
            "correction",
        ],
        0.1,
    )
    contents = Contents(
        {
            "diagnostics": {"corrected": False},
            "systematics": None,
            "parameter_groups": {"cosmology": ["Om"]},
            "parameters": {"Om": {"interval": [None, None]}},
        },
        {"parameters": [{"parameter": "Om", **figures}]},
        (),
    )
    assert main_table(contents).header == [
        "Parameter",
        "Value",
        "Statistical",
        "Monte Carlo",
        "Model",
    ]


def test_classifiers_that_no_sample_would_meet_are_refused():
    model = {**SURVEY, "samples": [{"classified": False}]}
    with pytest.raises(tauprobe.StudyError, match="the classifiers would see nothing"):
        load({"model": model, "classifiers": [{"plugin": "cuts"}], "data": {"file": "unread"}})
