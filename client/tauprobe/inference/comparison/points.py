"""Draws that are prepared once, and whose densities are then evaluated for many selections."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.inference.likelihood.information import group_sums
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws

_CHUNK = 8192


class Mixture(NamedTuple):
    log: Floats
    """ln R."""
    gradient: Floats
    posterior: Floats
    """Each population's share of R."""


class Densities(NamedTuple):
    log: Floats
    """ln p(T, d), with shape (populations, n)."""
    gradient: Floats
    """With shape (populations, parameters, n)."""

    def take(self, rows: Integers) -> "Densities":
        return Densities(self.log.take(rows, axis=-1), self.gradient.take(rows, axis=-1))

    def mixed(self, offset: Floats) -> Mixture:
        """`offset` is the logarithm of each population's factor in R."""
        logs = self.log + offset
        if len(logs) == 1:
            return Mixture(logs[0], self.gradient[0], np.ones_like(logs))
        largest = logs.max(axis=0)
        posterior = np.exp(logs - largest)
        total = posterior.sum(axis=0)
        posterior /= total
        return Mixture(largest + np.log(total), np.einsum("tn,tpn->pn", posterior, self.gradient), posterior)

    def own_log(self, population: Integers) -> Floats:
        """Under each draw's own population."""
        return np.asarray(np.take_along_axis(self.log, population[None], axis=0)[0])

    def own_gradient(self, population: Integers) -> Floats:
        return np.asarray(np.take_along_axis(self.gradient, population[None, None], axis=0)[0])


@dataclass(frozen=True)
class Points:
    model: Model
    prepared: Columns
    population: Integers
    group: Integers
    block: Integers
    position: Floats
    """From 0 to 1 within its block and population. The draws below any position are a fair sample."""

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

    def densities(self, theta: Floats, populations: int | None = None) -> Densities:
        """Of the first so many populations, or of all."""
        count = populations or len(self.model.populations)
        log, gradient = np.empty((count, len(self))), np.empty((count, len(theta), len(self)))
        for start in range(0, len(self), _CHUNK):
            rows = slice(start, start + _CHUNK)
            objects = take(self.prepared, rows)
            for t in range(count):
                log[t, rows], gradient[t, :, rows] = self.model.log_density_and_score(t, objects, theta)
        return Densities(log, gradient)

    def centred(self, values: Floats, weight: Floats) -> Floats:
        """Each row less its weighted mean in the draw's group."""
        total = np.maximum(np.bincount(self.group, weight), np.finfo(float).tiny)
        if len(total) == 1:
            return np.asarray(values - values @ weight[:, None] / total)
        means = group_sums(values, weight, self.group, len(total)) / total
        return np.asarray(values - means.take(self.group, axis=1))

    @property
    def _labels(self) -> tuple[NDArray[Any], ...]:
        return self.population, self.group, self.block, self.position
