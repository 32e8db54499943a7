"""Variants against separate runs, and the errors of their shifts against closed forms."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import tauprobe
from support import commands, surveys
from support.real_service import serve, served, url_of, write_model
from tauprobe.config.loading import load

TABLE = surveys.catalogue(450)
BLUER = """
import numpy as np

class Bluer(Classifier):
    inputs = ["c"]

    def score(self, columns):
        return np.clip(1 - 2 * columns["c"] - 0.2, 0, 1)
"""


def with_variants(study, **variants):
    return study | {"variants": [{"name": name, "set": changes} for name, changes in variants.items()]}


def candles(m, **model):
    populations = [{"M": 0.0, "sigma": 0.1}]
    return {
        "model": {"kind": "candles", "mu": 0.0, "populations": populations, **model},
        "data": {"file": {"m": m, "night": np.arange(len(m))}},
        "integration": {"method": "sobol", "queries": 4096},
    }


def test_the_error_of_a_shift_is_that_of_two_overlapping_means():
    """Means of n and of a subset of k differ by σ √(1/k − 1/n); those of different objects, by σ √(1/k + 1/n)."""
    m, other = np.random.default_rng(0).normal(0, 0.1, (2, 4000))
    changes = {"subset": {"data.keep.night": {"stop": 3000}}, "other": {"data.file": {"m": other}}}
    subset, unrelated, same = (
        one["parameters"]["mu"]
        for one in tauprobe.run(
            with_variants(candles(m), **changes, same={"data.select": False}), None
        ).variants
    )
    assert subset["shift"] == pytest.approx(m[:3000].mean() - m.mean(), abs=2e-5)
    assert subset["shift_error"] == pytest.approx(0.1 * np.sqrt(1 / 3000 - 1 / 4000), rel=0.06)
    assert unrelated["shift_error"] == pytest.approx(0.1 * np.sqrt(2 / 4000), rel=0.04)
    assert abs(same["shift"]) + same["shift_error"] < 1e-6


def test_the_monte_carlo_noise_counts_only_where_the_draws_differ():
    m = np.random.default_rng(1).normal(0, 0.1, 4000)
    study = candles(m[m < 0], m_lim=0.0) | {"integration": {"method": "plain", "queries": 2000}}
    changes = {"reseeded": {"seed": 5}, "same": {"data.select": False}}
    result = tauprobe.run(with_variants(study, **changes), None)
    reseeded, same = (one["parameters"]["mu"] for one in result.variants)
    assert [one["shared_draws"] for one in result.variants] == [False, True]
    independent = np.hypot(result.parameters["mu"].mc_error, reseeded["mc_error"])
    assert reseeded["shift_error"] == pytest.approx(independent, rel=0.15)
    assert same["shift_error"] < 1e-3 * independent


@pytest.fixture(scope="module")
def classified(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variants")
    write_model(folder / "models", "bluer", "plugin:Bluer", source=BLUER)
    with serve(folder / "log", folder / "models") as client:
        study = surveys.study(TABLE, queries=8192) | {"data": {"file": TABLE, "select": True}}
        study["model"]["samples"][1]["cuts"] = {"x1": [-2, 2]}
        study["classifiers"] = [{"url": url_of(client), "name": "bluer", "threshold": 0.5}]
        changes = {
            "redshift": {"data.keep.z": [0.05, 0.55]},
            "colour": {"model.samples.*.cuts.c": [-0.1, 0.1]},
            "threshold": {"classifiers.bluer.threshold": 0.7},
            "mistyped": {"model.fixed": ["alhpa"]},
            "dark energy": {"model": {"cosmology": "wCDM", "priors": {"Om": {"mean": 0.3, "sd": 0.02}}}},
            "looser": {"model.samples.far.cuts": ""},
        }
        result = tauprobe.run(with_variants(study, **changes), None)
        yield study, result, served(url_of(client))


@pytest.mark.parametrize("place", [0, 1, 2, 4, 5])
def test_a_variant_is_the_fit_that_its_own_run_gives(classified, place):
    study, result, _ = classified
    variant = result.variants[place]
    changes = load(result.provenance["study"] | {"data": study["data"]}).study.variants[place].overrides
    alone = tauprobe.run(study, None, overrides=changes)
    assert variant["objects"] == alone.data["objects"]
    for name in set(alone.parameters) & {"Om", "w0", "beta"}:
        ours, theirs = variant["parameters"][name], alone.parameters[name]
        noise = np.hypot(ours["mc_error"], theirs.mc_error)
        assert ours["value"] == pytest.approx(theirs.value, abs=3.5 * noise + 0.02 * theirs.sigma)
        assert ours["sigma"] == pytest.approx(theirs.sigma, rel=0.06)
    Om = variant["parameters"]["Om"]
    assert Om["shift"] == pytest.approx(Om["value"] - result.parameters["Om"].value)


def test_only_a_variant_that_needs_other_draws_pays_and_every_query_is_counted(classified):
    _, result, counted = classified
    assert [one["shared_draws"] for one in result.variants] == [True, True, True, False, True, False]
    assert [one["queries"]["sent"] > 0 for one in result.variants] == [False] * 5 + [True]
    assert result.queries["variants"]["sent"] == result.variants[-1]["queries"]["sent"]
    assert result.queries["sent"] + result.queries["checks"] == counted


def test_a_variant_that_fails_is_reported_and_loses_no_other(classified):
    result = classified[1]
    assert [one["failure"] is None for one in result.variants] == [True, True, True, False, True, True]
    assert "no parameter 'alhpa'" in result.variants[3]["failure"]
    assert [one for one in result.warnings if "variant" in one] == [
        f"The variant 'mistyped' failed: {result.variants[3]['failure']}"
    ]
    assert result.variants[4]["parameters"]["w0"]["shift"] is None


def test_a_selected_catalogue_is_cut_further_but_cannot_be_enlarged(classified):
    study, result, _ = classified
    chosen = (TABLE["c"] <= 0.15) & ((TABLE["IDSURVEY"] == 1) | (np.abs(TABLE["x1"]) <= 2))
    changes = {
        "colour": {"model.samples.*.cuts.c": [-0.1, 0.1]},
        "stricter": {"classifiers.0.threshold": 0.7},
        "laxer": {"classifiers.0.threshold": 0.3},
    }
    selected = study | {"data": {"file": surveys.rows(TABLE, chosen)}}
    *cut, laxer = tauprobe.run(with_variants(selected, **changes), None).variants
    assert [one["objects"] for one in cut] == [one["objects"] for one in result.variants[1:3]]
    assert "lacks the objects that a lower one would add" in laxer["failure"]


def test_a_large_shift_is_warned_of():
    m = np.random.default_rng(2).normal(0, 0.1, 2000)
    for drift, warned in (0.0, False), (0.04, True):
        study = with_variants(
            candles(m + drift * (np.arange(2000) > 1500)), early={"data.keep.night": [0, 1500]}
        )
        assert any("'early' moves mu" in one for one in tauprobe.run(study, None).warnings) is warned


def test_the_rows_of_a_simulation_are_matched_between_fits():
    truth = {"Om": surveys.OM, "M": surveys.M, "alpha": surveys.ALPHA, "beta": surveys.BETA}
    study = surveys.study(TABLE, limit=np.inf) | {"integration": {}}
    study["simulations"] = {"file": surveys.catalogue(1200, seed=1), "truth": truth}
    changes = {"same": {"data.select": False}, "other": {"simulations.file": surveys.catalogue(1200, seed=2)}}
    result = tauprobe.run(with_variants(study, **changes), None)
    same, other = (one["parameters"]["Om"] for one in result.variants)
    assert abs(same["shift"]) + same["shift_error"] < 1e-6
    assert other["shift_error"] == pytest.approx(np.hypot(same["mc_error"], other["mc_error"]), rel=0.1)


@pytest.mark.parametrize(
    ("key", "limits"), [("far", [None, 22.0]), ("*", [22.0, 22.0]), ("0", [22.0, surveys.LIMIT])]
)
def test_a_sample_is_addressed_by_its_name_or_all_at_once(key, limits):
    loaded = load(surveys.study(TABLE), overrides={f"model.samples.{key}.detection.limit": 22.0})
    assert [one.detection.limit for one in loaded.study.model.samples] == limits


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(tauprobe.StudyError, match=r"model\.samples has no item 'fra'.*near, far"):
        load(surveys.study(TABLE), overrides={"model.samples.fra.cuts": {}})


@pytest.mark.slow
def test_the_variants_that_init_suggests_all_run(tmp_path):
    table = pd.DataFrame(surveys.catalogue(900)).assign(HOST_LOGMASS=np.resize([9.0, 11.0], 900))
    table["IDSURVEY"] = np.where(table["IDSURVEY"] == 1, 150, np.resize([10, 10, 15, 15], 900))
    table.to_csv(tmp_path / "fits.csv", index=False)
    commands.tauprobe("init", tmp_path, "--catalogue", tmp_path / "fits.csv")
    text = (path := tmp_path / "study.toml").read_text("utf-8")
    path.write_text(re.sub(r"^# (\[\[variants]]\n)# (.*\n)# ", r"\1\2", text, flags=re.MULTILINE), "utf-8")
    names = [one["name"] for one in tomllib.loads(path.read_text("utf-8"))["variants"]]
    assert {"narrow colour cut", "no mass step", "without DES", "without PS1"} < set(names)
    settings = ["--set", 'integration={ method = "sobol", queries = 16384, redraw = false }']
    outcome = commands.tauprobe(
        "run", path, "--cache", tmp_path / "cache", "--out", tmp_path / "out", "--full", *settings
    )
    rows = pd.read_csv(tmp_path / "out/variants.csv")
    assert set(rows[rows["failure"].notna()]["variant"]) == {"classifier at 0.9"}
    Om = rows[rows["parameter"] == "Om"]
    assert len(Om) == len(names) - 1
    assert ((Om["shift"] / Om["shift_error"]).abs() < 4).all()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert all(name in outcome.out and name in page for name in names)
    assert (tmp_path / "out/variants.png").exists()
