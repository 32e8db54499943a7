"""The paper's two examples by direct integration. Nothing here uses tauprobe, so it can check it.

The fit sets the data's mean score against the mean of s = ∂ ln p(T, m)/∂θ over the accepted draws. To first
order the Monte Carlo error of θ̂ is therefore I⁻¹ times the error of that mean, where I is the information
in one selected object, whose type is not known.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

Floats = NDArray[np.float64]

M, SIGMA = (0.0, 1.0), (0.1, 0.5)
P0, EFFICIENCY = 0.5, 0.95
_NODES, _WIDTHS = np.polynomial.legendre.leggauss(200)


@dataclass(frozen=True)
class Exact:
    sbar: float
    dsbar_dmu: float
    sd_mu: float
    """s.d.(μ̂) × √N_MC when each draw is put to the classifier."""


def exact(m_lim: float, false_positive: float | None = None, mu: float = 0.0) -> Exact:
    """With no `false_positive`, the pure sample."""
    types = 1 if false_positive is None else 2
    m, dm = m_lim + 2.5 * (_NODES - 1), 2.5 * _WIDTHS
    mean, sigma = mu + np.array(M)[:types, None], np.array(SIGMA)[:types, None]
    detected = np.array([P0, 1 - P0])[:types, None] * norm.pdf(m, mean, sigma) * dm
    selected = detected * np.array([EFFICIENCY, false_positive or 0.0])[:types, None]

    by_fraction = np.broadcast_to(np.array([1 / P0, -1 / (1 - P0)])[:types, None], selected.shape)
    score = np.array([(m - mean) / sigma**2, by_fraction])[:types]
    marginal = selected.sum(axis=0)
    seen = marginal > 0
    information = _covariance((score * selected).sum(axis=1)[:, seen] / marginal[seen], marginal[seen])
    scatter = _covariance(score.reshape(types, -1), selected.ravel()) * detected.sum() / selected.sum()
    response = np.linalg.inv(information)[0]
    return Exact(
        float(selected.sum()),
        float((score[0] * selected).sum()),
        float(np.sqrt(response @ scatter @ response)),
    )


def _covariance(rows: Floats, weight: Floats) -> Floats:
    return np.atleast_2d(np.cov(rows, aweights=weight, ddof=0))
