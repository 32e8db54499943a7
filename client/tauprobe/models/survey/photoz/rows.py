"""Which rows of a table have a photometric redshift, and what the table states about its error."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.errors import DataError
from tauprobe.models.protocols import Source
from tauprobe.models.survey.cosmology import PER_E_FOLD, SPEED_OF_LIGHT
from tauprobe.models.survey.noise import covariance
from tauprobe.models.survey.photoz.columns import DEGENERACY, IN_ERRORS, SCATTER, from_law
from tauprobe.models.survey.photoz.section import Photoz
from tauprobe.row_filter import matching

_SPECTROSCOPIC_ERROR = 0.002
"""The largest error of a spectroscopic redshift, beyond its peculiar velocity."""
_USUAL_VELOCITY = 400.0
"""In km/s. SNANA's redshift errors include about this much peculiar velocity, or less."""
_NOTABLE_DISTANCE_ERROR, _NOTABLE_SHARE, _HUGE_DISTANCE_ERROR = 0.05, 0.01, 0.5
_SAME_REDSHIFT = 0.005
"""In units of 1 + z: more than any change of frame."""
_MOST_REMOVED = 0.75
"""The largest share of a stated covariance, along the degeneracy, that is put down to the redshift."""


@dataclass(frozen=True)
class StatedRedshifts:
    photometric: Mask
    joint: Mask
    """Whether the redshift was fitted with the light curve."""
    error: Floats
    """NaN where a row states none."""

    @classmethod
    def of(cls, source: Source, z: Floats, section: Photoz, peculiar_velocity: float) -> Self:
        """A row is photometric if SNANA fitted its redshift with no spectroscopic prior, or if its error is large."""
        error, fitted = _positive(source, "z_err"), _positive(source, "OPT_PHOTOZ") > 0
        # Before OPT_PHOTOZ was written, a fitted redshift was repeated in zPHOT, with an error of its own.
        old = np.abs(_positive(source, "zPHOT") - z) < _SAME_REDSHIFT * (1 + z)
        old &= np.isnan(_numbers(source, "OPT_PHOTOZ")) & _is_large(_positive(source, "zPHOTERR"), z, 0)
        old &= ~(error <= _SPECTROSCOPIC_ERROR)
        error = np.where(old, _positive(source, "zPHOTERR"), error)
        prior = _positive(source, "zPRIORERR")
        fitted = (fitted | old) & (np.isnan(prior) | _is_large(prior, z, 0))
        photometric = fitted | _is_large(error, z, peculiar_velocity)
        if section.where:
            photometric = matching(source, section.where, None if source.simulated else "model.photoz.where")
        joint = fitted | (np.nan_to_num(_numbers(source, "cov_c_z")) != 0)
        return cls(
            photometric, photometric & (joint if section.joint_fit is None else section.joint_fit), error
        )

    def in_distance(self, z: Floats, peculiar_velocity: float) -> Floats:
        """Each stated error in magnitudes, less what a peculiar velocity explains."""
        return np.asarray(
            _excess(self.error, z, peculiar_velocity) * PER_E_FOLD * (1 + z) / (z * (1 + z / 2))
        )

    def notable(self, z: Floats, peculiar_velocity: float) -> Mask:
        """The rows whose redshifts cannot be taken as exact; or none, if they are too few to matter."""
        in_distance = self.in_distance(z, peculiar_velocity)
        large = (in_distance > _NOTABLE_DISTANCE_ERROR) | self.joint
        return large & bool(
            large.sum() > _NOTABLE_SHARE * len(z) or np.any(in_distance > _HUGE_DISTANCE_ERROR)
        )

    def degeneracy(self, source: Source) -> Floats:
        """d from the stated covariances with the redshift, with shape (3, n). NaN where a row lacks them."""
        of_m = _numbers(source, "cov_m_z")
        from_x0 = -PER_E_FOLD / 2 * _numbers(source, "cov_x0_z") / _positive(source, "x0")
        rows = (
            np.where(np.isnan(of_m), from_x0, of_m),
            _numbers(source, "cov_x1_z"),
            _numbers(source, "cov_c_z"),
        )
        return np.asarray(np.array(rows) / self.error**2)


def read_columns(section: Photoz, source: Source, objects: Columns, peculiar_velocity: float) -> Columns:
    """The columns of the redshifts' errors, for `objects` whose covariances are positive definite."""
    stated = StatedRedshifts.of(source, objects["z"], section, peculiar_velocity)
    columns, rows = dict(from_law(section, objects["z"], stated.photometric)), stated.photometric
    if section.stated in ("errors", "covariances"):
        columns[SCATTER] = _own(source, rows, stated.error, columns[SCATTER], "an error of the redshift")
    if section.stated == "covariances":
        for name, values in zip(DEGENERACY, stated.degeneracy(source), strict=True):
            columns[name] = _own(source, rows, values, columns[name], "covariances with the redshift")
    if (joint := stated.joint).any():
        d = np.array([columns[name][joint] for name in DEGENERACY]).T
        precision = np.sum(d * np.linalg.solve(covariance(objects).T[joint], d[..., None])[..., 0], axis=1)
        variance = np.nan_to_num(stated.error[joint]) ** 2
        columns[IN_ERRORS][joint] = np.minimum(variance, _MOST_REMOVED / np.maximum(precision, 1e-12))
    return columns


def _own(source: Source, rows: Mask, stated: Floats, law: Floats, what: str) -> Floats:
    """The stated values of these rows, and the law's for any that lack one."""
    known = rows & np.isfinite(stated)
    if known.sum() < 0.5 * rows.sum():
        raise DataError(
            f"model.photoz.stated needs {what}, which {np.sum(rows & ~known):,} of the {rows.sum():,} photometric "
            f'rows of {source.label} lack. Name the columns in `columns`, or set model.photoz.stated = "nothing"'
        )
    return np.where(known, stated, law)


def _numbers(source: Source, name: str) -> Floats:
    if not source.has(name):
        return np.full(len(source), np.nan)
    return np.where(source.present(name), source.numbers(name, allow_missing=True), np.nan)


def _positive(source: Source, name: str) -> Floats:
    values = _numbers(source, name)
    return np.where(values > 0, values, np.nan)


def _excess(error: Floats, z: Floats, peculiar_velocity: float) -> Floats:
    allowed = max(peculiar_velocity, _USUAL_VELOCITY) / SPEED_OF_LIGHT * (1 + z)
    return np.asarray(np.sqrt(np.fmax(error**2 - allowed**2, 0)))


def _is_large(error: Floats, z: Floats, peculiar_velocity: float) -> Mask:
    return _excess(error, z, peculiar_velocity) > _SPECTROSCOPIC_ERROR
