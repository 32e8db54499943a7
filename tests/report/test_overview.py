"""What a reader meets first: the opening of the page, the samples, the LaTeX table and the terminal summary."""

import copy
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import tauprobe
from support import surveys
from tauprobe.report.contents import column, grouped
from tauprobe.report.figures.detection import draw_detection
from tauprobe.report.overview.latex import latex_table
from tauprobe.report.overview.model import assumptions, model_name
from tauprobe.report.overview.samples import conditions
from tauprobe.report.page import render
from tauprobe.report.prose import path_shortener, with_symbols
from tauprobe.report.terminal import show_brief_warnings, show_result
from tauprobe.results.files.tabulate import tabulate

CONTAMINANTS = 20


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    """A survey whose last objects are 1.5 magnitudes too faint, read from a folder with a space in its name."""
    table = pd.DataFrame(surveys.catalogue(400))
    table.loc[table[(table["IDSURVEY"] == 2) & (table["mB"] < 21.5)].index[:CONTAMINANTS], "mB"] += 1.5
    file = tmp_path_factory.mktemp("private folder") / "fits.csv"
    table.to_csv(file, index=False)
    component = {"offset": 1.5, "sigma": 0.3, "x1": {"mean": 0, "sd": 1}, "c": {"mean": 0, "sd": 0.08}}
    study = surveys.study(
        str(file), contaminants=[{"name": "cc", "fraction": 0.1, "components": [component]}]
    )
    near, far = study["model"]["samples"]
    near["contaminated"] = False
    far |= {"detection": {"limit": 23.3, "width": 0.1, "fit": True}, "cuts": {"c": [-0.5, 0.5]}}
    study["data"]["keep"] = {"zHD": [0.01, float("inf")]}
    result = tauprobe.run(study, None)
    figures = result.to_dict()
    figures["warnings"].append(f"{file} moves Om.")
    return tabulate(result._analysis, figures, result.objects)


def test_the_page_opens_with_the_model_the_answer_the_verdict_and_the_hubble_diagram(contents):
    page = render(contents, {})
    parts = "<h1>Flat ΛCDM from 400 supernovae", "Ωm = ", 'id="verdict"', "<h2>Hubble diagram", "<table"
    assert sorted(parts, key=page.index) == list(parts)
    before, folded, after = re.split(r'<details id="nuisances">(.*?)</details>', page, flags=re.DOTALL)
    assert [part.count(">sigma_int<") for part in (before, folded, after)] == [0, 1, 0]
    assert "…/fits.csv moves Ωm." in page
    assert [text for text in ("private", "folder0", "elected fraction") if text in page] == []
    assert not re.search(r"\bOm\b", page.partition("<pre>")[0])
    assert all(text in page for text in ("IDSURVEY is 1", "−0.5 ≤ c ≤ 0.5", "0.01 ≤ zHD<", "none assumed"))


def test_contamination_is_the_share_of_the_selected_sample(contents, capsys):
    result, (near, far) = contents.result, contents.tables["samples"]
    share = result["data"]["shares"]["cc"]
    assert 400 * share == pytest.approx(CONTAMINANTS, abs=1.5)
    assert result["parameters"]["cc_fraction"]["value"] > 2 * share
    assert (near["objects"], far["objects"], near["share_of_cc"]) == pytest.approx((133, 267, 0))
    assert 267 * far["share_of_cc"] == pytest.approx(400 * share)
    show_result(result)
    assert f"Contamination: {100 * share:.1f}% of the selected sample" in capsys.readouterr().out


def test_the_detection_curve_is_the_fitted_one(contents):
    ((name, rows),) = grouped(contents.tables["detection"], "sample").items()
    limit, width = (contents.result["parameters"][f"far_{key}"]["value"] for key in ("limit", "width"))
    (panel,) = draw_detection(contents).axes
    m, chance = panel.lines[0].get_xydata().T
    assert (name, panel.get_title()) == ("far", "far")
    assert chance == pytest.approx(ndtr((limit - m) / width))
    half = np.argmin(np.abs(chance - 0.5))
    assert rows[half]["lower"] < chance[half] < rows[half]["upper"]
    assert np.all(np.diff(column(rows, "lower")) <= 0)


def test_the_latex_table_has_the_answer_and_says_when_it_is_blinded(contents):
    Om, latex = contents.result["parameters"]["Om"], latex_table(contents)
    assert rf"$\Omega_\mathrm{{m}}$ & ${Om['value']:.3f} \pm {Om['error']:.3f}$" in latex
    assert (latex.isascii(), "BLINDED" in latex) == (True, False)
    columns = len(re.search(r"\{tabular\}\{(\w+)\}", latex)[1])
    assert {line.count(" & ") + 1 for line in latex.splitlines() if line.endswith(r"\\")} == {columns}

    row = contents.tables["parameters"][0] | {"parameter": "a_b&c", "mc_error": 2e-8}
    result = contents.result | {"blinded": True, "parameter_groups": {"parameters": ["a_b&c"]}}
    result["parameters"] = {"a_b&c": next(iter(result["parameters"].values()))}
    latex = latex_table(replace(contents, result=result, tables={"parameters": [row]}))
    assert all(text in latex for text in ("BLINDED", r"a\_b\&c &", r"$2.0 \times 10^{-8}$"))


@pytest.mark.parametrize("width", [80, 100])
@pytest.mark.parametrize("troubles", [0, 1, 12])
def test_the_summary_and_its_warnings_fit_one_screen(contents, capsys, monkeypatch, width, troubles):
    monkeypatch.setenv("COLUMNS", str(width))
    result = copy.deepcopy(contents.result)
    messages = [f"Trouble {k} {'is long ' * 20}. {'Mend it. ' * 20}" for k in range(troubles)]
    result |= {"warnings": messages, "notes": ["A note."], "blinded": True}
    result["diagnostics"] |= {"reasons": messages, "reliable": not troubles}
    if troubles > 1:
        bins = {f"mu_{k}": result["parameters"]["Om"] for k in range(60)}
        result["parameters"] |= bins
        result["parameter_groups"]["cosmology"] = list(bins)
    show_result(result)
    show_brief_warnings(result)
    out, err = (text.splitlines() for text in capsys.readouterr())
    assert (len(out) <= 24, max(map(len, out)) <= width) == (True, True)
    assert len(out) + sum(-(-len(line) // width) for line in err) < 30
    if troubles > 1:
        shown = sum(line.startswith("warning: Trouble") for line in err)
        assert shown
        assert err[-1].startswith(f"Add --full for {troubles - shown} more warnings, 1 note")
    else:
        assert err == ["note: A note.", *(f"warning: {text}" for text in messages)]


def test_only_the_full_summary_lists_the_nuisance_parameters(contents, capsys):
    for full in False, True:
        show_result(contents.result, full)
        printed = capsys.readouterr().out
        assert ("sigma_int" in printed, "Ωm = " in printed, "Om" in printed) == (full, True, False)


@pytest.mark.parametrize(
    ("keys", "fitted", "name", "assumed"),
    [
        (
            {"priors": {"Om": {"mean": 0.3, "sd": 0.01}}},
            ["Om", "w0"],
            "flat wCDM",
            "the prior Om = 0.3 ± 0.01",
        ),
        ({"w0": -0.9}, ["Om"], "flat wCDM", "w0 fixed at -0.9"),
        ({"fixed": ["Om"], "fiducial": {"Om": 0.31}}, ["w0", "wa"], "flat w0waCDM", "Om fixed at 0.31"),
        ({"bins": [0, 0.3, 1], "Om": 0.3}, ["mu_1", "mu_2"], "distances in 2 redshift bins", ""),
    ],
)
def test_the_model_is_named_with_what_it_assumes(keys, fitted, name, assumed):
    study = {"model": {"kind": "survey", **keys}}
    assert model_name(study, fitted) == name
    assert assumptions({"provenance": {"study": study}, "parameters": fitted}) == (
        assumed and f"With {assumed}."
    )


def test_filters_are_put_in_words():
    tests = {"z": [0.1, "inf"], "survey": {"exclude": ["a", "b"]}, "kind": ["Ia", "91T"], "flag": {"bits": 3}}
    words = "0.1 ≤ z; survey is none of a, b; kind is one of Ia, 91T; flag has all bits of 3"
    assert conditions(tests, pairs_are_ranges=True) == words
    assert conditions({"IDSURVEY": [4, 15]}) == "IDSURVEY is one of 4, 15"


def test_a_key_that_must_be_typed_keeps_its_name():
    assert with_symbols("Priors move Om, and Om = 0.3 (Om).") == "Priors move Ωm, and Ωm = 0.3 (Ωm)."
    code = (
        "Set model.fiducial.Om = 1 or { Om = { sd = 1 } }, list Om in model.fixed, or see `Om`, 'Om', Omega"
    )
    assert with_symbols(code) == code


def test_absolute_paths_lose_their_folders_and_nothing_else_changes():
    shorten = path_shortener({"data": {"file": ["/home/A Name/fits/*.csv"]}})
    text = r"/home/A Name/fits/a.csv, '/b.csv' and (C:\Users\me\c.csv); x=/srv/d.py:Trees"
    assert shorten(text) == "…/a.csv, '…/b.csv' and (…/c.csv); x=…/d.py:Trees"
    others = "http://host/v2/models, ../data/a.csv, ${DATA}/des/a.csv, passed / objects, 1/√n"
    assert shorten(others) == others
