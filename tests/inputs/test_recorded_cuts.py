"""Cuts on a catalogue that nothing in the study corrects."""

import pytest

from support.simulated import SAMPLES, read, survey

WHOLE, SIMULATION = (
    survey(seed, size, contaminants=0.1).query("SIM_GENTYPE == 1") for seed, size in ((8, 1500), (9, 3000))
)
UNSCORED = SIMULATION.drop(columns="PROB_SNN")
TEST = {"PROB_SNN": {"start": 0.5}}
CLASSIFIER = [{"plugin": "cuts", "options": {"c": [-1, 1]}}]


def cut(table, threshold=0.5):
    return table[(table["PROB_SNN"] >= threshold) | (table["PROB_SNN"] < 0)]


def distant(**keys):
    return {"samples": [SAMPLES[0], {**SAMPLES[1], **keys}]}


@pytest.mark.parametrize("threshold", [0.5, 0.9])
@pytest.mark.parametrize(
    ("simulation", "cause"),
    [(UNSCORED, "the simulation has no PROB_SNN"), (None, "no classifier or simulation repeats that cut")],
    ids=["simulation", "curves"],
)
def test_a_catalogue_that_was_cut_already_is_warned_of(simulation, cause, threshold):
    notes = read(cut(WHOLE, threshold), simulation)[1]
    assert f"'distant' seems to have been cut at PROB_SNN = {threshold}, but {cause}" in notes
    assert "[[classifiers]]" in notes
    assert read(WHOLE, simulation)[1] == ""


def test_a_simulation_that_has_the_scores_must_have_the_cut_and_the_advice_makes_it():
    assert "set model.samples.1.keep.PROB_SNN = { start = 0.5 }" in read(cut(WHOLE), SIMULATION)[1]
    table, notes = read(cut(WHOLE), SIMULATION, overrides={"model.samples.1.keep.PROB_SNN": {"start": 0.5}})
    assert (len(table.source), notes) == (len(cut(SIMULATION)), "")
    assert read(cut(WHOLE), cut(SIMULATION))[1] == ""


def test_a_keep_that_the_simulation_cannot_have_is_warned_of_once():
    notes = read(WHOLE, UNSCORED, distant(keep=TEST))[1]
    assert "model.samples.1.keep.PROB_SNN cannot be applied to the simulation" in notes
    assert notes.count("not corrected") == 1


def test_a_keep_with_fitted_curves_is_warned_of():
    lost = len(WHOLE) - len(cut(WHOLE))
    notes = read(WHOLE, None, distant(keep=TEST))[1]
    assert f"model.samples.1.keep.PROB_SNN = {{ start = 0.5 }} removes {lost} of " in notes
    assert notes.count("not corrected") == 1
    assert "data.keep.PROB_SNN" in read(WHOLE.query("PROB_SNN >= 0"), None, data={"keep": TEST})[1]
    assert read(WHOLE, None, distant(keep={"PROB_SNN": {"start": 0.0}}))[1] == ""


def test_a_keep_that_removes_nothing_does_not_hide_an_earlier_cut():
    assert read(cut(WHOLE), None, distant(keep=TEST))[1].count("not corrected") == 1


def test_the_studys_own_classifier_is_taken_to_repeat_the_cut():
    assert read(cut(WHOLE), None, classifiers=CLASSIFIER)[1] == ""
    assert read(WHOLE, None, distant(keep=TEST), classifiers=CLASSIFIER)[1] == ""
    assert "not corrected" in read(WHOLE, None, distant(keep=TEST), {"select": True}, CLASSIFIER)[1]


def test_a_samples_keep_on_colour_needs_the_same_cut_in_the_model():
    blue = {"c": [-0.3, 0.1]}
    assert "Make the cut with the sample's `cuts`" in read(WHOLE, None, distant(keep=blue))[1]
    assert read(WHOLE, None, distant(keep=blue, cuts=blue))[1] == ""
    assert read(WHOLE, SIMULATION, distant(keep=blue))[1] == ""
