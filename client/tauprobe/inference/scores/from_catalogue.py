"""A monotone calibration of recorded scores, fitted to the catalogue itself when no draws have any.

Let L be the log odds that an object is of the first population from its other data, and p that chance. With the score
they become

    L + h(s) + a + b L.

h is piecewise linear in the log odds of the score's rank, and never falls. It is fitted as if the score depended on the
type alone. With π the first population's share of an object's group, the likelihood of the other data given the
scores is then, up to a constant,

    Σ ln (p e^h + 1 − p) − ln (π e^h + 1 − π).

A real classifier reads those data too, so L + h counts them twice, and finds too many contaminants. But however the
score depends on the data, the new chance, averaged over objects with the same data, must give back p. That condition
sets a and b: the sums of the new chances, and of their products with L, are those of p.

Unlike BEAMS, this takes no score for a probability. But it finds only as many contaminants as the model does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from tauprobe.arrays import Columns, Floats, Mask, length, take
from tauprobe.inference.catalogue import KNOWN_TYPE, Catalogue
from tauprobe.inference.scores.baseline import DECISIVE, Baseline
from tauprobe.inference.scores.ranks import MidRanks
from tauprobe.models.model import SCORE
from tauprobe.sampling.sample import Draws

_STEP = 0.5
_KNOTS = np.arange(-5, 3, _STEP)
"""In log odds of the rank, so from the lowest 0.7% of the scores to the highest 5%."""
_RISE, _LEVEL = 2.0, 10.0
"""Prior standard deviations: of the rise of h from one knot to the next, and of its level, a and b."""
_CERTAIN = 1e-12
_EXACTLY = {"ftol": 1e-15, "gtol": 1e-8}


@dataclass(frozen=True)
class CatalogueCalibration:
    """A `ScoreTerm`. The first of the `coefficients` is h at the median score, and the others are its rises."""

    baseline: Baseline
    ranks: MidRanks
    coefficients: Floats
    correction: Floats
    """a and b."""
    others_without_scores: float = np.nan
    """How many of the catalogue's objects a fit without the scores takes for other than the first population."""

    @classmethod
    def fitted(cls, catalogue: Catalogue, baseline: Baseline, share: Floats) -> Self | None:
        """`share` is π. None if no score could tell anything."""
        rows = np.isfinite(catalogue.objects[SCORE]) & (share > _CERTAIN) & (share < 1 - _CERTAIN)
        objects, weight, prior = take(catalogue.objects, rows), catalogue.weight[rows], logit(share[rows])
        if not rows.any() or not np.ptp(objects[SCORE]):
            return None
        ranks, log_odds = MidRanks.of(objects[SCORE], weight), baseline.log_odds(objects)
        known = objects.get(KNOWN_TYPE, np.full(len(weight), -1))
        own = np.select([known == 0, known > 0], [np.inf, -np.inf], log_odds).clip(
            *logit([_CERTAIN, 1 - _CERTAIN])
        )
        basis, precision = (
            _basis(ranks(objects[SCORE])),
            np.append(_LEVEL, np.full(len(_KNOTS), _RISE)) ** -2.0,
        )

        def cost(beta: Floats) -> tuple[float, Floats]:
            h = basis @ beta
            value = weight @ (np.logaddexp(0, own + h) - np.logaddexp(0, prior + h))
            slope = (weight * (expit(own + h) - expit(prior + h))) @ basis
            return float(precision @ beta**2 / 2 - value), precision * beta - slope

        bounds = [(None, None), *[(0, None)] * len(_KNOTS)]
        beta = minimize(cost, np.zeros(len(precision)), jac=True, bounds=bounds, options=_EXACTLY).x
        return cls(baseline, ranks, beta, _correction(log_odds, basis @ beta, weight))

    def applies(self, objects: Columns) -> Mask:
        return np.asarray(np.isfinite(objects[SCORE]))

    def log(self, objects: Columns) -> Floats:
        log = np.zeros((len(self.baseline.model.populations), length(objects)))
        if (rows := self.applies(objects)).any():
            scored = take(objects, rows)
            h = _basis(self.ranks(scored[SCORE])) @ self.coefficients
            log[0, rows] = h + _line(self.baseline.log_odds(scored)) @ self.correction
        return log

    def regression(self, draws: Draws) -> None:
        """No draw played a part. The catalogue's own noise is counted in `sigma_model`."""


def _correction(log_odds: Floats, h: Floats, weight: Floats) -> Floats:
    """a and b, by a logistic regression of p. At b = −1 the data tell nothing that the score does not."""
    basis, wanted = _line(log_odds), expit(log_odds)

    def cost(beta: Floats) -> tuple[float, Floats]:
        odds = log_odds + h + basis @ beta
        value = weight @ (np.logaddexp(0, odds) - wanted * odds) + beta @ beta / (2 * _LEVEL**2)
        return float(value), (weight * (expit(odds) - wanted)) @ basis + beta / _LEVEL**2

    bounds = [(None, None), (-1, None)]
    return np.asarray(minimize(cost, np.zeros(2), jac=True, bounds=bounds, options=_EXACTLY).x)


def _basis(ranks: Floats) -> Floats:
    ramps = np.clip((logit(ranks)[:, None] - _KNOTS) / _STEP, 0, 1) - (_KNOTS < 0)
    return np.column_stack([np.ones(len(ranks)), ramps])


def _line(log_odds: Floats) -> Floats:
    return np.column_stack([np.ones(len(log_odds)), log_odds.clip(-DECISIVE, DECISIVE)])
