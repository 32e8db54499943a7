import json
import re
import shutil
import socket
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tauprobe
from support.analyses import PURE, analysed, mixed, stage
from support.commands import tauprobe as command
from tauprobe.results.bundle.archive import seal
from tauprobe.results.bundle.contents import write_bundle

FROZEN = Path(__file__).parents[1] / "stored" / "bundle-format-1"
FILES = sorted(path.name for path in FROZEN.iterdir())


def numbers(result):
    return {key: value for key, value in result.to_dict().items() if key not in ("queries", "provenance")}


def bundled(result, folder):
    write_bundle(folder, result._analysis, result.to_dict())
    return folder


def rewrite(bundle, name, change):
    """Alter a JSON file, and make the manifest agree."""
    content = json.loads((bundle / name).read_text())
    change(content)
    (bundle / name).write_text(json.dumps(content))
    (bundle / "manifest.json").unlink()
    seal(bundle, {})


@pytest.fixture
def bundle(tmp_path):
    return shutil.copytree(FROZEN, tmp_path / "bundle")


def test_a_served_study_replays_with_nothing_but_its_bundle(tmp_path, monkeypatch):
    pd.DataFrame({"mB": np.random.default_rng(1).normal(0, 0.1, 400)}).to_csv(tmp_path / "sample.csv")
    monkeypatch.setenv("SAMPLES", str(tmp_path))
    study = {
        "model": PURE,
        "classifiers": [{"plugin": "cuts", "options": {"m": [-np.inf, -0.02]}, "cost_per_query": 0.5}],
        "data": {"file": "${SAMPLES}/sample.csv", "columns": {"m": "mB"}, "select": True},
        "integration": {"method": "plain", "queries": 2000},
    }
    original = tauprobe.run(study, cache=None)
    bundled(original, tmp_path / "bundle")
    (tmp_path / "sample.csv").unlink()
    monkeypatch.delenv("SAMPLES")
    for module, name in (
        (socket, "socket"),
        (sqlite3, "connect"),
        (subprocess, "Popen"),
        (np.random, "default_rng"),
    ):
        monkeypatch.setattr(module, name, lambda *_, name=name, **__: pytest.fail(f"replay used {name}"))

    again = tauprobe.replay(tmp_path)

    assert numbers(again) == numbers(original)
    assert again.log_likelihood([0.01]) == original.log_likelihood([0.01])
    assert original.queries["sent"] > 2000
    for counts in again.queries, *again.queries["stages"]:
        assert counts["cached"] == counts["requested"] == original.queries["requested"]
        assert [counts[key] for key in ("sent", "checks", "retried", "requests", "cost")] == [0] * 5
    third = tauprobe.replay(bundled(again, tmp_path / "second"))
    assert numbers(third) == numbers(original)
    for result in again, third:
        assert result.provenance["original_queries"] == original.to_dict()["queries"]


@pytest.mark.parametrize("method", ["plain", "sobol", "adaptive"])
def test_every_sampler_replays_exactly_whatever_the_columns_are_called(tmp_path, method):
    study = {
        "model": mixed(["weight", "score_0"]),
        "classifiers": [stage("first"), stage("second", threshold=0.3)],
        "integration": {"method": method, "queries": 512},
    }
    result, _ = analysed(
        study,
        ("weight", "true_type"),
        lambda x: [x["weight"] > -1, np.where(x["true_type"], np.sin(1e4 * x["weight"]) ** 2, 1)],
    )
    assert result.integration["efficiency"] == "measured"
    assert numbers(tauprobe.replay(bundled(result, tmp_path / "b"))) == numbers(result)


@pytest.mark.parametrize(
    "changes",
    [
        {"data": {"typical": 1000}, "integration": {"target": {"mu": 1e-9}, "max_queries": 300}},
        {"data": {"file": pd.DataFrame({"m": [-1e-4]})}},
        {"model": {**PURE, "m_lim": np.inf}, "data": {"simulate": 100, "truth": {"mu": 0.6}}},
    ],
    ids=["typical data and a missed target", "a table in memory and no maximum", "draws made twice"],
)
def test_unusual_runs_replay_exactly(tmp_path, changes):
    result, _ = analysed({"model": PURE, "integration": {"method": "plain", "queries": 2048}, **changes})
    assert numbers(tauprobe.replay(bundled(result, tmp_path / "b"))) == numbers(result)


def test_defaults_are_stored_and_passwords_are_not(tmp_path):
    classifier = {"url": "https://me:hunter2@broker.example", "name": "b"}
    study = {"model": PURE, "classifiers": [classifier], "integration": {"queries": 20}}
    folder = bundled(analysed(study, ("m",), lambda x: [x["m"] < 1])[0], tmp_path / "b")
    assert json.loads((folder / "study.json").read_text())["model"]["mu"] == 0
    assert not any(b"hunter2" in path.read_bytes() for path in folder.iterdir())


@pytest.mark.parametrize(
    "frozen", [FROZEN, FROZEN.with_name("survey-bundle-format-1")], ids=["candles", "survey"]
)
def test_format_1_still_opens(frozen):
    """Never regenerate these bundles: users hold others like them."""
    stored, result = json.loads((frozen / "result.json").read_text()), tauprobe.replay(frozen)
    for name, before in stored["parameters"].items():
        now = result.parameters[name]
        assert now.value == pytest.approx(before["value"], abs=0.1 * before["mc_error"])
        assert (now.sigma, now.mc_error) == pytest.approx((before["sigma"], before["mc_error"]), rel=0.1)
    assert result.selection.sbar.value == pytest.approx(stored["selection"]["sbar"]["value"], rel=1e-10)
    assert result.to_dict()["integration"]["steps"] == stored["integration"]["steps"]


def test_decisions_are_made_again_from_the_scores(bundle):
    rewrite(bundle, "run.json", lambda run: run["stages"][-1].update(threshold=0.0))
    result = tauprobe.replay(bundle)
    assert result.queries["stages"][-1]["efficiency"] == 1
    assert result.warnings[0].startswith("The replay differs from the stored result: parameters.mu.value is")


@pytest.mark.parametrize(("key", "stored"), [("value", 0.125), ("mc_error", None)])
def test_the_stored_result_is_compared_and_not_copied(bundle, key, stored):
    def change(result):
        result["parameters"]["mu"][key] = stored
        result["provenance"]["versions"]["numpy"] = "0.9"

    rewrite(bundle, "result.json", change)
    result = tauprobe.replay(bundle)
    assert result.parameters == tauprobe.replay(FROZEN).parameters
    assert re.search(rf"mu\.{key} is \S+ and was {stored or 'null'}.*numpy 0\.9", result.warnings[0])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("harm", ["missing", "cut", "changed"])
def test_harm_to_any_file_is_named(bundle, name, harm):
    content = bytearray((bundle / name).read_bytes())
    content[0 if name == "manifest.json" else len(content) // 2] ^= 1
    (bundle / name).unlink()
    if harm != "missing":
        (bundle / name).write_bytes(content if harm == "changed" else (FROZEN / name).read_bytes()[:-9])
    with pytest.raises(tauprobe.DataError, match=f"{name} (is missing|does not match|is not the manifest)"):
        tauprobe.replay(bundle)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"format": 2}, "format 2.*Upgrade tauprobe"),
        ({"format": 1, "sha256": {}}, "does not list result.json"),
        ({"format": "one", "sha256": {}}, "not the manifest"),
        ([], "not the manifest"),
    ],
)
def test_a_bad_manifest_is_explained(bundle, manifest, message):
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(tauprobe.DataError, match=message):
        tauprobe.replay(bundle)


@pytest.mark.parametrize(("name", "key"), [("run.json", "samples"), ("study.json", "model")])
def test_an_incomplete_file_with_a_true_checksum_is_explained(bundle, name, key):
    rewrite(bundle, name, lambda content: content.pop(key))
    with pytest.raises(tauprobe.DataError, match=f"'{key}' is missing"):
        tauprobe.replay(bundle)


def test_windows_line_endings_are_no_damage(bundle):
    for path in bundle.glob("*.json"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert numbers(tauprobe.replay(bundle)) == numbers(tauprobe.replay(FROZEN))


def test_the_command(bundle, tmp_path):
    done = command("replay", bundle.parent, "--json")
    assert (done.status, json.loads(done.out)["queries"]["sent"]) == (0, 0)
    for path, message in (tmp_path / "absent", "does not exist"), (bundle / "run.json", "is not a bundle"):
        failed = command("replay", path)
        assert (failed.status, message in failed.err) == (2, True)
