"""The columns that describe each object's redshift error, and what follows from them.

A light curve that is fitted at a redshift too high by e gives (m, x1, c) that are off by e d, where
d = (dm/dz, dx1/dz, dc/dz) is the degeneracy of the fit. The model's distance is then too large by e dμ/dz. So against
the model at the measured redshift, the object is displaced by e g, where

    g = d − (dμ/dz, 0, 0).

dμ/dz is that of one reference cosmology, since another changes it by a few percent at most. An error e is defined
by the change of distance, μ(measured z) − μ(true z) = e dμ/dz, so the true redshift is positive for any e.
"""

from functools import cache

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.models.survey.cosmology import LARGEST_REDSHIFT, PER_E_FOLD, Distances
from tauprobe.models.survey.noise import covariance, error_columns
from tauprobe.models.survey.photoz.section import Photoz

SCATTER = "z_scatter"
"""The standard deviation of the core of an object's redshift error. It is 0 for a spectroscopic redshift."""
IN_ERRORS = "z_variance_in_errors"
"""The variance of the redshift that the stated covariance of (m, x1, c) includes, along d."""
DEGENERACY = ("dm_dz", "dx1_dz", "dc_dz")
COLUMNS = (SCATTER, IN_ERRORS, *DEGENERACY)
DISPLACEMENT = ("g_m", "g_x1", "g_c")
TRUE_Z = "true_z"
"""A column of draws alone, which no classifier is shown."""

_LOG_Z = np.linspace(np.log(1e-3), np.log(LARGEST_REDSHIFT), 2048)


def is_photometric(objects: Columns) -> Mask:
    return objects[SCATTER] > 0 if SCATTER in objects else np.zeros(len(objects["z"]), dtype=bool)


def from_law(law: Photoz, z: Floats, photometric: Mask) -> Columns:
    """The `COLUMNS` of objects whose stated errors are those at a fixed redshift."""
    return {
        SCATTER: law.at("scatter", z) * (1 + z) * photometric,
        IN_ERRORS: np.zeros(len(z)),
        "dm_dz": law.at("dm_dz", z) * photometric,
        "dx1_dz": law.at("dx1_dz", z) * photometric,
        "dc_dz": law.at("dc_dz", z) * photometric,
    }


def displacement(objects: Columns) -> Floats:
    """g, with shape (3, n). An object with no degeneracy, as a spectroscopic one, is displaced only in distance."""
    m, x1, c = (objects.get(name, np.zeros(len(objects["z"]))) for name in DEGENERACY)
    return np.array([m - _distance_slope(objects["z"]), x1, c])


def covariates(objects: Columns) -> Columns:
    """The scatter, g and ½ d²μ/dz², all 0 for a spectroscopic object; or nothing, in a model with no such columns."""
    if SCATTER not in objects:
        return {}
    z, photometric = objects["z"], is_photometric(objects)
    return {
        SCATTER: objects[SCATTER],
        **dict(zip(DISPLACEMENT, displacement(objects) * photometric, strict=True)),
        "distance_curvature": -PER_E_FOLD / 2 * photometric / z**2,
    }


def at_fixed_redshift(objects: Columns) -> Columns:
    """The objects with the covariance that their fits would have if the redshift were known."""
    return _with_redshift_variance(objects, -1)


def as_stated(objects: Columns) -> Columns:
    """The inverse of `at_fixed_redshift`."""
    return _with_redshift_variance(objects, 1)


def true_redshift(z: Floats, error: Floats) -> Floats:
    """The redshift of an object whose measured one, z, is too high by `error`."""
    moduli = _reference()[0]
    modulus = np.interp(np.log(z), _LOG_Z, moduli) - error * _distance_slope(z)
    return np.where(error == 0, z, np.exp(np.interp(modulus, moduli, _LOG_Z)))


def at_true_redshift(objects: Columns) -> Columns:
    """The z, m, x1 and c that a fit of each draw's light curve would give at its true redshift."""
    z, true = objects["z"], objects[TRUE_Z]
    measured, real = (np.interp(np.log(one), _LOG_Z, _reference()[0]) for one in (z, true))
    error = (measured - real) / _distance_slope(z)
    pairs = zip(("m", "x1", "c"), DEGENERACY, strict=True)
    return {"z": true} | {name: objects[name] - error * objects[slope] for name, slope in pairs}


def _with_redshift_variance(objects: Columns, sign: int) -> Columns:
    if IN_ERRORS not in objects or not objects[IN_ERRORS].any():
        return objects
    d = np.array([objects[name] for name in DEGENERACY])
    return {**objects, **error_columns(covariance(objects) + sign * objects[IN_ERRORS] * d[:, None] * d)}


def _distance_slope(z: Floats) -> Floats:
    return np.asarray(np.interp(np.log(z), _LOG_Z, _reference()[1]) / z)


@cache
def _reference() -> tuple[Floats, Floats]:
    """μ and dμ/d ln z at `_LOG_Z`, for flat ΛCDM with Ωm = 0.3."""
    moduli = Distances(70.0, 0.3, -1.0, 0.0).at(np.exp(_LOG_Z))
    return moduli, np.gradient(moduli, _LOG_Z)
