"""Draws that are prepared once, and whose densities are then evaluated for many selections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws


@dataclass(frozen=True)
class Points:
    model: Model
    prepared: Columns
    population: Integers
    group: Integers
    block: Integers
    position: Floats
    """Each draw's place, from 0 to 1, in the Sobol sequence of its block and population.

    The draws below any position are a shorter Sobol sequence, and as evenly spread. A resampled subsample is not.
    """

    @classmethod
    def of(cls, model: Model, draws: Draws) -> "Points":
        population = draws.objects[TRUE_TYPE].astype(np.intp)
        sequence = draws.block * len(model.populations) + population
        position = np.empty(len(draws))
        for rows in np.split(np.argsort(sequence, kind="stable"), np.cumsum(np.bincount(sequence))):
            position[rows] = (np.arange(len(rows)) + 0.5) / max(len(rows), 1)
        prepared = protocols.prepared(model, {name: draws.objects[name] for name in model.required})
        return cls(model, prepared, population, protocols.groups(model, draws.objects), draws.block, position)

    def __len__(self) -> int:
        return len(self.population)

    def take(self, rows: Integers | Mask) -> "Points":
        labels = (column[rows] for column in self._labels)
        return Points(self.model, take(self.prepared, rows), *labels)

    def joined(self, other: "Points") -> "Points":
        labels = (np.concatenate(pair) for pair in zip(self._labels, other._labels, strict=True))
        return Points(self.model, join([self.prepared, other.prepared]), *labels)

    def density(self, offset: Floats | None) -> MixtureDensity:
        """The mixture with this `offset`, or with none the density of each draw's own population."""
        return MixtureDensity(
            self.model, {**self.prepared, TRUE_TYPE: self.population}, offset, prepared=True
        )

    @property
    def _labels(self) -> tuple[NDArray[Any], ...]:
        return self.population, self.group, self.block, self.position
