"""R(d; θ) = Σ_T p(T, d | θ) ε_T(d) at a fixed set of objects."""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, length, take
from tauprobe.models.model import TRUE_TYPE, Model


@dataclass(frozen=True)
class _Term:
    population: int
    rows: Integers | slice
    objects: Columns
    offset: Floats | float


@dataclass(frozen=True)
class Rates:
    """Whatever does not depend on θ, the optional columns and ε, is worked out once as an offset."""

    model: Model
    size: int
    terms: tuple[_Term, ...]

    @classmethod
    def mixed(cls, model: Model, objects: Columns, log_efficiency: Floats) -> "Rates":
        """Objects of unknown type. `log_efficiency` has a row for each population."""
        required = model.prepare({name: objects[name] for name in model.required})
        terms, whole = [], model.prepare(objects) if any(name in objects for name in model.optional) else None
        for t, offset in enumerate(log_efficiency):
            if np.all(np.isneginf(offset)):
                continue
            if whole is not None:
                features = model.log_density(t, whole, model.fiducial)
                offset = offset + features - model.log_density(t, required, model.fiducial)
            terms.append(_Term(t, slice(None), required, offset))
        return cls(model, length(objects), tuple(terms))

    @classmethod
    def typed(cls, model: Model, objects: Columns) -> "Rates":
        """Draws, each under its own population alone, up to a factor that θ does not change."""
        required = model.prepare({name: objects[name] for name in model.required})
        if len(model.populations) == 1:
            return cls(model, length(objects), (_Term(0, slice(None), required, 0.0),))
        members = [np.flatnonzero(objects[TRUE_TYPE] == t) for t in range(len(model.populations))]
        terms = [_Term(t, rows, take(required, rows), 0.0) for t, rows in enumerate(members) if len(rows)]
        return cls(model, length(objects), tuple(terms))

    def log(self, theta: Floats) -> Floats:
        return self.log_and_posterior(theta)[0]

    def log_and_posterior(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln R, and each population's share of R with shape (populations, n)."""
        return self._sum(
            [self.model.log_density(term.population, term.objects, theta) for term in self.terms]
        )

    def log_and_score(self, theta: Floats) -> tuple[Floats, Floats]:
        """ln R, and its gradient with shape (parameters, n)."""
        parts = [
            self.model.log_density_and_score(term.population, term.objects, theta) for term in self.terms
        ]
        log_rate, posterior = self._sum([log for log, _ in parts])
        if len(parts) == 1:
            return log_rate, parts[0][1]
        score = np.zeros((len(theta), self.size))
        for term, (_, part) in zip(self.terms, parts, strict=True):
            if isinstance(term.rows, slice):
                part *= posterior[term.population]
                score += part
            else:
                score[:, term.rows] = part
        return log_rate, score

    def _sum(self, densities: list[Floats]) -> tuple[Floats, Floats]:
        shape = (len(self.model.populations), self.size)
        if len(densities) == 1:
            posterior = np.zeros(shape)
            posterior[self.terms[0].population] = 1
            return densities[0] + self.terms[0].offset, posterior
        logs = np.full(shape, -np.inf)
        for term, density in zip(self.terms, densities, strict=True):
            logs[term.population, term.rows] = density + term.offset
        largest = logs.max(axis=0)
        share = np.exp(logs - largest)
        total = share.sum(axis=0)
        return largest + np.log(total), share / total
