"""One set of queried draws, or of a table's rows, as the correction for many catalogues.

The classifiers' answer about an object does not depend on the catalogue, but a survey's draws do: they take their
redshifts and their law of errors from it. So draws that were made under a density q are given the importance weights
p / q, where p is the density under the model that is conditioned on the other catalogue. No query is repeated.

A table's rows follow the survey's simulation whatever the catalogue is. They are only cut to the catalogue's groups.

Fits that share draws share their Monte Carlo noise. `block_deviations_of` gives that noise block by block, so the
error of a mean or of a difference of fits is the norm of the same mean or difference of their deviations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, join, take
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.objective import REWEIGHTING_RANGE
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser, recentred
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Integral, Outcome, solvable
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Draws, Sample, Subsample, block_deviations

_BLOCKS = 1024
"""Independent draws are dealt into this many blocks, which measure an error to 2%."""
_POOLED = 4
"""A pooled catalogue has about this many times the rows of one catalogue."""

Change = Callable[[Columns, Floats], tuple[Columns, Floats]]
"""Draws and their log density ↦ the same draws as another model would state them, and the factor on each weight."""


def pooled(model: Model, catalogues: Sequence[Catalogue]) -> Catalogue:
    """A weighted catalogue of the mean size, whose groups cover the objects of the `catalogues`.

    One that is far from the rest, as on another zero point, is left out, or it would lead the draws away from them all.
    """
    rough = np.array([protocols.starting_point(model, one.objects) for one in catalogues])
    distance = np.max(np.abs(rough - np.median(rough, axis=0)) / model.scales, axis=1)
    near = distance <= max(REWEIGHTING_RANGE / 2, distance.min())
    catalogues = [one for one, kept in zip(catalogues, near, strict=True) if kept]
    names = [name for name in catalogues[0].objects if all(name in one.objects for one in catalogues)]
    whole = Catalogue(
        join([{name: one.objects[name] for name in names} for one in catalogues]),
        np.concatenate([one.weight for one in catalogues]) / len(catalogues),
    )
    some = whole.thinned(_POOLED * whole.size)
    missed = ~protocols.covers(protocols.given(model, some.objects, some.weight), whole.objects)
    return Catalogue(
        join([some.objects, take(whole.objects, missed)]), np.append(some.weight, whole.weight[missed])
    )


@dataclass(frozen=True)
class SharedDraws:
    """The `integral` was made for the `problem`, whose groups should cover those of the other catalogues."""

    problem: Problem
    integral: Integral
    log_density: tuple[Floats, ...]
    """Of the queried draws and of any unqueried ones, at their centre."""

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome) -> Self:
        """The draws are reweighted to the fit, if it converged, so that later fits start there."""
        integral, sample = outcome.integral, outcome.integral.sample
        if outcome.fit.converged and len(problem.counts) > 1:
            sample = recentred(problem.model, sample, outcome.fit.theta)
        if sample.shares is None:
            # A draw keeps its block however many others a catalogue leaves out.
            sample = replace(
                sample,
                queried=_dealt(sample.queried),
                unqueried=sample.unqueried and _dealt(sample.unqueried),
            )
        sets = [sample.queried, *([] if sample.unqueried is None else [sample.unqueried])]
        log_density = tuple(
            MixtureDensity.typed(problem.model, one.objects).log(sample.centre) for one in sets
        )
        return cls(problem, replace(integral, sample=sample, at_fiducial=sample), log_density)

    def for_catalogue(self, model: Model, catalogue: Catalogue) -> tuple[Problem, Sample, list[str]]:
        """The problem of another catalogue, the draws as if they had been made for it, and any warnings.

        `model` is not yet conditioned on a catalogue. It may have tighter cuts than the model of the draws, or other
        fixed parameters, but it must have the same samples and populations.
        """
        problem, source = Problem.of(model, catalogue, self.problem.seen), self.problem.model
        sample, target = self.integral.sample, problem.model
        drawn_at = dict(zip(source.names, sample.centre, strict=True))
        centre = np.array([drawn_at.get(one.name, one.value) for one in target.parameters])

        def change(objects: Columns, before: Floats) -> tuple[Columns, Floats]:
            kept = protocols.covers(target, objects) & target.detects(objects)
            if self.integral.simulations is not None:
                stated, factor = objects, kept.astype(float)
            else:
                stated, factor = protocols.converted(target, source, objects)
                factor = factor * kept
            # A table's weights already refer to the simulated parameters, under either catalogue's law of errors.
            if self.integral.simulations is None or not np.array_equal(source.fiducial, target.fiducial):
                factor *= np.exp(np.where(kept, MixtureDensity.typed(target, stated).log(centre) - before, 0))
            return stated, factor

        if target is not source:
            sample = replace(_changed(sample, change, self.log_density), centre=centre)
        if self.integral.of_simulated_fits or not solvable(problem, sample):
            problem, warnings = problem.regrouped(sample)
            return problem, sample, warnings
        return problem, sample, []


def block_deviations_of(problem: Problem, sample: Sample, fit: Fit) -> Floats:
    """How far each block of the draws moves each parameter, with shape (parameters, blocks).

    `problem` and `sample` are from `SharedDraws.for_catalogue`. The norm of a row is that parameter's Monte Carlo
    error, with any measured efficiencies taken as known.
    """
    draws = Normaliser.of(problem, fit.efficiency, sample.selected, sample.centre, fit.anchor)
    terms = replace(fit.likelihood, normaliser=draws).influence(fit.theta, np.nan_to_num(fit.covariance))
    return block_deviations(terms, sample.selected.block, block_shares(sample))


def block_shares(sample: Sample) -> Floats:
    """Each block's share of a sample from `SharedDraws`, in which independent draws too have blocks."""
    return np.full(_BLOCKS, 1 / _BLOCKS) if sample.shares is None else sample.shares


def _dealt(draws: Draws) -> Draws:
    return replace(draws, block=(np.arange(len(draws)) % _BLOCKS).astype(np.int32))


def _changed(sample: Sample, change: Change, log_density: tuple[Floats, ...]) -> Sample:
    """The sample with other weights, and without the draws whose factor is 0."""

    def apply(draws: Draws, before: Floats) -> tuple[Draws, Mask]:
        objects, factor = change(draws.objects, before)
        return Draws(objects, draws.weight * factor, draws.block).take(kept := factor > 0), kept

    queried, kept = apply(sample.queried, log_density[0])
    unqueried, subsample = None, sample.subsample
    if sample.unqueried is not None:
        unqueried, also_kept = apply(sample.unqueried, log_density[1])
        subsample = subsample and Subsample(subsample.inclusion[kept], subsample.prediction[also_kept])
    return replace(
        sample,
        queried=queried,
        scores=sample.scores[kept],
        passed=sample.passed[kept],
        prediction=None if sample.prediction is None else sample.prediction[kept],
        unqueried=unqueried,
        unlisted=sample.unlisted + int(np.sum(~kept)),
        subsample=subsample,
    )
