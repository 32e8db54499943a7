"""Measurement errors that depend on brightness.

An object's covariance is a fixed shape times m_err², with ln m_err ~ N(a(z) + slope × true m, scatter). So its
error is itself a rough measurement of its true m. A Kalman update of (m, x1, c) and their covariance with it
leaves a likelihood that is exactly Gaussian, where treating the errors as given would not be right.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import minimize

from tauprobe.arrays import Columns, Floats, Integers
from tauprobe.models.survey.section import Errors, SampleSection
from tauprobe.models.survey.truncated import log_between

ERRORS = ("m_err", "x1_err", "c_err")
COVARIANCES = {"cov_m_x1": (0, 1), "cov_m_c": (0, 2), "cov_x1_c": (1, 2)}
NEGLIGIBLE_ERROR = 1e-6
_SKY_LIMITED_SLOPE = 0.4 * math.log(10)
_LEAST_SCATTER = 0.1


@dataclass(frozen=True)
class ErrorLaw:
    intercept: Polynomial
    slope: float
    scatter: float

    @classmethod
    def given(cls, errors: Errors) -> "ErrorLaw":
        return cls(Polynomial([math.log(errors.m) - errors.slope * errors.at]), errors.slope, errors.scatter)

    @classmethod
    def learned(cls, objects: Columns, weight: Floats, bounds: Floats, narrowed: float = 1.0) -> "ErrorLaw":
        """The law by regression, truncated where cuts bound each ln m_err. Their scatter may have been `narrowed`.

        Other selection acts on the observed m, which is held fixed here, so it adds no bias.
        """
        z, m, log_error, size = objects["z"], objects["m"], np.log(objects["m_err"]), weight.sum()
        degree = min(3 if size >= 200 else 1 if size >= 20 else 0, len(np.unique(z)) - 1)
        domain, root = [z.min() - 1e-3, z.max() + 1e-3], np.sqrt(weight / size)
        powers = np.vander(np.interp(z, domain, [-1, 1]), degree + 1, increasing=True)
        # Orthonormal regressors: the trend with z, and the brightness left over from it.
        trend, triangle = np.linalg.qr(powers * root[:, None])
        brightness = m * root - trend @ (trend.T @ (m * root))
        spread = float(np.linalg.norm(brightness))
        steepest = _SKY_LIMITED_SLOPE * spread if size >= 20 else 0.0
        regressors = np.column_stack([trend, brightness / max(spread, 1e-12)])

        def cost(x: Floats) -> tuple[float, Floats]:
            mean, scatter = regressors @ x[:-1] / root, x[-1]
            pull, ends = (log_error - mean) / scatter, np.clip((bounds - mean) / scatter, -40, 40)
            log_kept = log_between(*ends)
            edges = np.exp(-(ends**2) / 2 - log_kept) / math.sqrt(2 * math.pi)
            on_mean = (edges[0] - edges[1] - pull) / scatter
            on_scatter = (1 - pull**2 + ends[0] * edges[0] - ends[1] * edges[1]) / scatter
            value = root**2 @ (pull**2 / 2 + log_kept) + math.log(scatter)
            return float(value), np.append((root * on_mean) @ regressors, root**2 @ on_scatter)

        start = np.append(regressors.T @ (log_error * root), 0.3)
        limits = [*[(None, None)] * (degree + 1), (0, steepest), (narrowed * _LEAST_SCATTER, 2.0)]
        x = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=limits, options={"ftol": 1e-14}).x
        slope = float(x[-2] / max(spread, 1e-12))
        intercept = np.linalg.solve(triangle, x[:-2] - slope * trend.T @ (m * root))
        return cls(Polynomial(intercept, domain), slope, float(x[-1]))


def error_bounds(samples: Sequence[SampleSection], sample: Integers, shape: Floats) -> Floats:
    """The least and greatest ln m_err that pass the cuts, for covariances with these Cholesky factors."""
    bounds = np.repeat([[-np.inf], [np.inf]], len(sample), axis=1)
    for index, one in enumerate(samples):
        for name, ends in one.cuts.items():
            if name in ERRORS:
                ratio = np.linalg.norm(shape[ERRORS.index(name)][:, sample == index], axis=0)
                low, high = np.log(np.maximum(ends, 1e-300))[:, None] - np.log(ratio)
                bounds[:, sample == index] = (
                    np.maximum(bounds[0, sample == index], low),
                    np.minimum(bounds[1, sample == index], high),
                )
    return bounds


def covariance(objects: Columns) -> Floats:
    """Shape (3, 3, n), in the order m, x1, c."""
    matrix = np.empty((3, 3, len(objects["m"])))
    for i, name in enumerate(ERRORS):
        matrix[i, i] = objects[name] ** 2
    for name, (i, j) in COVARIANCES.items():
        matrix[i, j] = matrix[j, i] = objects[name]
    return matrix


def covariance_entries(matrix: Floats) -> Columns:
    """As `mm`, `mx`, `mc`, `xx`, `xc` and `cc`."""
    return {"mxc"[i] + "mxc"[j]: matrix[i, j] for i in range(3) for j in range(i, 3)}


def error_columns(matrix: Floats) -> Columns:
    errors = {name: np.sqrt(matrix[i, i]) for i, name in enumerate(ERRORS)}
    return errors | {name: matrix[i, j] for name, (i, j) in COVARIANCES.items()}


def typical_covariance(errors: Errors) -> Floats:
    matrix = np.diag([errors.m**2, errors.x1**2, errors.c**2])
    matrix[0, 2] = matrix[2, 0] = errors.correlation_m_c * errors.m * errors.c
    return matrix


def repaired(matrix: Floats) -> tuple[Floats, int]:
    """Correlations are shrunk where a light-curve fit left them impossible. Also gives how many were."""
    sd = np.sqrt(np.einsum("iin->in", matrix))
    units = sd[:, None] * sd[None]
    smallest = np.linalg.eigvalsh((matrix / units).T)[:, 0]
    broken = smallest < 1e-4
    shrink = np.where(broken, 0.99 / (1 - np.minimum(smallest, 0)), 1.0)
    return np.where(np.eye(3, dtype=bool)[:, :, None], matrix, matrix * shrink), int(broken.sum())


def kalman_update(
    objects: Columns, intercept: Floats, slope: Floats, scatter: Floats
) -> tuple[Floats, Floats]:
    """(m, x1, c) and their covariance, after a Kalman update with the size of the error."""
    values, matrix = np.array([objects["m"], objects["x1"], objects["c"]]), covariance(objects)
    innovation = np.log(objects["m_err"]) - intercept - slope * objects["m"]
    gain = matrix[0] * slope / (slope**2 * matrix[0, 0] + scatter**2)
    return values + gain * innovation, matrix - gain[:, None] * slope * matrix[0][None]
