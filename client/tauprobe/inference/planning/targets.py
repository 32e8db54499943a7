"""The Monte Carlo errors that a run must reach, and whether it has."""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.solution import Solution
from tauprobe.sampling.sample import Sample

FEWEST_TO_STOP = 2048
_FEWEST_ACCEPTED = 100
"""A variance from fewer accepted draws than this is not trusted to meet a target."""


@dataclass(frozen=True)
class ErrorTarget:
    """The Monte Carlo error wanted for each parameter, with infinity where none is asked."""

    absolute: Floats
    relative: Floats
    """In units of the statistical error."""
    sigma: Floats
    """The fractional error of the statistical error."""

    def allowed(self, sigma: Floats) -> Floats:
        return np.asarray(np.fmin(self.absolute, self.relative * sigma))

    def ratio(self, sigma: Floats, error: Floats, sigma_error: Floats) -> float:
        """The worst ratio of an error to what is allowed; NaN if one that matters is unknown."""
        on_sigma = np.where(np.isfinite(self.sigma), sigma_error / sigma / self.sigma, 0)
        wanted = np.isfinite([self.absolute, self.relative, self.sigma]).any(axis=0)
        return float(np.max(np.maximum(error / self.allowed(sigma), on_sigma)[wanted]))

    def shortfall(self, solution: Solution) -> float:
        """`ratio`, with each error raised by its own uncertainty so that no run stops on a lucky low estimate."""
        errors = solution.mc_error
        caution = 1 + 1 / np.sqrt(2 * errors.degrees_of_freedom)
        return self.ratio(solution.fit.sigma, errors.of_value * caution, errors.of_sigma * caution)

    def met(self, sample: Sample, solution: Solution) -> bool:
        size = len(sample) + (sample.unlisted if sample.subsample else 0)
        enough = size >= FEWEST_TO_STOP and len(sample.accepted) >= _FEWEST_ACCEPTED
        return bool(enough and not solution.fit.at_range_edge.any() and self.shortfall(solution) <= 1)
