"""How far from a fit its log-likelihood can be offered to other samplers.

A fit searches a fixed box about the centre of its draws, which may end within an error or two of the best fit. But
a move of a few errors along the likelihood's own ridge barely changes the distribution of one object, so the draws
usually serve there as well. The box is widened wherever their effective number shows that they do.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.normaliser import effective_draws

PROMISED = 4.0
_TRIED = (6.0, 5.0, PROMISED, 3.0, 2.0)
"""The distances from the best fit, in errors, to which the box is widened if it can be."""
_LEAST_KEPT = 0.1
"""The share of their effective number at the fit that the draws must keep."""


@dataclass(frozen=True)
class ValidRange:
    box: Box
    short: dict[str, float]
    """The parameters in which the box ends too soon, and after how many errors. Their own bounds do not count."""


def valid_range(likelihood: Likelihood, box: Box, theta: Floats, covariance: Floats) -> ValidRange:
    model, sigma = likelihood.model, np.sqrt(np.diag(covariance))
    own, fewest = Box(*model.bounds), _LEAST_KEPT * effective_draws(likelihood.expected_counts(theta))

    def sampled(point: Floats) -> bool:
        with np.errstate(all="ignore"):
            return effective_draws(likelihood.expected_counts(point)) >= fewest

    ends, limits = np.array([box.lower, box.upper]), np.array([own.lower, own.upper])
    short: dict[str, float] = {}
    for k, (end, side) in product(np.flatnonzero(np.isfinite(sigma)), enumerate((-1, 1))):
        direction = side * np.nan_to_num(covariance[k]) / sigma[k]
        alone = np.where(np.arange(len(theta)) == k, direction, 0)
        for t in _TRIED:
            if side * (own.clip(theta + t * alone)[k] - ends[end, k]) <= 0:
                break
            # A straight line leaves a curved ridge, so it is enough that the parameter can move by itself.
            if sampled(own.clip(theta + t * direction)) or sampled(own.clip(theta + t * alone)):
                ends[end, k] = own.clip(theta + t * alone)[k]
                break
        extent = float(side * (ends[end, k] - theta[k]) / sigma[k])
        if extent < PROMISED - 1e-6 and ends[end, k] != limits[end, k]:
            short[model.names[k]] = min(extent, short.get(model.names[k], PROMISED))
    return ValidRange(Box(*ends), short)
