"""The mixture density R(d; θ) = Σ_T p(T, d | θ) ε_T(d), at a fixed set of objects."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, length, take
from tauprobe.memo import Memo
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model

_CHUNK = 8192
"""How many objects are evaluated at a time, so that a density's temporaries stay in the processor's cache."""


@dataclass(frozen=True)
class _Term:
    population: int
    rows: Integers | slice
    objects: Columns
    offset: Floats | float


@dataclass(frozen=True)
class _Chunk:
    """Some consecutive objects, with a term for each population. The terms all cover every row, or partition them."""

    rows: slice
    terms: tuple[_Term, ...]

    def add(self, densities: list[Floats]) -> tuple[Floats, Floats | None]:
        """ln R, and each term's share of it where there are several."""
        if len(densities) == 1:
            return densities[0] + self.terms[0].offset, None
        if not isinstance(self.terms[0].rows, slice):
            log = np.empty(self.rows.stop - self.rows.start)
            for term, density in zip(self.terms, densities, strict=True):
                log[term.rows] = density
            return log, None
        logs = np.array([density + term.offset for term, density in zip(self.terms, densities, strict=True)])
        largest = logs.max(axis=0)
        share = np.exp(logs - largest)
        total = share.sum(axis=0)
        return largest + np.log(total), share / total

    def combine(self, derivatives: list[Floats | None], shares: Floats | None, out: Floats) -> None:
        """One derivative of ln R, from those of the terms. None stands for zero."""
        if all(one is derivatives[0] for one in derivatives):
            out[:] = 0 if derivatives[0] is None else derivatives[0]
        elif shares is None:
            for term, one in zip(self.terms, derivatives, strict=True):
                out[term.rows] = 0 if one is None else one
        else:
            first, *others = ((one, shares[k]) for k, one in enumerate(derivatives) if one is not None)
            np.multiply(*first, out=out)
            for one, share in others:
                out += one * share


class MixtureDensity:
    """`offset` holds the logarithms of the factors that θ does not change: ε, and the optional columns' density.

    The offset has a row for each population, and either one column or one for each object. With no offset the objects
    are draws of known type, each under its own population alone. Objects that are `prepared` have been through
    `protocols.prepared` already.
    """

    def __init__(self, model: Model, objects: Columns, offset: Floats | None, prepared: bool = False) -> None:
        self.model, self.offset, self.size = model, offset, length(objects)
        used = objects if prepared else (*model.required, *[TRUE_TYPE] * (offset is None))
        self.objects = {name: objects[name] for name in used}
        self._chunks = [self._chunk(rows, prepared) for rows in _slices(self.size)]
        self._log = Memo[Floats]()

    @classmethod
    def mixed(cls, model: Model, objects: Columns, log_efficiency: Floats) -> Self:
        """The density of objects whose type is not known."""
        if not any(name in objects for name in model.optional):
            return cls(model, objects, log_efficiency)
        offset = np.array(np.broadcast_to(log_efficiency, (len(model.populations), length(objects))))
        for rows in _slices(length(objects)):
            whole = protocols.prepared(model, take(objects, rows))
            required = protocols.prepared(model, {name: objects[name][rows] for name in model.required})
            for t in _possible(log_efficiency):
                offset[t, rows] += model.log_density(t, whole, model.fiducial)
                offset[t, rows] -= model.log_density(t, required, model.fiducial)
        return cls(model, objects, offset)

    @classmethod
    def typed(cls, model: Model, objects: Columns) -> Self:
        """The density of draws, each under its own population alone, up to a factor that θ does not change."""
        return cls(model, objects, None)

    def shifted(self, shift: Mapping[str, Floats]) -> Self:
        """The density with `shift` added to these columns. A survey's detection reads copies, which are not moved."""

        def moved(rows: slice, term: _Term) -> _Term:
            columns = {name: term.objects[name] + values[rows][term.rows] for name, values in shift.items()}
            return replace(term, objects={**term.objects, **columns})

        other = copy.copy(self)
        other._log = Memo()
        other._chunks = [
            _Chunk(one.rows, tuple(moved(one.rows, t) for t in one.terms)) for one in self._chunks
        ]
        return other

    def log(self, theta: Floats) -> Floats:
        """ln R, read-only."""
        return self._log.get(theta, lambda: self._evaluate(theta))

    def log_and_posterior(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln R, and each population's share of R with shape (populations, n)."""
        log, posterior = np.empty(self.size), np.zeros((len(self.model.populations), self.size))
        for chunk in self._chunks:
            log[chunk.rows], shares = chunk.add(self._densities(chunk, theta))
            for k, term in enumerate(chunk.terms):
                posterior[term.population, chunk.rows][term.rows] = 1 if shares is None else shares[k]
        return log, posterior

    def log_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln R, and its gradient with shape (parameters, n)."""
        log, gradient = np.empty(self.size), np.empty((len(theta), self.size))
        for rows, *chunk in self.by_chunk(theta):
            log[rows], gradient[:, rows] = chunk
        return log, gradient

    def by_chunk(self, theta: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """The rows, ln R and gradient of a few objects at a time, for sums that need not hold the whole gradient."""
        whole, score = np.empty(self.size), protocols.scorer(self.model)
        for chunk in self._chunks:
            parts = [score(term.population, term.objects, theta) for term in chunk.terms]
            log, shares = chunk.add([log for log, _ in parts])
            gradient = np.empty((len(theta), len(log)))
            for row, *own in zip(gradient, *(rows for _, rows in parts), strict=True):
                chunk.combine(own, shares, row)
            whole[chunk.rows] = log
            yield chunk.rows, log, gradient
        whole.flags.writeable = False
        self._log.get(theta, lambda: whole)

    def _evaluate(self, theta: Floats) -> Floats:
        log = np.empty(self.size)
        for chunk in self._chunks:
            log[chunk.rows] = chunk.add(self._densities(chunk, theta))[0]
        log.flags.writeable = False
        return log

    def _densities(self, chunk: _Chunk, theta: Floats) -> list[Floats]:
        return [self.model.log_density(term.population, term.objects, theta) for term in chunk.terms]

    def _chunk(self, rows: slice, prepared: bool) -> _Chunk:
        model, everyone = self.model, slice(None)
        objects: Columns = {name: one[rows] for name, one in self.objects.items() if name != TRUE_TYPE}
        objects = objects if prepared else protocols.prepared(model, objects)
        if self.offset is not None:
            offset = self.offset[:, rows if self.offset.shape[1] > 1 else 0]
            return _Chunk(rows, tuple(_Term(t, everyone, objects, offset[t]) for t in _possible(self.offset)))
        types = self.objects[TRUE_TYPE][rows]
        members = {t: own for t in range(len(model.populations)) if len(own := np.flatnonzero(types == t))}
        if len(members) == 1:
            return _Chunk(rows, (_Term(int(types[0]), everyone, objects, 0.0),))
        return _Chunk(rows, tuple(_Term(t, own, take(objects, own), 0.0) for t, own in members.items()))


def _slices(size: int) -> list[slice]:
    return [slice(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK)]


def _possible(log_factor: Floats) -> list[int]:
    """The populations that some object could belong to."""
    return [t for t, row in enumerate(log_factor) if not np.isneginf(row[0]) or not np.isneginf(row).all()]
