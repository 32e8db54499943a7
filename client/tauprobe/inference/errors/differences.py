"""The scatter of the difference between two fits that share objects and draws.

To first order, a fit's error is a sum of independent terms: one for each object of the catalogue, and one for each
independent draw or block of draws. An object's term is its influence function,

    ψ_i = H⁻¹ [∇ ln R(d_i) − ∇ ln S̄_g(i)],

and a draw's is in `likelihood/corrected.py`. The variance of the difference between fits A and B is then

    Σ_i (ψ_i^A − ψ_i^B)²,

where ψ is 0 for a fit that lacks the object or draw. This is the sandwich estimator for stacked estimating equations.
It assumes neither that one sample holds the other, nor that either fit is efficient.

Stefanski and Boos (2002), The American Statistician 56, 29.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.catalogue import Data
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.marginal import MarginalFit
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.problem import Problem
from tauprobe.inference.shared_draws import block_shares
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Sample, block_deviations


@dataclass(frozen=True)
class Terms:
    """How far each of some independent sources moves each parameter. `values` has the shape (parameters, sources)."""

    labels: NDArray[Any]
    """Equal labels in two fits are the same source."""
    values: Floats

    def variance_against(self, other: Self, rows: list[int], other_rows: list[int]) -> Floats:
        """Of the differences between these `rows` and the `other_rows` of the `other` fit."""
        if self.labels.dtype.kind != other.labels.dtype.kind:
            return np.asarray(np.sum(self.values[rows] ** 2, 1) + np.sum(other.values[other_rows] ** 2, 1))
        source = np.unique(
            np.concatenate([_numbered(self.labels), _numbered(other.labels)]), return_inverse=True
        )[1]
        signed = np.hstack([self.values[rows], -other.values[other_rows]])
        return np.array([np.sum(np.bincount(source, row) ** 2) for row in signed])


@dataclass(frozen=True)
class Influences:
    """All the terms of one fit's error."""

    names: tuple[str, ...]
    objects: Terms
    identifiers: NDArray[np.str_] | None
    draws: Terms
    systematics: Terms

    @classmethod
    def of(
        cls,
        data: Data,
        problem: Problem,
        sample: Sample,
        fit: Fit,
        marginal: MarginalFit | None,
        drawn: str | None,
    ) -> Self:
        """`sample` holds all the draws: those of `SharedDraws`, under the name `drawn`, or else a table's rows."""
        model, objects, covariance = problem.model, data.catalogue.objects, np.nan_to_num(fit.covariance)
        selected = problem.by_group(sample.selected)
        draws = Normaliser.of(problem, fit.efficiency, selected, sample.centre, fit.anchor)
        of_draws = replace(fit.likelihood, normaliser=draws).influence(fit.theta, covariance)
        if drawn is None:
            by_draw = Terms(_by_value(model, selected.objects), of_draws)
        else:
            deviations = block_deviations(of_draws, selected.block, block_shares(sample))
            by_draw = Terms(np.char.add(drawn, np.arange(deviations.shape[1]).astype(str)), deviations)

        expected = draws.log_and_gradient(fit.theta)[1][protocols.groups(model, objects)]
        scores = MixtureDensity.mixed(model, objects, fit.efficiency.log(objects)).log_and_gradient(
            fit.theta
        )[1]
        by_object = covariance @ (scores - expected.T) * np.sqrt(data.catalogue.weight)

        by_nuisance = Terms(np.empty(0, dtype=str), np.zeros((len(fit.theta), 0)))
        if marginal is not None and data.systematics is not None:
            # A systematic that is really off by one standard deviation moves the fit by their covariance.
            between = marginal.covariances.whole[: len(fit.theta), len(fit.theta) :]
            by_nuisance = Terms(np.array([one.name for one in data.systematics.nuisances]), between)
        return cls(
            model.names, Terms(_by_value(model, objects), by_object), data.identifiers, by_draw, by_nuisance
        )

    def difference_errors(self, other: Self) -> dict[str, float]:
        """The standard deviation of the difference in each parameter that both fits have."""
        names = [name for name in self.names if name in other.names]
        rows = [[one.names.index(name) for name in names] for one in (self, other)]
        ours, theirs = self.objects, other.objects
        if all(
            one is not None and len(set(one)) == len(one) for one in (self.identifiers, other.identifiers)
        ):
            # Identifiers also match the objects of a catalogue whose light curves were fitted again.
            ours, theirs = (Terms(np.asarray(one.identifiers), one.objects.values) for one in (self, other))
        pairs = (ours, theirs), (self.draws, other.draws), (self.systematics, other.systematics)
        variance = sum(first.variance_against(second, *rows) for first, second in pairs)
        return dict(zip(names, np.sqrt(variance).tolist(), strict=True))


def _by_value(model: Model, objects: Columns) -> NDArray[np.uint64]:
    """A hash of each object's values. m is left out if there are others, since a simulation's may be shifted."""
    roles = protocols.column_roles(model)
    names = [name for name in (*roles.predicted, *roles.covariates) if name in objects]
    names = [name for name in names if name != "m" and objects[name].dtype.kind in "fiu"] or names
    label = np.zeros(len(objects[names[0]]), np.uint64)
    for name in names:
        label = (label ^ objects[name].astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        label ^= label >> np.uint64(29)
    return label


def _numbered(labels: NDArray[Any]) -> NDArray[Any]:
    """Hashes that repeat within one fit are different objects with the same rounded values, so they are numbered."""
    if labels.dtype.kind != "u":
        return labels
    order = np.argsort(labels, kind="stable")
    repeat = np.empty(len(labels), np.uint64)
    repeat[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return np.asarray(labels + repeat)
