"""The dependence of a light-curve fit's stated errors on its own fitted values.

A fitter evaluates the covariance of (m, x1, c) at the best fit. Noise that raises x1 therefore also changes the
stated errors and their correlations. Weights from such errors are correlated with the noise, and bias every mean,
by an amount that grows as the square of the noise.

So the covariance is written as six unbounded numbers: three log errors, and the inverse hyperbolic tangents of
two correlations and one partial correlation. In each sample the stated ones are regressed on the catalogue:

    y_stated = typical(z) + B(z) (v − mean of v at z) + r,        v = (m, x1, c) as fitted.

The noise is taken to have the covariance y = typical(z) + r / 2, which the likelihood uses. The residual r is halved
because a linear regression leaves some of the dependence in it, the more so where a cut on errors has flattened B.
That halves the bias that is left, and widens the errors of the cosmology by about 5%. The common growth of all three
errors with m counts as part of r, since `noise.py` models it.

A draw is given its y_stated once its noise is known, so that cuts and classifiers see errors like the catalogue's.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, take
from tauprobe.models.survey.noise import COVARIANCES, ERRORS

_TRUSTED = 0.5
"""The share of the residual r that is kept."""
_FEWEST, _FEWEST_FOR_TREND = 50, 300
"""The objects that a sample needs for a regression, and for one whose slopes change with redshift."""
_NOTABLE = 0.03
"""The root mean square of B (v − mean) from which a sample is corrected, in any of the six numbers. Real fits have
0.05 to 0.1. Halving r biases a sample whose errors are right, so such a sample is left alone."""
_CHANCE = 4.0
"""The mean square of B (v − mean) that chance may give, in units of its expectation."""
_QUANTILES = np.linspace(0, 1, 17)
_LARGEST_CORRELATION = 1 - 1e-9


@dataclass(frozen=True)
class _Regression:
    """One sample's regression. Its polynomials are in the redshift's rank, which runs from −1 to 1."""

    redshifts: Floats
    """The redshifts at the `_QUANTILES`."""
    mean: Floats
    """The coefficients of the mean of v, with shape (powers, 3)."""
    extremes: Floats
    """The least and the greatest v − mean in the catalogue, beyond which B is not extrapolated."""
    typical: Floats
    """The coefficients of typical(z), with shape (powers, 6)."""
    slopes: Floats
    """The coefficients of B, with shape (powers, 3, 6)."""

    @classmethod
    def of(cls, objects: Columns, weight: Floats) -> Self | None:
        """None unless the errors show a dependence."""
        z, root, many = objects["z"], np.sqrt(weight)[:, None], weight.sum() >= _FEWEST_FOR_TREND
        redshifts = np.quantile(z, _QUANTILES, weights=weight, method="inverted_cdf")
        powers = _powers(z, redshifts, 5 if many else 2)
        mean = np.asarray(np.linalg.lstsq(powers * root, _values(objects) * root)[0], dtype=float)
        values = _values(objects) - powers @ mean
        terms = [values * powers[:, [k]] for k in range(2 if many else 1)]
        regressors, y = np.hstack([powers, *terms]), _unbounded(objects)
        fitted = np.linalg.lstsq(regressors * root, y * root)[0]
        scatter = np.average((y - regressors @ fitted) ** 2, axis=0, weights=weight)
        slopes = fitted[len(mean) :].reshape(len(terms), 3, 6)
        slopes[:, 0, :3] -= slopes[:, 0, :1].copy()
        size = np.average((np.hstack(terms) @ slopes.reshape(-1, 6)) ** 2, axis=0, weights=weight)
        if np.all(size - _CHANCE * 3 * len(terms) * scatter / weight.sum() < _NOTABLE**2):
            return None
        extremes = np.array([values.min(axis=0), values.max(axis=0)])
        return cls(redshifts, mean, extremes, fitted[: len(mean)], slopes)

    def predicted(self, objects: Columns) -> tuple[Floats, Floats]:
        """typical(z), and B(z) (v − mean), each with shape (n, 6)."""
        powers = _powers(objects["z"], self.redshifts, len(self.mean))
        values = np.clip(_values(objects) - powers @ self.mean, *self.extremes)
        trend = sum(powers[:, [k]] * (values @ one) for k, one in enumerate(self.slopes))
        return powers @ self.typical, np.asarray(trend)


@dataclass(frozen=True)
class ErrorDependence:
    """The regression of each sample that has one, by the sample's index."""

    regressions: dict[int, _Regression]

    @classmethod
    def of(cls, objects: Columns, weight: Floats, samples: Iterable[int]) -> Self:
        """For those of the `samples` that are large enough, and whose errors show a dependence."""
        members = {k: objects["sample"] == k for k in samples}
        found = {
            k: _Regression.of(take(objects, rows), weight[rows])
            for k, rows in members.items()
            if weight[rows].sum() >= _FEWEST
        }
        return cls({k: one for k, one in found.items() if one is not None})

    def kept_scatter(self, sample: int) -> float:
        """The scatter of the noise's ln m_err in a sample, over that of the stated one."""
        return _TRUSTED if sample in self.regressions else 1.0

    def removed(self, objects: Columns) -> Columns:
        """The objects with the covariance of their noise, in place of the stated one."""
        return self._changed(objects, to_noise=True)

    def added(self, objects: Columns) -> Columns:
        """The objects with the covariance that a fitter would state, in place of that of their noise."""
        return self._changed(objects, to_noise=False)

    def bounds(self, stated: Columns, limits: Floats) -> Floats:
        """The `limits` that cuts put on each object's stated ln m_err, as limits on that of its noise."""
        if not self.regressions:
            return limits
        kept = np.where(np.isin(stated["sample"], list(self.regressions)), _TRUSTED, 1)
        return np.asarray(np.log(self.removed(stated)["m_err"]) + kept * (limits - np.log(stated["m_err"])))

    def _changed(self, objects: Columns, to_noise: bool) -> Columns:
        if not self.regressions:
            return objects
        y = _unbounded(objects)
        for index, regression in self.regressions.items():
            rows = np.flatnonzero(objects["sample"] == index)
            typical, trend = regression.predicted(
                {name: objects[name][rows] for name in ("z", "m", "x1", "c")}
            )
            own = y[rows] - typical
            y[rows] = typical + (_TRUSTED * (own - trend) if to_noise else own / _TRUSTED + trend)
        return {**objects, **_error_columns(y)}


def _powers(z: Floats, redshifts: Floats, count: int) -> Floats:
    return np.asarray(np.vander(np.interp(z, redshifts, 2 * _QUANTILES - 1), count, increasing=True))


def _values(objects: Columns) -> Floats:
    """v, with a rough distance modulus taken from m, so that its mean is smooth in the redshift's rank."""
    z = objects["z"]
    return np.column_stack([objects["m"] - 5 * np.log10(z * (1 + z / 2)), objects["x1"], objects["c"]])


def _unbounded(objects: Columns) -> Floats:
    """y, with shape (n, 6). Any six numbers stand for a positive definite covariance (Joe 2006)."""
    errors = [objects[name] for name in ERRORS]
    m_x1, m_c, x1_c = (objects[name] / (errors[i] * errors[j]) for name, (i, j) in COVARIANCES.items())
    partial = (x1_c - m_x1 * m_c) / np.sqrt((1 - m_x1**2) * (1 - m_c**2))
    correlations = np.clip([m_x1, m_c, partial], -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    return np.vstack([np.log(errors), np.arctanh(correlations)]).T


def _error_columns(y: Floats) -> Columns:
    errors, (m_x1, m_c, partial) = np.exp(y.T[:3]), np.tanh(y.T[3:])
    correlations = m_x1, m_c, m_x1 * m_c + partial * np.sqrt((1 - m_x1**2) * (1 - m_c**2))
    pairs = zip(COVARIANCES.items(), correlations, strict=True)
    covariances = {name: one * errors[i] * errors[j] for (name, (i, j)), one in pairs}
    return dict(zip(ERRORS, errors, strict=True)) | covariances
