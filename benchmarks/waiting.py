"""A classifier whose cost is a wait for each batch, as at a broker or a GPU."""

import time

import numpy as np

from tauprobe_service import Classifier


class Waiting(Classifier):
    inputs = ("m",)

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def score(self, columns):
        time.sleep(self._seconds)
        return 0.5 - 0.5 * np.tanh(columns["m"])
