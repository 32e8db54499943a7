import os
import shutil

import joblib
import pytest
from sklearn.tree import DecisionTreeClassifier

from support.inferring import ask, json_request, scores, version_of
from support.real_service import serve, write_model

SCALED = """
from pathlib import Path

class Scaled(Classifier):
    inputs = ["m"]

    def __init__(self, file: Path):
        self.factor = float(file.read_text())

    def score(self, columns):
        return self.factor * columns["m"] + 0
"""


def scaled_model(models, name):
    folder = write_model(models, name, "plugin:Scaled", 'file = "factor"', SCALED)
    (folder / "factor").write_text("2")
    return folder


def test_a_folder_registered_in_format_1_is_still_served(service, models):
    """Never rewrite this manifest: users hold others like it."""
    (folder := models / "format-1").mkdir()
    joblib.dump(DecisionTreeClassifier().fit([[0, 0], [1, 0]], ["Ia", "cc"]), folder / "model.joblib")
    (folder / "model.toml").write_text(
        'format = 1\nplugin = "sklearn"\n\n[options]\n'
        'file = "model.joblib"\nfeatures = ["m", "c"]\npositive_class = "Ia"\n'
    )
    assert scores(service, "format-1", c=[0, 0], m=[0, 1]) == [1, 0]


def test_a_file_overwritten_by_hand_gives_a_new_version(service, models):
    file = scaled_model(models, "overwritten") / "factor"
    old, before = version_of(service, "overwritten"), file.stat()
    file.write_text("3")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` would
    assert scores(service, "overwritten", m=[1]) == [3]
    assert version_of(service, "overwritten") != old
    stale = service.post(f"/v2/models/overwritten/versions/{old}/infer", json=json_request(m=[1]))
    assert stale.status_code == 404
    file.write_text("2")
    assert version_of(service, "overwritten") == old


def test_an_edited_plugin_is_read_again(service, models):
    plugin = scaled_model(models, "edited") / "plugin.py"
    old = version_of(service, "edited")
    plugin.write_text(plugin.read_text().replace("+ 0", "+ 5"))
    assert scores(service, "edited", m=[1]) == [7]
    assert version_of(service, "edited") != old


def test_a_model_that_breaks_is_not_answered_for_by_the_old_one(service, models):
    folder = scaled_model(models, "breaks")
    assert scores(service, "breaks", m=[1]) == [2]
    (folder / "factor").write_text("garbage")
    assert ask(service, "breaks", m=[1]).status_code == 503
    (entry,) = [entry for entry in service.post("/v2/repository/index").json() if entry["name"] == "breaks"]
    assert (entry["state"], "garbage" in entry["reason"]) == ("UNAVAILABLE", True)
    assert service.get("/v2/health/ready").status_code == 200
    (folder / "factor").write_text("4")
    assert scores(service, "breaks", m=[1]) == [4]
    shutil.rmtree(folder)
    assert ask(service, "breaks", m=[1]).status_code == 404


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ('format = 2\nplugin = "cuts"', "Upgrade tauprobe"),
        ('plugin = "cuts"\n[option]', "Did you mean 'options'"),
        ("format = 1", "needs plugin"),
        ("plugin = cuts", "line 1"),
    ],
)
def test_a_bad_manifest_is_explained(service, models, manifest, message):
    (write_model(models, "manifest", "cuts") / "model.toml").write_text(manifest)
    error = service.get("/v2/models/manifest").json()["error"]
    assert "model.toml" in error
    assert message in error


def test_the_first_folder_wins(tmp_path):
    (tmp_path / "first").mkdir()
    write_model(tmp_path / "second", "limit", "cuts", "m = [0, 1]")
    with serve(tmp_path / "log", tmp_path / "first", tmp_path / "second") as client:
        assert scores(client, "limit", m=[2]) == [0]
        write_model(tmp_path / "first", "limit", "cuts", "m = [0, 3]")
        assert scores(client, "limit", m=[2]) == [1]
