"""Draws with photometric redshifts, put to a classifier of light curves."""

import numpy as np
import pytest

import tauprobe
from tauprobe.lightcurves.rendering import Renderer
from tauprobe.querying.pipeline import Pipeline

CLASSIFIER = """
from tauprobe_classifiers.lightcurve import COUNT, INPUTS
from tauprobe_service import Classifier

class Seen(Classifier):
    inputs = {**INPUTS, "z": "FP64"}

    def score(self, columns):
        return columns[COUNT] > 2
"""


@pytest.mark.slow
def test_a_light_curve_is_at_the_true_redshift_and_the_classifier_sees_the_measured_one(
    files, tmp_path, monkeypatch
):
    rendered, shown, render, ask = [], [], Renderer.render, Pipeline.ask
    monkeypatch.setattr(Renderer, "render", lambda self, one: rendered.append(one["z"]) or render(self, one))
    monkeypatch.setattr(Pipeline, "ask", lambda self, one: shown.append(one) or ask(self, one))
    (tmp_path / "seen.py").write_text(CLASSIFIER)
    monkeypatch.chdir(tmp_path)
    sample = {"redshifts": [0.08, 0.16], "spectroscopic": 0.5, "errors": {"at": 19.5}}
    study = {
        "model": {"kind": "survey", "photoz": {"scatter": 0.004, "bias": 0.01}, "samples": [sample]},
        "lightcurves": {**files, "templates": {}, "cadence": 3, "depth": 20.5, "min_snr": 5},
        "classifiers": [{"plugin": "seen:Seen"}],
        "data": {"simulate": 300},
        "integration": {"method": "sobol", "queries": 2048},
    }
    bias = tauprobe.run(study, None).parameters["photoz_bias"]
    assert abs(bias.value - 0.01) < 3 * bias.error < 0.01
    error = np.concatenate([one["z"] for one in shown]) - np.concatenate(rendered)
    assert np.mean(error == 0) == pytest.approx(0.5, abs=0.1)
    assert np.median(error[error != 0]) == pytest.approx(0.01, abs=0.001)
    assert {name for one in shown for name in one if not name.startswith("lightcurve.")} == {"z"}
