"""Objects whose redshift errors are known: simulated ones, and those that were fitted at both kinds of redshift."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.errors import DataError
from tauprobe.inputs.column_names import IDENTIFIER
from tauprobe.inputs.matching import SURVEY, labels
from tauprobe.inputs.photoz.measured_law import KnownErrors
from tauprobe.inputs.simulated_types import is_ia
from tauprobe.inputs.source import TableSource
from tauprobe.models.survey.noise import ERRORS
from tauprobe.models.survey.photoz.rows import StatedRedshifts
from tauprobe.models.survey.photoz.section import Photoz
from tauprobe.models.survey.tables.salt_fits import read_salt_fits

_FITTED = "m", "x1", "c"


@dataclass(frozen=True)
class Fits:
    """A table's usable fits, and what it states of their redshifts."""

    source: TableSource
    values: Columns
    stated: StatedRedshifts

    @classmethod
    def of(cls, source: TableSource, section: Photoz, peculiar_velocity: float) -> Self:
        """`source` must be marked as simulated, so that a failed fit is passed over."""
        values = join([read_salt_fits(file) for file in source.by_file()])
        usable = np.all([np.isfinite(values[name]) for name in ("z", *_FITTED, *ERRORS)], axis=0)
        source, values = source.subset(usable), take(values, usable)
        return cls(source, values, StatedRedshifts.of(source, values["z"], section, peculiar_velocity))

    def column(self, name: str) -> Floats:
        """NaN where the table has no value."""
        with suppress(DataError):
            if self.source.has(name):
                values = self.source.numbers(name, allow_missing=True)
                return np.where(self.source.present(name), values, np.nan)
        return np.full(len(self.source), np.nan)

    def against(self, rows: Mask | Integers, z: Floats, values: Floats) -> KnownErrors:
        """The errors of these rows, whose right redshifts and (m, x1, c) are given."""
        own, noise = (np.array([self.values[name][rows] for name in names]) for names in (_FITTED, ERRORS))
        measured, degeneracy = self.values["z"][rows], self.stated.degeneracy(self.source)[:, rows]
        return KnownErrors(measured, measured - z, own - values, noise, self.stated.error[rows], degeneracy)


def from_simulation(fits: Fits) -> KnownErrors:
    """The photometric Ia against their SIM_ columns. SIM_mB and SIM_c are before host dust."""
    z = fits.column("SIM_ZCMB")
    rows = fits.stated.photometric & (z > 0) & is_ia(fits.source)
    extinction, ratio = np.nan_to_num(fits.column("SIM_AV")).clip(0), fits.column("SIM_RV")
    reddening = np.divide(extinction, ratio, out=np.zeros(len(z)), where=ratio > 0)
    true = np.array([fits.column(name) for name in ("SIM_mB", "SIM_x1", "SIM_c")])
    true += [extinction + reddening, 0 * reddening, reddening]
    return fits.against(rows, z[rows], true[:, rows])


def from_pairs(catalogue: Fits, calibration: Fits) -> KnownErrors:
    """The objects that have a photometric redshift in one table, and a spectroscopic one in the other."""
    for fits in catalogue, calibration:
        if not fits.source.has(IDENTIFIER):
            raise DataError(
                f"model.photoz.calibration is matched to the catalogue by identifier, but {fits.source.label} has no "
                'CID, SNID or id. Name the column under [data]: columns = { id = "..." }'
            )
    by_survey = all(SURVEY in labels(fits.source) for fits in (catalogue, calibration))
    ours, theirs = _rows_by_key(catalogue, by_survey), _rows_by_key(calibration, by_survey)
    pairs = np.array([(row, theirs[key]) for key, row in ours.items() if key in theirs], dtype=np.intp)
    one, other = pairs.reshape(-1, 2).T
    parts = []
    for photometric, rows, exact, others in (
        (catalogue, one, calibration, other),
        (calibration, other, catalogue, one),
    ):
        chosen = photometric.stated.photometric[rows] & ~exact.stated.photometric[others]
        right = take(exact.values, others[chosen])
        parts.append(
            photometric.against(rows[chosen], right["z"], np.array([right[name] for name in _FITTED]))
        )
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return KnownErrors(*(np.concatenate(pair, axis=-1) for pair in columns))


def _rows_by_key(fits: Fits, by_survey: bool) -> dict[str, int]:
    """The row of each identifier that occurs once."""
    keys = np.array(
        [name.strip().removesuffix(".0") for name in fits.source.text(IDENTIFIER).tolist()], dtype=str
    )
    named = keys != ""
    if by_survey:
        keys = np.char.add(np.char.add(keys, " "), labels(fits.source)[SURVEY])
    distinct, rows, counts = np.unique(keys, return_index=True, return_counts=True)
    once = (counts == 1) & named[rows]
    return dict(zip(distinct[once].tolist(), rows[once].tolist(), strict=True))
