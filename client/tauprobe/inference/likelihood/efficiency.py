"""ε_T(d), the chance that an object of population T with data d passes the classifiers.

Only ratios between populations matter in R. Where they must be measured, they come from the accepted
draws: among those, P(T | d) ∝ p(T, d) ε_T(d), so ln ε_T is a multinomial regression of the known type on
splines in d, with ln p(T, d) as an offset. A sharp cut that all populations share cancels in it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Protocol, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from tauprobe.arrays import Columns, Floats, Integers, Mask, length
from tauprobe.inference.catalogue import KNOWN_TYPE, Catalogue
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws

_INTERVALS = 8
# Prior standard deviations, in ln ε: of the second difference from knot to knot, and of each coefficient.
_CURVATURE, _SIZE = 0.5, 10.0


class Treatment(StrEnum):
    """Whether ε is the same for all populations at the same data, is given by the study, or must be measured."""

    CANCELS = "cancels"
    DECLARED = "declared"
    MEASURED = "measured"


def choose_treatment(
    model: Model, observed: tuple[str, ...], seen: tuple[str, ...], may_declare: bool = True
) -> Treatment:
    """How ε enters R, given the catalogue's columns and those that the classifiers see."""
    if len(model.populations) == 1:
        return Treatment.CANCELS
    if may_declare and protocols.declared_efficiencies(model) is not None:
        return Treatment.DECLARED
    return Treatment.CANCELS if set(seen) <= set(observed) else Treatment.MEASURED


@dataclass(frozen=True)
class Splines:
    """A constant plus a cubic spline in each column, which is flat beyond its range."""

    ranges: dict[str, tuple[float, float]]

    @classmethod
    def around(cls, catalogue: Catalogue, columns: tuple[str, ...]) -> "Splines":
        # Knots that follow the data, not the draws, are the same in every run.
        ranges = {}
        for name in columns:
            mean = np.average(catalogue.objects[name], weights=catalogue.weight)
            sd = np.sqrt(np.average((catalogue.objects[name] - mean) ** 2, weights=catalogue.weight))
            if sd > 1e-9 * abs(mean):
                ranges[name] = (float(mean - 3.5 * sd), float(mean + 3.5 * sd))
        return cls(ranges)

    def basis(self, objects: Columns) -> Floats:
        """The value of each basis function at each object, with shape (n, coefficients)."""
        size = length(objects)
        rows = np.zeros((1 + len(self.ranges) * (_INTERVALS + 3), size))
        rows[0] = 1
        for index, value in self._terms(objects):
            rows.put(index * size + np.arange(size), value)
        return rows.T

    def values(self, coefficients: Floats, objects: Columns) -> Floats:
        """`coefficients @ basis.T`, without that large array."""
        total = np.repeat(coefficients[:, :1], length(objects), axis=1)
        for index, value in self._terms(objects):
            total += coefficients.take(index, axis=1) * value
        return total

    def _terms(self, objects: Columns) -> Iterator[tuple[Integers, Floats]]:
        """For each column, the places and values of the four uniform B-splines that are not zero at an object."""
        for k, (name, (low, high)) in enumerate(self.ranges.items()):
            position = np.clip((objects[name] - low) / (high - low), 0, 1) * _INTERVALS
            cell = np.minimum(position.astype(np.intp), _INTERVALS - 1)
            t, first = position - cell, cell + (1 + k * (_INTERVALS + 3))
            u = 1 - t
            yield first, u * u * u / 6
            yield first + 1, t * t * (t / 2 - 1) + 2 / 3
            yield first + 2, u * u * (u / 2 - 1) + 2 / 3
            yield first + 3, t * t * t / 6

    def penalty(self) -> Floats:
        """The precision matrix of the coefficients' Gaussian prior, which keeps the splines smooth."""
        second = np.diff(np.eye(_INTERVALS + 3), 2, axis=0) / _CURVATURE
        matrix = block_diag([[0.0]], *[second.T @ second] * len(self.ranges))
        return np.asarray(matrix + np.eye(len(matrix)) / _SIZE**2)


@dataclass(frozen=True)
class Regression:
    """How the types of some draws have moved the coefficients of a regression, and where those act."""

    covariance: Floats
    basis: Callable[[Columns], Floats]
    """Objects ↦ the derivative of each one's log factor by a population's coefficients."""
    regressors: Floats
    """Of the draws."""
    residual: Floats
    """Each draw's weight × (its type less the chance of that type), with a row for each population."""

    @classmethod
    def of(
        cls,
        covariance: Floats,
        basis: Callable[[Columns], Floats],
        regressors: Floats,
        logits: Floats,
        draws: Draws,
    ) -> Self:
        truth = draws.objects[TRUE_TYPE] == np.arange(len(logits))[:, None]
        return cls(covariance, basis, regressors, (truth - softmax(logits, axis=0)) * draws.weight)

    def influence(self, slope: Floats) -> Floats:
        """Each draw's change of a function, given that function's gradient by the coefficients."""
        response = (self.covariance @ slope.ravel()).reshape(len(self.residual), -1)
        return np.asarray(np.sum((response @ self.regressors.T) * self.residual, axis=0))


class ScoreTerm(Protocol):
    """A calibration of the scores, from `inference/scores/`."""

    def applies(self, objects: Columns) -> Mask:
        """Which objects have a score that counts."""

    def log(self, objects: Columns) -> Floats:
        """ln p(score | T, d) up to a term that all populations share; 0 where it does not apply."""

    def regression(self, draws: Draws) -> Regression | None:
        """None if the draws' types played no part in it."""


@dataclass(frozen=True)
class Efficiency:
    """ln ε_T(d) up to a term that all populations share: `level`, plus splines where it is measured.

    For objects that have them, `log` also counts the calibrated score and the known type. Like ε, those are factors
    of each population's term in R that θ does not change.

    `covariance` is the inverse curvature of the regression, with weights in the units of the draws.
    """

    level: Floats
    exempt: Callable[[Columns], Mask] | None = None
    splines: Splines | None = None
    coefficients: Floats | None = None
    covariance: Floats | None = None
    score: ScoreTerm | None = None

    @classmethod
    def constant(cls, efficiencies: Floats) -> "Efficiency":
        with np.errstate(divide="ignore"):
            return cls(np.log(efficiencies))

    def log(self, objects: Columns) -> Floats:
        log = self.level[:, None]
        if self.coefficients is not None and self.splines is not None:
            log = log + self.splines.values(self.coefficients, objects)
        if self.exempt is not None and (exempt := self.exempt(objects)).any():
            log = np.where(exempt, 0, log)
        if self.score is not None and SCORE in objects:
            log = log + self.score.log(objects)
        if KNOWN_TYPE in objects:
            known = objects[KNOWN_TYPE]
            log = np.where(known < 0, log, np.where(known == np.arange(len(log))[:, None], 0, -np.inf))
        return log

    def regressions(
        self, model: Model, columns: tuple[str, ...], draws: Draws, centre: Floats
    ) -> list[Regression]:
        """Those that gave ε and the calibration, if they were fitted to these `columns` of these `draws`."""
        scored = self.score.regression(draws) if self.score is not None and SCORE in draws.objects else None
        if self.covariance is None:
            return []
        used = {name: draws.objects[name] for name in columns}
        logits, regressors = log_densities(model, used, centre) + self.log(used), self._regressors(used)

        def basis(objects: Columns) -> Floats:
            # The calibration has these regressors too, so it undoes a change in ε wherever it applies.
            values = regressors if objects is draws.objects and scored is None else self._regressors(objects)
            if scored is not None and self.score is not None:
                values[self.score.applies(objects)] = 0
            return values

        return [Regression.of(self.covariance, basis, regressors, logits, draws), *filter(None, [scored])]

    def _regressors(self, objects: Columns) -> Floats:
        """They are zero for an object that the classifiers never see."""
        assert self.splines is not None
        assert self.exempt is not None
        basis = self.splines.basis(objects)
        basis[self.exempt(objects)] = 0
        return basis


def log_densities(model: Model, objects: Columns, theta: Floats) -> Floats:
    """ln p(T, d | θ), with a row for each population."""
    prepared = protocols.prepared(model, objects)
    return np.array([model.log_density(t, prepared, theta) for t in range(len(model.populations))])


def measure(model: Model, splines: Splines, draws: Draws, centre: Floats, unit: float) -> Efficiency:
    """Fit the ratios to the selected `draws`, in which a weight of `unit` counts as one object.

    A population with no accepted draws gets ε = 0.
    """
    populations, draws = len(model.populations), draws.take(~protocols.exempt(model, draws.objects))
    accepted = np.bincount(draws.objects[TRUE_TYPE], draws.weight, populations) > 0
    level = Efficiency.constant(accepted.astype(float)).level
    if accepted.sum() < 2:
        return Efficiency(level, partial(protocols.exempt, model))
    draws = draws.take(accepted[draws.objects[TRUE_TYPE]])
    offset, basis = log_densities(model, draws.objects, centre) + level[:, None], splines.basis(draws.objects)
    found = regress(offset, basis, splines.penalty(), np.flatnonzero(accepted)[1:], draws, unit)
    return Efficiency(level, partial(protocols.exempt, model), splines, *found)


def regress(
    offset: Floats, basis: Floats, penalty: Floats, fitted: Integers, draws: Draws, unit: float
) -> tuple[Floats, Floats]:
    """A penalized multinomial regression of the draws' types: its coefficients, and their covariance.

    `offset` has a row for each population. Only the `fitted` populations have coefficients other than zero.
    """
    populations, count = len(offset), draws.weight / unit
    truth = draws.objects[TRUE_TYPE] == fitted[:, None]
    penalty = np.kron(np.eye(len(fitted)), penalty).astype(float)

    def log_posterior(beta: Floats) -> Floats:
        logits = offset.copy()
        logits[fitted] += beta.reshape(len(fitted), -1) @ basis.T
        return np.asarray(log_softmax(logits, axis=0))

    def cost(beta: Floats) -> tuple[float, Floats]:
        logs = log_posterior(beta)
        own = logs[draws.objects[TRUE_TYPE], np.arange(len(draws))]
        slope = ((truth - np.exp(logs[fitted])) * count) @ basis
        return float(0.5 * beta @ penalty @ beta - count @ own), penalty @ beta - slope.ravel()

    def curvature(beta: Floats) -> Floats:
        p = np.exp(log_posterior(beta)[fitted])
        pairs = range(len(fitted))
        blocks = [[(basis.T * (count * p[a] * ((a == b) - p[b]))) @ basis for b in pairs] for a in pairs]
        return np.asarray(np.block(blocks) + penalty)

    start = np.zeros(len(penalty))
    beta = minimize(cost, start, jac=True, hess=curvature, method="trust-exact", options={"gtol": 1e-6}).x
    coefficients = np.zeros((populations, basis.shape[1]))
    coefficients[fitted] = beta.reshape(len(fitted), -1)
    covariance = np.zeros((coefficients.size, coefficients.size))
    index = np.arange(coefficients.size).reshape(coefficients.shape)[fitted].ravel()
    covariance[np.ix_(index, index)] = np.linalg.inv(curvature(beta)) / unit
    return coefficients, covariance
