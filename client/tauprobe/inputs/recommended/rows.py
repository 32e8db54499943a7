"""A table of light-curve fits before there is a study for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, join, take
from tauprobe.config.loading import load
from tauprobe.errors import DataError
from tauprobe.inputs.source import TableSource
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.tables.salt_fits import read_salt_fits
from tauprobe.row_filter import matching

_FITTED = "z", "m", "x1", "c", "m_err", "x1_err", "c_err"


@dataclass(frozen=True)
class Rows:
    """`fits` is NaN where a value is missing or impossible."""

    source: TableSource
    fits: Columns

    @classmethod
    def read(cls, files: Sequence[Path], key: str) -> Self:
        loaded = load({"model": {"kind": "survey"}, "data": {"file": list(files)}})
        source = TableSource(loaded, key, list(files), {}, simulated=True)
        if not len(source):
            raise DataError(f"{source.table.source} has no rows")
        fits = dict(join([read_salt_fits(file) for file in source.by_file()]))
        for name in "x1", "c":
            fits[name] = np.where(source.present(name), fits[name], np.nan)
        return cls(source, fits)

    def __len__(self) -> int:
        return len(self.source)

    def take(self, rows: Mask) -> Self:
        return type(self)(self.source.subset(rows), take(self.fits, rows))

    def passing(self, tests: dict[str, Any]) -> Self:
        return self.take(matching(self.source, tests))

    def column(self, name: str) -> Floats:
        """NaN where the table has no number."""
        if name in self.fits:
            return self.fits[name]
        try:
            return (
                self.source.numbers(name, allow_missing=True)
                if self.source.has(name)
                else np.full(len(self), np.nan)
            )
        except DataError:
            return np.full(len(self), np.nan)

    @property
    def incomplete(self) -> list[str]:
        """The fitted columns in which some row has no usable value."""
        return [name for name in self.fits if np.isnan(self.fits[name]).any() and name in _FITTED]

    @property
    def complete(self) -> Mask:
        return np.asarray(np.all([np.isfinite(values) for values in self.fits.values()], axis=0))

    @property
    def absolute(self) -> Floats:
        """m less the distance modulus of Ωm = 0.3."""
        return self.fits["m"] - Distances(70.0, 0.3, -1.0, 0.0).at(self.fits["z"])
