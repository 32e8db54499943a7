"""How well the fits to many mocks recover one parameter: the bias, the width of the pulls, and the coverage.

With d_k the fit less the truth in mock k of K, the bias is the mean of d_k, and

    bias_error² = s² / K + |mean_k δ_k|².

s is the standard deviation of the d_k, but at least the scatter that the fits themselves predict, since a few mocks can
agree by chance. δ_k holds the Monte Carlo deviations of fit k, block by block (`shared_draws.py`). The mocks share
those blocks, so the second term does not fall with K, and the scatter of the d_k does not show it.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import bdtr, chdtri, ndtr

from tauprobe.arrays import Floats
from tauprobe.fields import Keyed, Named

LEVELS = {"68": 1.0, "95": 1.959964}
"""The half-width of each interval, in errors."""


@dataclass(frozen=True)
class Recovery(Keyed):
    """One parameter's figures over the mocks that gave it a value and an error."""

    truth: float
    """The mean over the mocks."""
    mocks: int
    bias: float
    bias_error: float
    shared_error: float
    """The part of `bias_error` that more mocks would not reduce."""
    scatter: float
    error: float
    """The root mean square of the mocks' errors."""
    pull_mean: float
    pull_width: float
    expected_pull_width: float
    """Below 1 where the errors hold terms that do not vary between mocks: priors, shared draws, the model's error."""
    coverage: Named[float]

    @classmethod
    def of(cls, value: Floats, truth: Floats, error: Floats, predicted: Floats, noise: Floats) -> "Recovery":
        """`predicted` is each fit's expected statistical scatter, and `noise` its δ, with shape (mocks, blocks)."""
        count, miss = len(value), value - truth
        if not count:
            unknown: dict[str, Any] = {one.name: math.nan for one in fields(cls)}
            unknown.update(mocks=0, coverage=Named.fromkeys(LEVELS, math.nan))
            return cls(**unknown)
        pulls, shared = miss / error, noise.mean(axis=0)
        scatter, width = (float(np.std(one, ddof=1)) if count > 1 else math.nan for one in (miss, pulls))
        varying = predicted**2 + np.sum((noise - shared) ** 2, axis=1)
        return cls(
            truth=float(truth.mean()),
            mocks=count,
            bias=float(miss.mean()),
            bias_error=math.sqrt(np.fmax(scatter**2, varying.mean()) / count + shared @ shared),
            shared_error=math.sqrt(shared @ shared),
            scatter=scatter,
            error=math.sqrt(np.mean(error**2)),
            pull_mean=float(pulls.mean()),
            pull_width=width,
            expected_pull_width=math.sqrt(np.mean(varying / error**2)),
            coverage=Named({level: float(np.mean(np.abs(pulls) <= half)) for level, half in LEVELS.items()}),
        )

    def bias_limits(self, allowed: float, significance: float) -> tuple[float, float]:
        """`allowed` is in units of one mock's error."""
        limit = allowed * self.error + significance * self.bias_error
        return -limit, limit

    def pull_width_limits(self, allowed: tuple[float, float], significance: float) -> tuple[float, float]:
        """The widths that this many Gaussian pulls may show, if their true width is within `allowed`."""
        freedom, tail = self.mocks - 1, ndtr(-significance)
        low, high = np.sqrt(chdtri(freedom, [1 - tail, tail]) / freedom) if freedom > 0 else (math.nan,) * 2
        return float(allowed[0] * self.expected_pull_width * low), float(allowed[1] * high)

    def coverage_limits(self, least: float, significance: float) -> tuple[float, float]:
        """The coverage that this many mocks may show, if the true coverage is at least `least`."""
        if not self.mocks:
            return math.nan, 1.0
        chance = bdtr(np.arange(self.mocks + 1), self.mocks, least)
        return int(np.argmax(chance >= ndtr(-significance))) / self.mocks, 1.0


def predicted_scatter(covariance: Floats, prior_information: Floats) -> Floats:
    """Each parameter's standard deviation over repeated catalogues, √diag(V − V P V). A prior does not scatter."""
    known = np.nan_to_num(covariance)
    return np.sqrt(np.maximum(np.diag(covariance - known @ prior_information @ known), 0))
