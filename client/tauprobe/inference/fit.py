"""The best fit, its statistical errors, and whatever makes it less than an ordinary maximum."""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.efficiency import Efficiency, Treatment
from tauprobe.inference.likelihood import Likelihood, Normaliser, Problem, reweight
from tauprobe.inference.maximise import Box, climb, polish
from tauprobe.inference.rates import Rates
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Draws, Sample

REACH = 3.0
"""How far from their centre draws are reweighted, in units of each parameter's scale."""
_ROUGH_DRAWS = 2**14
_RIVAL_DEPTH = 8.0
"""A second maximum this far below the first in ln L is excluded at 4σ, and is not reported."""


@dataclass(frozen=True)
class Rival:
    theta: Floats
    depth: float


@dataclass(frozen=True)
class Fit:
    """`covariance` is H⁻¹, with NaN for each parameter that has no error from the Hessian."""

    theta: Floats
    covariance: Floats
    likelihood: Likelihood
    efficiency: Efficiency
    anchor: Floats
    box: Box
    unconstrained: Mask
    at_bound: Mask
    out_of_reach: Mask
    positive: bool
    converged: bool
    rivals: tuple[Rival, ...]

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


def fit(problem: Problem, sample: Sample, search: bool = True) -> Fit:
    """Maximise the corrected likelihood; with `search`, from several starts."""
    model, centre = problem.model, sample.centre
    draws = problem.compact(sample.selected)
    efficiency = problem.efficiency(draws, centre, unit=float(sample.queried.weight.mean()))
    catalogue = problem.compact_catalogue()
    rates = Rates.mixed(model, catalogue.objects, efficiency.log(catalogue.objects))

    def likelihood_of(some: Draws) -> Likelihood:
        normaliser = Normaliser.of(problem, efficiency, some, centre, centre)
        return Likelihood(rates, catalogue.weight, problem.counts, normaliser)

    full, few = likelihood_of(draws), draws.thinned(_ROUGH_DRAWS)
    rough = full if few is draws else likelihood_of(few)
    measured = problem.treatment is Treatment.MEASURED

    def likelihood_at(theta: Floats) -> Likelihood:
        if not measured or full.normaliser is None:
            return full
        weight, log_anchor = reweight(model, draws, centre, theta), full.normaliser.rates.log(theta)
        return replace(full, normaliser=replace(full.normaliser, weight=weight, log_anchor=log_anchor))

    information = np.diag(fisher(problem, efficiency, few, centre)[0])
    unconstrained = information * model.scales**2 < 1e-18 * problem.catalogue.size
    widths = 1 / np.sqrt(information + model.scales**-2)
    lower, upper = model.bounds
    reach = np.where(unconstrained, 0, REACH * model.scales)
    box = Box(np.maximum(lower, centre - reach), np.minimum(upper, centre + reach))

    peaks = [climb(rough, centre, box, widths)]
    for start in _other_starts(model, centre, box) if search else ():
        peak = climb(rough, start, box, widths) if np.isfinite(rough.value(start)) else peaks[0]
        if _well_sampled(rough, peak) and all(_valley_between(rough, peak, other) for other in peaks):
            peaks.append(peak)
    polished = [polish(likelihood_at, rough, peak, box, widths) for peak in peaks]
    theta, converged = max(polished, key=lambda found: np.nan_to_num(full.value(found[0]), nan=-np.inf))

    likelihood = likelihood_at(theta)
    others = [peak for peak, _ in polished if _valley_between(likelihood, theta, peak)]
    rivals = [Rival(peak, likelihood.value(theta) - likelihood.value(peak)) for peak in others]
    at_bound = Box(lower, upper).touches(theta) & ~unconstrained
    covariance, positive = invert(likelihood.hessian(theta), ~unconstrained, at_bound)
    return Fit(
        theta,
        covariance,
        likelihood,
        efficiency,
        anchor=theta if measured else centre,
        box=box,
        unconstrained=unconstrained,
        at_bound=at_bound,
        out_of_reach=box.touches(theta) & ~at_bound & ~unconstrained,
        positive=positive,
        converged=converged,
        rivals=tuple(rival for rival in rivals if rival.depth < _RIVAL_DEPTH),
    )


def fit_uncorrected(problem: Problem) -> tuple[Floats, Floats]:
    """Values and errors when the catalogue is taken for a fair sample of all objects.

    A parameter on its bound is held there, and has no error.
    """
    model, catalogue = problem.model, problem.compact_catalogue()
    rates = Rates.mixed(model, catalogue.objects, np.zeros((len(model.populations), 1)))
    likelihood = Likelihood(rates, catalogue.weight, problem.counts, None)
    box, widths = Box(*model.bounds), model.scales / np.sqrt(problem.catalogue.size)
    starts = model.fiducial, model.guess(problem.catalogue.objects)
    peak = max((climb(likelihood, start, box, widths) for start in starts), key=likelihood.value)
    theta, _ = polish(lambda _: likelihood, likelihood, peak, box, widths)
    hessian = likelihood.hessian(theta)
    covariance, _ = invert(hessian, (np.diag(hessian) != 0) & ~box.touches(theta), box.touches(theta))
    return theta, np.sqrt(np.diag(covariance))


def fisher(problem: Problem, efficiency: Efficiency, draws: Draws, centre: Floats) -> tuple[Floats, Floats]:
    """The information that the catalogue is expected to hold at `centre`, and S̄ for each group."""
    model, counts = problem.model, problem.counts
    used = {name: draws.objects[name] for name in problem.catalogue.columns if name in draws.objects}
    score = Rates.mixed(model, used, efficiency.log(used)).log_and_score(centre)[1]
    group, weight = model.groups(draws.objects), np.abs(draws.weight)
    sbar = np.maximum(np.bincount(group, weight, len(counts)), np.finfo(float).tiny)
    mean = np.array([np.bincount(group, weight * row, len(counts)) for row in score]) / sbar
    score -= mean[:, group]
    return (score * (weight / sbar[group] * counts[group])) @ score.T, sbar


def invert(hessian: Floats, wanted: Mask, at_bound: Mask) -> tuple[Floats, bool]:
    """H⁻¹ for the `wanted` parameters, or else with those at a bound held; and whether either exists."""
    covariance = np.full_like(hessian, np.nan)
    for used in (wanted, wanted & ~at_bound):
        block = hessian[np.ix_(used, used)]
        if not (np.all(np.isfinite(block)) and np.all(np.diag(block) > 0)):
            continue
        units = np.outer(np.diag(block), np.diag(block)) ** -0.5
        if np.all(np.linalg.eigvalsh(block * units) > 1e-9):
            covariance[np.ix_(used, used)] = np.linalg.inv(block * units) * units
            return covariance, True
    return covariance, False


def effective_draws(weight: Floats) -> float:
    """Kish's effective sample size."""
    return float(np.abs(weight).sum() ** 2 / (weight @ weight))


def _other_starts(model: Model, centre: Floats, box: Box) -> list[Floats]:
    starts = []
    for axis in np.flatnonzero(box.upper > box.lower)[:2]:
        for edge in (box.lower, box.upper):
            start = centre.copy()
            start[axis] += 0.8 * (edge[axis] - centre[axis])
            starts.append(start)
    return starts


def _well_sampled(likelihood: Likelihood, theta: Floats) -> bool:
    """Where a few draws carry S̄, their noise makes maxima of its own."""
    normaliser = likelihood.normaliser
    return normaliser is None or effective_draws(normaliser.shares(normaliser.rates.log(theta))[0]) > 20


def _valley_between(likelihood: Likelihood, one: Floats, other: Floats) -> bool:
    heights = [likelihood.value(one + t * (other - one)) for t in np.linspace(0, 1, 9)]
    return bool(min(heights[1:-1]) < min(heights[0], heights[-1]) - 0.01)
