"""Separates the systematic change in a table of refits (an SNANA FITOPT) from failed fits and numerical noise.

The likelihood takes a shift D_i at face value. If part of it, ρ_i, is noise, then any ν ≠ 0 adds scatter to the Hubble
diagram, and the data appear to measure ν with the Fisher information

    I = Σ_i |ρ_i|²,

where |ρ_i| is in units of the object's scatter. The prior's information is 1. So two refits that failed by 0.4 mag, or
0.01 mag of noise in each of a thousand, shrink the systematic to a fraction of its size.

Within each sample and survey, the shifts are regressed on redshift and on the objects' other properties, and ρ is the
residual. Isolated outliers take the regression's value. If the other residuals still hold notable information, every
object does. That keeps the mean shift and its trend with redshift, which are what move the cosmology.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.inference.catalogue import Data
from tauprobe.inputs.matching import strata
from tauprobe.models import protocols
from tauprobe.models.model import Model

_TRIPP = np.array([1.0, 0.15, -3.1])
"""The change of distance modulus for a unit change of m, x1 and c. Typical values are enough for a scale."""
_WIDTH_OF_X1, _WIDTH_OF_C = 1.0, 0.08
_NEGLIGIBLE_INFORMATION = 0.05
"""This much shrinks a systematic by 2.5%."""
_OUTLYING = 10.0
"""In units of the median |ρ|. For normal noise in one column it is 6.7 standard deviations."""
_NOTABLE, _GROSS = 0.3, 1.5
"""Values of |ρ|. Outliers between the two are failed fits only if they are rare, as they may be a real subgroup."""
_RARE = 0.03
_CONTINUOUS = 6
_WINDOW = 11
"""The neighbours in redshift that a running median spans."""
_SIGNIFICANT = 3.5
"""The t statistic at which a regressor is added."""
_OBJECTS_PER_REGRESSOR = 5


@dataclass(frozen=True)
class CleanedShifts:
    shifts: Floats
    """With shape (3, objects)."""
    failed: Mask
    noise: float | None
    """If every shift was replaced by the regression: the rms that this removed from the distances, in magnitudes."""


@dataclass(frozen=True)
class ShiftRegression:
    """The properties of a catalogue's objects that the shifts of a refit may depend on."""

    z: Floats
    stratum: Integers
    distance_error: Floats
    properties: Floats
    """With shape (properties, objects). Those after the continuous ones are 1 for the objects of one field."""

    @classmethod
    def of(cls, model: Model, data: Data) -> Self:
        objects = data.catalogue.objects
        hubble = protocols.hubble_diagram(model, objects, model.fiducial)
        assert hubble is not None
        z, c = objects["z"], objects["c"]
        properties = [objects["m"] - hubble.fitted, objects["x1"], c, c * z, objects["host"], 1 / z]
        if "FIELD" in data.labels:
            fields, counts = np.unique(data.labels["FIELD"], return_counts=True)
            properties += [data.labels["FIELD"] == field for field in fields[counts >= _WINDOW]]
        return cls(z, strata(data), hubble.mu_error, np.array(properties, dtype=float))

    def cleaned(self, shifts: Floats, extinction: Floats, scale: float) -> CleanedShifts:
        """`shifts` has shape (3, objects), and is NaN for an object with no refit.

        `extinction` is each object's Milky Way E(B−V), or zero. `scale` is the study's factor on the shifts.
        """
        found: Mask = np.asarray(np.isfinite(shifts).all(axis=0))
        smooth, failed = shifts.copy(), np.zeros(len(found), dtype=bool)
        for stratum in np.unique(self.stratum[found]):
            rows = np.flatnonzero(found & (self.stratum == stratum))
            rows = rows[np.argsort(self.z[rows], kind="stable")]
            if len(rows) > 2 and np.ptp(shifts[:, rows], axis=1).any():
                smooth[:, rows], failed[rows] = self._robust_fit(shifts[:, rows], rows, extinction[rows])
        good = np.flatnonzero(found & ~failed)
        residual = (shifts - smooth)[:, good]
        if scale**2 * np.sum(self._size(residual, good) ** 2) < _NEGLIGIBLE_INFORMATION:
            return CleanedShifts(np.where(failed, smooth, shifts), failed, None)
        return CleanedShifts(smooth, failed, float(np.sqrt(np.mean((_TRIPP @ residual) ** 2))))

    def _robust_fit(self, shifts: Floats, rows: Integers, extinction: Floats) -> tuple[Floats, Mask]:
        """The regression's shifts for these rows, which are in order of redshift, and which of them failed.

        A failed fit must stand out from a running median, which follows steps in redshift, and also from the
        regression, which follows the other properties.
        """
        if len(rows) > _WINDOW:
            median = median_filter(shifts, size=(1, _WINDOW), mode="mirror")
        else:
            median = np.median(shifts, axis=1, keepdims=True)
        z = self.z[rows]
        x = (z - z[0]) / max(z[-1] - z[0], 1e-9) * 2 - 1
        # A band that leaves the light-curve model's range of wavelength makes a step in redshift.
        jumps = np.argsort(-np.abs(_TRIPP @ np.diff(median)))[:3]
        steps = z > np.append(z[jumps], np.quantile(z, np.linspace(0.1, 0.9, 9)))[:, None]
        powers = np.polynomial.legendre.legvander(x, 6).T
        regressors = np.vstack([powers, steps, self.properties[:, rows], extinction])

        def outlying(expected: Floats) -> Mask:
            size = self._size(shifts - expected, rows)
            far = size > max(_NOTABLE, _OUTLYING * float(np.median(size)))
            # Noise need not be smaller where the scatter is, so a failure must stand out in magnitudes too.
            unscaled = size * self.distance_error[rows]
            far &= unscaled > _OUTLYING * np.median(unscaled)
            return far if far.sum() <= max(2, _RARE * len(rows)) else far & (size > _GROSS)

        def fit(used: Mask) -> Floats:
            return np.array([_stepwise(regressors, column, used) for column in shifts])

        suspect = outlying(median)
        # A field whose objects mostly stand out is shifted, and has not failed.
        for field in self.properties[_CONTINUOUS:, rows] > 0:
            suspect &= ~(field & (2 * np.sum(suspect & field) > max(field.sum(), _WINDOW)))
        smooth = fit(~suspect)
        failed = suspect & outlying(smooth)
        return smooth if np.array_equal(failed, suspect) else fit(~failed), failed

    def _size(self, residual: Floats, rows: Integers) -> Floats:
        """|ρ|: a change of (m, x1, c) in units of the scatter of the distance, of x1 and of c."""
        distance = _TRIPP @ residual / self.distance_error[rows]
        return np.asarray(
            np.linalg.norm([distance, residual[1] / _WIDTH_OF_X1, residual[2] / _WIDTH_OF_C], axis=0)
        )


def _stepwise(regressors: Floats, values: Floats, used: Mask) -> Floats:
    """Forward stepwise regression on the `used` objects, evaluated for all.

    The first two regressors, a constant and the redshift, are always taken. A regressor that is not needed would
    pass on some of the noise, so each further one must be significant.
    """
    fitted, left = np.zeros(len(values)), regressors.copy()
    original, count = np.sum(regressors[:, used] ** 2, axis=1), int(used.sum())
    for step in range(max(count // _OBJECTS_PER_REGRESSOR, 2)):
        residual, squares = (values - fitted)[used], np.sum(left[:, used] ** 2, axis=1)
        squares[squares <= 1e-10 * original] = np.inf
        products = left[:, used] @ residual
        gains = products**2 / squares
        best = step if step < 2 else int(np.argmax(gains))
        variance = (residual @ residual - gains[best]) / max(count - step - 1, 1)
        if step >= 2 and gains[best] <= _SIGNIFICANT**2 * variance + 1e-12:
            break
        fitted += products[best] / squares[best] * left[best]
        # Gram–Schmidt, so that each later gain is that of adding one regressor to those already taken.
        left -= np.outer(left[:, used] @ left[best, used] / squares[best], left[best])
    return fitted
