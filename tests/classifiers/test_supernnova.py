"""Fink's classifier through HTTP, served from the environment whose Python is TAUPROBE_SUPERNNOVA."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from support.asking import run
from support.commands import tauprobe
from support.inferring import json_request
from support.real_service import write_model
from support.waiting import wait_until
from tauprobe.errors import ClassifierError
from tauprobe.lightcurves.photometry import Photometry, codes
from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.tables import read_table
from tauprobe_classifiers.supernnova import SuperNNova
from tauprobe_service import ModelError

EXAMPLES = Path(__file__).parents[2] / "examples"
SECTION = LightcurvesSection(cadence=3, depth=20.5)
IA = 'fink = "snn_snia_vs_nonia"\n'
MODELS = {
    "snn_snia_vs_nonia": IA,
    "snn_sn_vs_all": 'fink = "snn_sn_vs_all"',
    "other-class": IA + "positive_class = 1",
    "other-zero-point": IA + "zero_point = 30.0",
    "with-redshift": 'fink = "elasticc_broad"\n'
    'features = { HOSTGAL_SPECZ = "z", HOSTGAL_SPECZ_ERR = 0.001, MWEBV = 0.02 }',
    "no-features": 'fink = "elasticc_broad"',
    "broken": 'fink = "elasticc_ia"\nfeatures = { MWEBV = 0.02 }',
    "unknown": 'fink = "snn"',
}
MAKE_VARIATIONAL = """
import json, pathlib, shutil, sys, torch
from supernnova.utils.training_utils import get_model
from supernnova.validation.validate_onthefly import get_settings
from tauprobe_classifiers.supernnova import _fink_model
folder = pathlib.Path(shutil.copytree(_fink_model("snn_snia_vs_nonia").parent, sys.argv[1]))
settings = json.loads((folder / "cli_args.json").read_text())
settings.update(model="variational", pytorch_model_name="variational", num_inference_samples=3, dropout=0.3)
(folder / "cli_args.json").write_text(json.dumps(settings))
torch.manual_seed(0)
torch.save(get_model(get_settings(folder / "model.pt"), 8).state_dict(), folder / "model.pt")
"""


@pytest.fixture(scope="module")
def python():
    python = shutil.which(os.environ.get("TAUPROBE_SUPERNNOVA", ""))
    if not python:
        reason = "TAUPROBE_SUPERNNOVA is not set; docs/public-data.md says how to install SuperNNova"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return os.path.abspath(python)


@pytest.fixture(scope="module")
def url(python, tmp_path_factory):
    models = tmp_path_factory.mktemp("models")
    for name, options in MODELS.items():
        write_model(models, name, "supernnova", options)
    variational = write_model(models, "variational", "supernnova", 'file = "weights/model.pt"')
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "TAUPROBE_TOKEN": ""}
    subprocess.run([python, "-c", MAKE_VARIATIONAL, variational / "weights"], check=True, env=environment)
    log, command = Path(models, "log"), [python, "-m", "tauprobe", "serve", models, "--port", "0"]
    with log.open("w") as output, subprocess.Popen(command, stderr=output, env=environment) as process:
        try:
            wait_until(lambda: "Serving on" in log.read_text() or process.poll() is not None, seconds=600)
            address = re.search(r"Serving on (\S+)", log.read_text())
            assert address, log.read_text()
            yield address[1]
        finally:
            process.kill()


@pytest.fixture(scope="module")
def alerts(public_data):
    return read_lightcurves(public_data / "fink" / "alert_lightcurves.csv", SECTION)


def scores(url, curves, name="snn_snia_vs_nonia", batch=None, **columns):
    stage = {"url": url, "name": name, "batch_size": batch}
    return run(stage, {**curves.columns(), **columns}, confirm=False).scores


@pytest.mark.slow
@pytest.mark.parametrize("name", ["snn_snia_vs_nonia", "snn_sn_vs_all"])
def test_real_alerts_get_the_live_brokers_scores_in_any_order_and_batch(url, alerts, public_data, name):
    broker = read_table(public_data / "fink" / "broker_scores.csv")
    assert len(broker) == 8
    ids = alerts.ids.tolist()
    for batch in (1, 3, 8):
        shuffled = broker.take(np.random.default_rng(batch).permutation(8))
        curves = alerts.curves.take(np.array([ids.index(each) for each in shuffled.text("candid")]))
        assert scores(url, curves, name, batch) == pytest.approx(shuffled.numbers(name), abs=1e-5)
    # The client sorts its objects, so this order, of points too, goes straight to the server.
    backwards = {key: getattr(column, "values", column)[::-1] for key, column in curves.columns().items()}
    request = json_request(**backwards)
    reply = httpx.post(f"{url}/v2/models/{name}/infer", json=request, trust_env=False, timeout=120)
    assert reply.json()["outputs"][0]["data"] == pytest.approx(shuffled.numbers(name)[::-1], abs=1e-5)


@pytest.mark.slow
def test_most_foundation_supernovae_are_called_ia(url, public_data):
    observed = read_lightcurves(public_data / "snana" / "DES-SN5YR_Foundation_HEAD.FITS.gz", SECTION)
    found = scores(url, observed.curves)
    assert (len(found), np.sum(found > 0.5)) == (185, 163)


@pytest.mark.slow
def test_equal_errors_in_one_night_give_one_score_in_any_batch(url):
    rng, count = np.random.default_rng(0), np.full(12, 40)
    mjd = np.tile(60_000 + np.repeat(3 * np.arange(10.0), 4) + np.tile(np.arange(4) / 100, 10), 12)
    curves = Photometry(
        count, mjd, np.resize(codes("ggrr"), 480), rng.uniform(500, 3000, 480), np.full(480, 90.0)
    )
    assert scores(url, curves, batch=1) == pytest.approx(scores(url, curves), abs=1e-5)


@pytest.mark.slow
def test_options_reach_the_model(url, alerts):
    curves, plain = alerts.curves, scores(url, alerts.curves)
    assert scores(url, curves, "other-class") == pytest.approx(1 - plain, abs=1e-5)
    tenth = Photometry(curves.count, curves.mjd, curves.band, curves.flux / 10, curves.error / 10)
    assert scores(url, tenth, "other-zero-point") == pytest.approx(plain, abs=1e-5)
    near, far = (scores(url, curves, "with-redshift", z=np.full(8, z)) for z in (0.05, 1.5))
    assert np.abs(near - far).max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "objects"), [("snn_snia_vs_nonia", 1100), ("variational", 6)])
def test_check_finds_the_scores_independent_of_order_and_batch(url, name, objects):
    done = tauprobe("check", url, "--name", name, "--objects", objects, "--json")
    assert (done.status, done.err) == (0, "")
    assert json.loads(done.out)[0]["independent_of_batch"]["passed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "bands", "error", "message"),
    [([2], "gi", 9.0, "band 'i'"), ([2, 0], "gr", 9.0, "no points"), ([2], "gr", 0.0, "flux error of 0")],
)
def test_what_would_score_near_a_half_is_refused(url, count, bands, error, message):
    curves = Photometry(np.array(count), np.array([6e4, 60_003]), codes(bands), np.ones(2), np.full(2, error))
    with pytest.raises(ClassifierError, match=message):
        scores(url, curves)


@pytest.mark.slow
def test_models_that_cannot_run_say_why(url):
    index = httpx.post(f"{url}/v2/repository/index", trust_env=False, timeout=300).json()
    reasons = {model["name"]: model["reason"] for model in index if model["state"] != "READY"}
    assert set(reasons) == {"no-features", "broken", "unknown"}
    assert "reads MWEBV, HOSTGAL_SPECZ" in reasons["no-features"]
    assert "cannot run" in reasons["broken"]
    assert "snn_snia_vs_nonia" in reasons["unknown"]


def test_without_torch_the_error_gives_the_command(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ModelError, match=r"torch is missing.*-m tauprobe_classifiers\.install_supernnova"):
        SuperNNova(fink="snn_snia_vs_nonia")
    with pytest.raises(ModelError, match="give one of"):
        SuperNNova()


def example(python_arguments, public_data, folder):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "TAUPROBE_DATA": str(public_data.resolve())}
    done = subprocess.run(python_arguments, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_example_corrects_the_farthest_bin(python, public_data, tmp_path):
    command = [python, "-m", "tauprobe", "run", EXAMPLES / "fink.toml", "--json"]
    result = json.loads(example(command, public_data, tmp_path).stdout)
    far = result["parameters"]["mu_3"]
    assert far["mc_error"] <= 0.001
    assert abs(far["value"] - FlatLambdaCDM(70, 0.3).distmod(0.195).value) < 3.5 * far["sigma"] < 0.025
    assert result["uncorrected"]["mu_3"]["value"] < far["value"] - 0.015


@pytest.mark.slow
def test_the_example_scores_real_light_curves(python, public_data, tmp_path):
    head = public_data / "snana" / "DES-SN5YR_Foundation_HEAD.FITS.gz"
    done = example([python, EXAMPLES / "fink_scores.py", head], public_data, tmp_path)
    assert (len(done.stdout.splitlines()), done.stderr.splitlines()[-1]) == (186, "165 of 185 pass")
