"""The scatter of the difference between two fits that share objects and draws.

To first order, a fit's error is a sum of independent terms: one for each object of the catalogue, and one for each
independent draw or block of draws. An object's term is its influence function,

    ψ_i = H⁻¹ [∇ ln R(d_i) − ∇ ln S̄_g(i)],

and a draw's is in `likelihood/corrected.py`. With systematics, H and ∇ include their nuisance parameters.
The variance of the difference between fits A and B is then

    Σ_i (ψ_i^A − ψ_i^B)²,

where ψ is 0 for a fit that lacks the object or draw. This is the sandwich estimator for stacked estimating equations.
It assumes neither that one sample holds the other, nor that either fit is efficient.

Stefanski and Boos (2002), The American Statistician 56, 29.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.catalogue import Data
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.marginal import MarginalFit
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.problem import Problem
from tauprobe.inference.shared_draws import block_shares
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Sample, block_deviations

Labels = NDArray[np.uint64]


@dataclass(frozen=True)
class Terms:
    """How far each of some independent sources moves each parameter. `values` has the shape (parameters, sources)."""

    labels: Labels
    """Equal labels in two fits are the same source."""
    values: Floats

    def variance_against(self, other: Self, rows: list[int], other_rows: list[int]) -> Floats:
        """Of the differences between these `rows` and the `other_rows` of the `other` fit."""
        source = np.unique(np.append(_numbered(self.labels), _numbered(other.labels)), return_inverse=True)[1]
        signed = np.hstack([self.values[rows], -other.values[other_rows]])
        return np.array([np.sum(np.bincount(source, row) ** 2) for row in signed])


@dataclass(frozen=True)
class Influences:
    """All the terms of one fit's error."""

    model: Model
    data: Data
    objects: Floats
    """The objects' terms, which are labelled once it is known what identifies them in both fits."""
    draws: Terms
    priors: Terms
    """The mean of a prior, or of a systematic's nuisance parameter, counts as one more measurement."""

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
        model, objects, size = problem.model, data.catalogue.objects, len(fit.theta)
        likelihood, x = fit.likelihood, fit.theta
        if marginal is not None:
            likelihood, x = marginal.likelihood, np.append(marginal.theta, marginal.nu)
        selected = problem.by_group(sample.selected)
        likelihood = replace(
            likelihood,
            density=MixtureDensity.mixed(model, objects, fit.efficiency.log(objects)),
            normaliser=Normaliser.of(problem, fit.efficiency, selected, sample.centre, fit.anchor),
        )
        inverse = (
            _expected_covariance(likelihood, fit) if marginal is None else marginal.covariances.whole[:size]
        )
        of_draws = likelihood.influence(x, inverse)
        if drawn is None:
            by_draw = Terms(_by_value(model, selected.objects), of_draws)
        else:
            deviations = block_deviations(of_draws, selected.block, block_shares(sample))
            by_draw = Terms(_hashed((drawn, k) for k in range(deviations.shape[1])), deviations)
        by_object = likelihood.object_scores(x, inverse, protocols.groups(model, objects))

        labels = [(one.name, one.prior) for one in model.parameters]
        labels += [(one.name, None) for one in data.systematics.nuisances] if data.systematics else []
        precision = np.append(likelihood.priors.inverse_variance, np.ones(len(x) - size))
        priors = Terms(_hashed(labels), inverse * np.sqrt(precision))
        return cls(model, data, by_object * np.sqrt(data.catalogue.weight), by_draw, priors)

    def difference_errors(self, other: Self) -> dict[str, float]:
        """The standard deviation of the difference in each parameter that both fits have."""
        names = [name for name in self.model.names if name in other.model.names]
        rows = [[one.model.names.index(name) for name in names] for one in (self, other)]
        objects = Terms(self._labels(other), self.objects), Terms(other._labels(self), other.objects)
        pairs = objects, (self.draws, other.draws), (self.priors, other.priors)
        variance = sum(first.variance_against(second, *rows) for first, second in pairs)
        return dict(zip(names, np.sqrt(variance).tolist(), strict=True))

    def objects_not_in(self, other: Self) -> int:
        return int(np.isin(_numbered(self._labels(other)), _numbered(other._labels(self)), invert=True).sum())

    def _labels(self, other: Self) -> Labels:
        """Identifiers, if both fits have them, also match the objects of a catalogue that was fitted again."""
        data, objects = self.data, self.data.catalogue.objects
        if data.identifiers is None or other.data.identifiers is None:
            return _by_value(self.model, objects)
        # Two surveys may number their objects alike, and may also share a supernova.
        by_survey = "IDSURVEY" in data.labels and "IDSURVEY" in other.data.labels
        survey = (
            data.labels["IDSURVEY"] if by_survey else objects.get("sample", np.zeros(len(data.identifiers)))
        )
        return _hashed(zip(data.identifiers.tolist(), survey.tolist(), strict=True))


def _expected_covariance(likelihood: Likelihood, fit: Fit) -> Floats:
    """The inverse of the Fisher information, with any parameter that is on its bound held there.

    The observed Hessians of two similar fits differ by chance, most of all along directions that the data hardly
    constrain. The difference of their influences would then be far larger than that of the fits themselves.
    """
    scores, expected = likelihood.draw_scores(fit.theta, np.eye(len(fit.theta)))
    information = (scores * expected) @ scores.T + likelihood.priors.information
    inverse, positive = invert(information, np.isfinite(fit.sigma) & ~fit.at_bound, fit.at_bound)
    return np.nan_to_num(inverse if positive else fit.covariance)


def _hashed(names: Iterable[tuple[object, ...]]) -> Labels:
    return np.array([xxhash.xxh3_64_intdigest(repr(name).encode()) for name in names], dtype=np.uint64)


def _by_value(model: Model, objects: Columns) -> Labels:
    """A hash of each object's values. m is left out if there are others, since a variant may shift it."""
    roles = protocols.column_roles(model)
    names = [name for name in roles.predicted if name in objects]
    names = [name for name in names if name != "m" and objects[name].dtype.kind in "fiu"] or names
    label = np.zeros(len(objects[names[0]]), np.uint64)
    for name in names:
        label = (label ^ objects[name].astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        label ^= label >> np.uint64(29)
    return label


def _numbered(labels: Labels) -> Labels:
    """Hashes that repeat within one fit are different objects with the same rounded values, so they are numbered."""
    order = np.argsort(labels, kind="stable")
    repeat = np.empty(len(labels), np.uint64)
    repeat[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return np.asarray(labels + repeat)
