"""Measurement errors that depend on brightness.

An object's covariance is a fixed shape times m_err², with ln m_err ~ N(a(z) + slope × true m, scatter). So its
error is itself a rough measurement of its true m. Folding that into (m, x1, c) and their covariance, once,
leaves a likelihood that is exactly Gaussian, where treating the errors as given would not be right.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.section import Errors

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
    def learned(cls, objects: Columns, weight: Floats) -> "ErrorLaw":
        """By regression. Selection acts on the observed m, which is held fixed here, so it adds no bias."""
        z, m, log_error, size = objects["z"], objects["m"], np.log(objects["m_err"]), weight.sum()
        degree = min(3 if size >= 200 else 1 if size >= 20 else 0, len(np.unique(z)) - 1)

        def trend(values: Floats) -> Polynomial:
            return Polynomial.fit(
                z, values, degree, domain=[z.min() - 1e-3, z.max() + 1e-3], w=np.sqrt(weight)
            )

        brightness = m - trend(m)(z)
        slope = 0.0
        if size >= 20 and weight @ brightness**2 > 0:
            slope = float(
                np.clip((weight * brightness) @ log_error / (weight @ brightness**2), 0, _SKY_LIMITED_SLOPE)
            )
        intercept = trend(log_error - slope * m)
        scatter = math.sqrt(np.average((log_error - slope * m - intercept(z)) ** 2, weights=weight))
        return cls(intercept, slope, max(scatter, _LEAST_SCATTER))


def covariance(objects: Columns) -> Floats:
    """Shape (3, 3, n), in the order m, x1, c."""
    matrix = np.empty((3, 3, len(objects["m"])))
    for i, name in enumerate(ERRORS):
        matrix[i, i] = objects[name] ** 2
    for name, (i, j) in COVARIANCES.items():
        matrix[i, j] = matrix[j, i] = objects[name]
    return matrix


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


def fold_in_error(
    objects: Columns, intercept: Floats, slope: Floats, scatter: Floats
) -> tuple[Floats, Floats]:
    """(m, x1, c) and their covariance, after a Kalman update with the size of the error."""
    values, matrix = np.array([objects["m"], objects["x1"], objects["c"]]), covariance(objects)
    surprise = np.log(objects["m_err"]) - intercept - slope * objects["m"]
    gain = matrix[0] * slope / (slope**2 * matrix[0, 0] + scatter**2)
    return values + gain * surprise, matrix - gain[:, None] * slope * matrix[0][None]
