import errno
import json
import os
import subprocess
import sys
import time

import matplotlib
import pandas as pd
import pytest

import tauprobe
from support.analyses import PURE, analysed, stage
from tauprobe.results.files.atomic_write import checksum, replacing

SMALL = {"model": PURE, "integration": {"method": "plain", "queries": 500}}


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def publish(folder, files, kind="result"):
    with replacing(folder, kind) as draft:
        for name, text in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_text(text)


@pytest.mark.slow
def test_a_second_result_replaces_the_first_and_spares_the_users_files(tmp_path):
    first, _ = analysed({**SMALL, "classifiers": [stage("cut")]}, ("m",), lambda x: [x["m"] > -0.2])
    # Settings that would break or spoil the figures, and must still be there afterwards.
    with matplotlib.rc_context({"text.usetex": True, "savefig.format": "svg"}):
        first.write(tmp_path)
        assert matplotlib.rcParams["text.usetex"]
    figures = {"budget", "precision", "efficiency", "distributions", "funnel"}
    assert {path.stem for path in tmp_path.glob("*.png") if path.read_bytes()[1:4] == b"PNG"} == figures
    assert {path.stem for path in tmp_path.glob("*.pdf") if b"/FontFile2" in path.read_bytes()} == figures
    assert json.loads((tmp_path / "result.json").read_text()) == first.to_dict()
    table = pd.read_csv(tmp_path / "parameters.csv", float_precision="round_trip")
    assert table["value"].tolist() == [first.parameters["mu"].value]
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png;base64,iVBOR") == len(figures)

    for name in "notes.txt", "mine.png", "bundle/notes.txt":
        (tmp_path / name).write_text("mine")
    before, (second, _) = listing(tmp_path), analysed(SMALL)
    second.write(tmp_path)
    stale = {f"{name}.{kind}" for name in ("efficiency", "funnel") for kind in ("csv", "png", "pdf")}
    assert listing(tmp_path) == before - stale - {"ledger.csv"}
    assert tauprobe.replay(tmp_path).parameters == second.parameters


def test_a_sweep_is_written_as_json_csv_and_figure(tmp_path):
    plan = {"queries": [100, 300], "repeats": 3, "methods": ["plain", "sobol"]}
    sweep = tauprobe.sweep({**SMALL, "data": {"simulate": 100}, "sweep": plan}, cache=None)
    publish(tmp_path, {"result.json": "{}"})
    sweep.write(tmp_path)
    assert {"result.json", "sweep.json", "sweep.csv", "sweep.png", "sweep.pdf"} <= listing(tmp_path)
    assert json.loads((tmp_path / "sweep.json").read_text()) == sweep.to_dict()
    table = pd.read_csv(tmp_path / "sweep.csv", float_precision="round_trip")
    expected = [
        [point["method"], point["queries"], point["parameters"]["mu"]["sd"]] for point in sweep.points
    ]
    assert table[["method", "queries", "sd"]].to_numpy().tolist() == expected


def test_files_that_the_user_made_or_changed_are_kept(tmp_path):
    publish(tmp_path, {"edited.csv": "old", "dropped.csv": "old"})
    for name in "edited.csv", "dropped.csv", "report.html", "report.kept-1.html", "bundle":
        (tmp_path / name).write_text(f"my {name}")
    publish(tmp_path, {"edited.csv": "new", "report.html": "new", "bundle/run.json": "new"})
    assert {name: (tmp_path / name).read_text() for name in listing(tmp_path) - {".tauprobe-result"}} == {
        **dict.fromkeys(["edited.csv", "report.html", "bundle/run.json"], "new"),
        "edited.kept-1.csv": "my edited.csv",
        "dropped.csv": "my dropped.csv",
        "report.kept-1.html": "my report.kept-1.html",
        "report.kept-2.html": "my report.html",
        "bundle.kept-1": "my bundle",
    }


def test_a_failed_write_leaves_the_last_result(tmp_path):
    publish(tmp_path, {"result.json": "old"})
    with pytest.raises(FileNotFoundError):
        publish(tmp_path, {"result.json": "new", "no/such/folder": ""})
    assert sorted(path.name for path in tmp_path.iterdir()) == [".tauprobe-result", "result.json"]
    assert (tmp_path / "result.json").read_text() == "old"


def test_what_a_killed_writer_left_is_removed_and_a_running_writers_files_are_not(tmp_path):
    script = """
import pathlib, sys
from tauprobe.results.files.atomic_write import replacing
with replacing(pathlib.Path(sys.argv[1]), "result") as draft:
    (draft / "half.csv").write_text("1,")
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as writer:
        writer.stdout.readline()
        publish(tmp_path, {"sweep.json": "{}"}, "sweep")
        assert list(tmp_path.glob(".tauprobe-partial-*/half.csv"))
        writer.kill()
    publish(tmp_path, {"sweep.json": "{}"}, "sweep")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".tauprobe-sweep", "sweep.json"]


def test_without_locks_only_old_scratch_folders_are_removed_and_no_link_is_followed(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr("fcntl.flock", unsupported)
    for name, days in (".tauprobe-partial-old00000", 2), (".tauprobe-partial-new00000", 0.5), ("mine", 2):
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").touch()
        os.utime(tmp_path / name, (time.time() - days * 86_400,) * 2)
    (tmp_path / ".tauprobe-partial-link0000").symlink_to("mine")
    publish(tmp_path, {})
    assert listing(tmp_path) == {".tauprobe-result", ".tauprobe-partial-new00000/file", "mine/file"}


def test_a_damaged_or_foreign_list_removes_nothing(tmp_path):
    (folder := tmp_path / "out").mkdir()
    (outside := tmp_path / "thesis.tex").write_text("mine")
    for record in "{", "[1]", json.dumps({"files": {"../thesis.tex": checksum(outside)}}):
        (folder / ".tauprobe-result").write_text(record)
        publish(folder, {"result.json": "new"})
        assert listing(tmp_path) == {"thesis.tex", "out/result.json", "out/.tauprobe-result"}


def test_a_file_in_place_of_the_folder_is_explained(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(tauprobe.InputError, match="it is a file"):
        analysed(SMALL)[0].write(tmp_path / "out")
