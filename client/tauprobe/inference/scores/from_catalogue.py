"""A monotone calibration of recorded scores, fitted to the catalogue itself when no draws have any.

The score is taken to be independent of the other data, given the type. It then adds h(s) to the log odds that an object
is of the first population. Let p be that chance from the object's other data, and π the first population's share of its
group. The likelihood of the other data given the scores is, up to a constant,

    Σ ln (p e^h + 1 − p) − ln (π e^h + 1 − π).

It is conditional on the scores, so how those are distributed in each group does not matter. h is piecewise linear in
the log odds of the score's rank, and never falls. Unlike BEAMS, this takes no score for a probability. But it can only
find contaminants that the model tells from the first population.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit

from tauprobe.arrays import Columns, Floats, Mask, length
from tauprobe.inference.scores.ranks import MidRanks
from tauprobe.sampling.sample import SCORE, Draws

_STEP = 0.5
_KNOTS = np.arange(-5, 3, _STEP)
"""In log odds of the rank, so from the lowest 0.7% of the scores to the highest 5%."""
_RISE, _LEVEL = 2.0, 10.0
"""Prior standard deviations of h: of its rise from one knot to the next, and of its value at the median score."""
_CERTAIN = 1e-12


@dataclass(frozen=True)
class CatalogueCalibration:
    """A `ScoreTerm`. The first of the `coefficients` is h at the median score, and the others are its rises."""

    ranks: MidRanks
    populations: int
    coefficients: Floats
    covariance: Floats
    scores: Floats
    weight: Floats
    prior_log_odds: Floats
    """logit π. Like `scores` and `weight`, it follows the objects that were fitted."""

    @classmethod
    def fitted(cls, scores: Floats, weight: Floats, posterior: Floats, share: Floats) -> Self | None:
        """`posterior` has a row for each population, and `share` is π. None if no score could tell anything."""
        rows = np.isfinite(scores) & (share > _CERTAIN) & (share < 1 - _CERTAIN)
        if not rows.any() or not np.ptp(scores[rows]):
            return None
        scores, weight, prior = scores[rows], weight[rows], logit(share[rows])
        own = logit(posterior[0, rows].clip(_CERTAIN, 1 - _CERTAIN))
        ranks = MidRanks.of(scores, weight)
        basis, precision = _basis(ranks(scores)), np.append(_LEVEL, np.full(len(_KNOTS), _RISE)) ** -2.0

        def cost(beta: Floats) -> tuple[float, Floats]:
            h = basis @ beta
            value = weight @ (np.logaddexp(0, own + h) - np.logaddexp(0, prior + h))
            slope = (weight * (expit(own + h) - expit(prior + h))) @ basis
            return float(precision @ beta**2 / 2 - value), precision * beta - slope

        bounds, options = [(None, None), *[(0, None)] * len(_KNOTS)], {"ftol": 1e-14, "gtol": 1e-7}
        beta = minimize(cost, np.zeros(len(precision)), jac=True, bounds=bounds, options=options).x
        residual = expit(own + basis @ beta) - expit(prior + basis @ beta)
        information = (basis.T * (weight * residual**2)) @ basis + np.diag(precision)
        return cls(ranks, len(posterior), beta, np.linalg.inv(information), scores, weight, prior)

    def displaced(self, size: float) -> list[Self]:
        """One for each principal axis of the covariance, `size` standard deviations along it."""
        steps = np.linalg.cholesky(self.covariance).T * size
        return [replace(self, coefficients=self.coefficients + step) for step in steps]

    def log_ratio(self, scores: Floats) -> Floats:
        """h, less the constant that leaves the expected number of contaminants to the model's own fractions."""
        mean = self.weight @ expit(self.prior_log_odds + _basis(self.ranks(self.scores)) @ self.coefficients)
        level = brentq(lambda shift: self.weight @ expit(self.prior_log_odds + shift) - mean, -100, 100)
        return np.asarray(_basis(self.ranks(scores)) @ self.coefficients - level)

    def applies(self, objects: Columns) -> Mask:
        return np.asarray(np.isfinite(objects[SCORE]))

    def log(self, objects: Columns) -> Floats:
        log, rows = np.zeros((self.populations, length(objects))), self.applies(objects)
        log[0, rows] = self.log_ratio(objects[SCORE][rows])
        return log

    def regression(self, draws: Draws) -> None:
        """No draw played a part. The catalogue's own noise is counted in `sigma_model`."""


def _basis(ranks: Floats) -> Floats:
    ramps = np.clip((logit(ranks)[:, None] - _KNOTS) / _STEP, 0, 1) - (_KNOTS < 0)
    return np.column_stack([np.ones(len(ranks)), ramps])
