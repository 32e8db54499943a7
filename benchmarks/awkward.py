"""Classifiers that are hard on a sampler, each with its pass rate against m in closed form."""

import numpy as np
from scipy.special import chdtr, ndtr

from tauprobe_service import Classifier

TEN = tuple(f"f{i}" for i in range(10))


class Notch(Classifier):
    """Rejects a slice 0.002 mag wide: half a percent of the sample."""

    inputs = ("m",)

    def score(self, columns):
        return self.efficiency(columns["m"])

    @staticmethod
    def efficiency(m):
        return (np.abs(m + 0.15) > 0.001).astype(float)


class BrightnessCut(Classifier):
    """Rejects the fainter half, at the very magnitude that has no influence until the cut is known."""

    inputs = ("m",)

    def score(self, columns):
        return self.efficiency(columns["m"])

    @staticmethod
    def efficiency(m):
        return (m < -0.08).astype(float)


class Rare(Classifier):
    """Accepts 2% of the sample, beyond a plane that is oblique to every axis."""

    inputs = ("m", "c", "x1")

    def score(self, columns):
        return ndtr(8 * columns["c"] + 0.6 * columns["x1"] + 3 * columns["m"] - 1.85)

    @staticmethod
    def efficiency(m):
        return ndtr(3 * m - 1.85)


class TenFeatures(Classifier):
    """Accepts a ball in ten dimensions that shrinks as m grows, and answers only yes or no."""

    inputs = ("m", *TEN)

    def score(self, columns):
        return (sum(columns[name] ** 2 for name in TEN) < 10 - 20 * columns["m"]).astype(float)

    @staticmethod
    def efficiency(m):
        return chdtr(10, 10 - 20 * m)
