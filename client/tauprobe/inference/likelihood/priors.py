"""Independent Gaussian priors: ln π(θ) = −½ Σ ((θ − mean) / sd)², up to a constant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.models.model import Parameter


@dataclass(frozen=True)
class Priors:
    mean: Floats
    inverse_variance: Floats
    """0 for a parameter that has no prior."""

    @classmethod
    def of(cls, parameters: Sequence[Parameter]) -> Self:
        mean, sd = np.array([parameter.prior or (0.0, math.inf) for parameter in parameters]).T
        return cls(mean, sd**-2.0)

    def log_density(self, theta: Floats) -> float:
        return float(-self.inverse_variance @ (theta - self.mean) ** 2 / 2)

    def gradient(self, theta: Floats) -> Floats:
        return -self.inverse_variance * (theta - self.mean)

    @property
    def information(self) -> Floats:
        """What they add to the Hessian of −ln L."""
        return np.diag(self.inverse_variance)
