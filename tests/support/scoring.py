"""A service with classifiers whose scores are worth using."""

from contextlib import contextmanager

from support.real_service import serve, url_of, write_model

_SOURCE = """
import numpy as np

class Scorer(Classifier):
    inputs = {inputs}

    def score(self, columns):
        return {score}
"""
WEAK = ("m", "x"), '1 / (1 + np.exp(-1.5 - columns["x"] + 3 * columns["m"]))'
"""That of benchmarks/weak_classifier.py."""
RECORDED = ("PROB_SNN",), 'np.clip(columns["PROB_SNN"], 0, 1)'
"""Gives back a column of the table, so that a live score can be set against a recorded one."""
DECLINE = (
    {"lightcurve.count": "INT32", "lightcurve.fluxcal": "FP64"},
    '1 / (1 + np.exp(10 * np.diff(np.log(columns["lightcurve.fluxcal"]).reshape(-1, 2))[:, 0]))',
)
"""How far a light curve of two points falls."""


@contextmanager
def scoring_stage(folder, classifier):
    inputs, score = classifier
    write_model(
        folder / "models", "scorer", "plugin:Scorer", source=_SOURCE.format(inputs=inputs, score=score)
    )
    with serve(folder / "log", folder / "models") as client:
        yield {"url": url_of(client), "name": "scorer", "threshold": 0.0, "use_score": True}
