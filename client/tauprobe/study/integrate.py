"""Query in rounds and fit after each, until the budget is spent or the target is met."""

import math
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import ClassifierError, StudyError
from tauprobe.inference.diagnostics import accepted_by_population
from tauprobe.inference.efficiency import Treatment
from tauprobe.inference.fit import REACH, Fit, fit, fit_uncorrected
from tauprobe.inference.influence import Aim, Influence
from tauprobe.inference.likelihood import Problem
from tauprobe.inference.precision import Precision, overlap, precision
from tauprobe.models.model import Model
from tauprobe.sampling.adaptive import FIRST_ROUND, Adaptive
from tauprobe.sampling.plain import Plain
from tauprobe.sampling.points import spawn
from tauprobe.sampling.sample import Sample, Sampler, Selector
from tauprobe.sampling.sobol import SCRAMBLINGS, Sobol
from tauprobe.study.data import accepts_nothing
from tauprobe.study.loading import nearest
from tauprobe.study.schema import IntegrationSection, Method, Target

DEFAULT_MAX_QUERIES = 10_000_000
_DEFAULT_FRACTION_OF_SIGMA = 0.1
FEWEST_TO_STOP = 2048
_FEWEST_ACCEPTED = 100
"""A variance from fewer accepted draws than this is not trusted to meet a target."""
_PATIENCE = 2**18
"""Draws after which nothing accepted, or a fit with no errors, is not expected to change."""
_MOST_MOVES = 8
_LEAST_OVERLAP = 0.5


class Disproved(Exception):
    """A typical sample that was made without asking the classifiers is not what they select."""


@dataclass(frozen=True)
class Step:
    """The fit after `draws` objects in all, and each parameter's Monte Carlo error then."""

    draws: int
    theta: Floats
    error: Floats


@dataclass(frozen=True)
class Integral:
    method: Method
    sample: Sample
    at_fiducial: Sample
    """The draws made at the fiducial parameters: `sample` itself unless the fit left them."""
    draws: int
    steps: tuple[Step, ...]


@dataclass(frozen=True)
class Outcome:
    integral: Integral
    fit: Fit
    precision: Precision


def aim_of(section: IntegrationSection, model: Model) -> Aim | None:
    """What the run must reach; None if it has a fixed number of queries."""
    if section.queries is not None:
        return None
    default = Target(fraction_of_sigma=_DEFAULT_FRACTION_OF_SIGMA)
    targets = section.target or {p.name: default for p in model.parameters if p.primary}
    wishes = np.full((3, len(model.names)), np.inf)
    for name, target in targets.items():
        if name not in model.names:
            raise StudyError(
                f"integration.target.{name} is not a fitted parameter; {nearest(name, model.names)}"
            )
        given = target.error, target.fraction_of_sigma, target.sigma_precision
        wishes[:, model.names.index(name)] = [np.inf if wish is None else wish for wish in given]
    return Aim(*wishes)


def shortfall(aim: Aim, fit: Fit, precision: Precision) -> float:
    """The worst ratio of error to target, NaN if an error is unknown.

    Each error is first raised by its own uncertainty, so that a run does not stop on a lucky low estimate.
    """
    caution = 1 + 1 / np.sqrt(2 * precision.degrees_of_freedom)
    return aim.ratio(fit.sigma, precision.error * caution, precision.sigma_error * caution)


def target_met(aim: Aim, sample: Sample, fit: Fit, precision: Precision) -> bool:
    enough = len(sample) >= FEWEST_TO_STOP and sample.passed.sum() >= _FEWEST_ACCEPTED
    return bool(enough and not fit.out_of_reach.any() and shortfall(aim, fit, precision) <= 1)


def choose_method(section: IntegrationSection, model: Model) -> Method:
    budget, fewest = section.queries or section.max_queries or DEFAULT_MAX_QUERIES, _fewest_draws(model)
    if section.method == "auto":
        return "adaptive" if budget >= fewest else "plain"
    if section.method != "plain" and budget < fewest:
        raise StudyError(f'method = "{section.method}" needs at least {fewest} queries; found {budget}')
    return section.method


def make_sampler(
    method: Method,
    problem: Problem,
    aim: Aim | None,
    centre: Floats,
    selector: Selector,
    seed: np.random.SeedSequence,
) -> Sampler:
    if method in ("plain", "sobol"):
        return (Plain if method == "plain" else Sobol)(problem.model, centre, selector, seed)
    return Adaptive(
        problem.model,
        centre,
        selector,
        seed,
        guide=lambda selected, unit: Influence(problem, aim, selected, centre, unit),
        compact=problem.compact,
    )


def integrate(
    problem: Problem,
    selector: Selector,
    section: IntegrationSection,
    seed: np.random.SeedSequence,
    presumed: Floats | None = None,
) -> Outcome:
    """Raises `Disproved` as soon as a fit rules out the `presumed` parameters."""
    model, aim, method = problem.model, aim_of(section, problem.model), choose_method(section, problem.model)
    budget = section.queries or section.max_queries or DEFAULT_MAX_QUERIES
    sampler = make_sampler(method, problem, aim, model.fiducial, selector, seed)
    centres, steps, abandoned = [model.fiducial], list[Step](), 0
    size = _first_size(budget, model)
    while True:
        sample = sampler.extend(size)
        if len(centres) == 1:
            at_fiducial = sample
        left = budget - abandoned - size
        found = _fit(problem, sample, search=not left)
        if found:
            steps.append(Step(abandoned + size, found[0].theta, found[1].error))
        if found and presumed is not None:
            allowed = 5 * found[1].error + 0.01 * found[0].sigma
            if found[0].out_of_reach.any() or not np.all(np.abs(found[0].theta - presumed) <= allowed):
                raise Disproved

        may_move = section.redraw and len(centres) <= _MOST_MOVES and left >= max(size, _fewest_draws(model))
        centre = _better_centre(problem, sample, found) if may_move else None
        if centre is not None and not any(np.array_equal(centre, earlier) for earlier in centres):
            centres.append(centre)
            sampler = make_sampler(method, problem, aim, centre, selector, spawn(seed, len(centres), 0, 0, 0))
            abandoned, size = abandoned + size, _first_size(left, model)
            continue

        gap = shortfall(aim, *found) if aim and found else math.nan
        met = aim and found and target_met(aim, sample, *found)
        lost = not found or (aim is not None and (math.isnan(gap) or found[0].out_of_reach.any()))
        if not left or met or (lost and size >= _PATIENCE):
            break
        size = (
            _next_checkpoint(size, size + left)
            if aim is None
            else min(_toward(size, gap, method), size + left)
        )

    if not found:
        raise _unmeasurable(sample)
    if left:
        found = analyse(problem, sample)
    return Outcome(Integral(method, sample, at_fiducial, abandoned + size, tuple(steps)), *found)


def analyse(problem: Problem, sample: Sample, search: bool = True) -> tuple[Fit, Precision]:
    best = fit(problem, sample, search)
    return best, precision(problem, sample, best)


def _fit(problem: Problem, sample: Sample, search: bool) -> tuple[Fit, Precision] | None:
    """None while too little has been accepted for S̄ to be positive."""
    counts, groups = problem.counts, problem.model.groups
    accepted = np.bincount(groups(sample.queried.objects), sample.passed, len(counts))
    sbar = np.bincount(groups(sample.selected.objects), sample.selected.weight, len(counts))
    return analyse(problem, sample, search) if np.all((accepted >= 3) & (sbar > 0)) else None


def _unmeasurable(sample: Sample) -> ClassifierError:
    if not sample.passed.any():
        return accepts_nothing(len(sample))
    return ClassifierError(
        f"the classifiers accept next to nothing: {sample.passed.sum():,} of {len(sample):,} simulated objects "
        "passed, too few to measure the selection of every part of the sample. Raise integration.queries, "
        "or check each threshold"
    )


def _fewest_draws(model: Model) -> int:
    return 2 * SCRAMBLINGS * len(model.populations)


def _first_size(budget: int, model: Model) -> int:
    return (
        FIRST_ROUND
        if budget >= 2 * FIRST_ROUND
        else budget // 4
        if budget >= 4 * _fewest_draws(model)
        else budget
    )


def _next_checkpoint(size: int, budget: int) -> int:
    """Early fits show whether the draws are in the right place, and how the error falls."""
    return 4 * size if 8 * size <= budget and size < _PATIENCE else budget


def _toward(size: int, gap: float, method: Method) -> int:
    """Errors can fall faster than 1/√n, so the target is neared from below, in ever smaller steps."""
    factor = 4.0 if math.isnan(gap) else 2.0 if gap <= 1 else gap ** (1.8 if method == "plain" else 1.2)
    wanted = max(size * min(max(factor, 1.1), 4.0), FEWEST_TO_STOP)
    # Whole blocks of the adaptive sampler, and equal numbers for Sobol's scramblings.
    block = (1 << math.floor(math.log2(wanted))) // SCRAMBLINGS
    return math.ceil(wanted / block) * block


def _better_centre(problem: Problem, sample: Sample, found: tuple[Fit, Precision] | None) -> Floats | None:
    """Where to draw afresh, if the fit has surely left the draws behind."""
    model, centre = problem.model, sample.centre
    if found is None or found[0].out_of_reach.any():
        uncorrected = fit_uncorrected(problem)[0]
        if np.any(np.abs(uncorrected - centre) > (REACH + 1) * model.scales):
            return _on_lattice(model, uncorrected)
    if found is None:
        return None
    # Until each population has some accepted draws, declared efficiencies and S̄ disagree, and the fit can go anywhere.
    declared = model.declared if problem.treatment is Treatment.DECLARED else None
    if declared is not None and np.any((accepted_by_population(model, sample) < 10) & (declared > 0)):
        return None
    best, errors = found
    shift = best.theta - centre
    doubt = np.where(np.isnan(errors.error), np.where(best.out_of_reach, 0, np.inf), 3 * errors.error)
    sure = centre + np.sign(shift) * np.maximum(np.abs(shift) - doubt, 0)
    if overlap(problem, sample, sure) >= _LEAST_OVERLAP and not np.any(best.out_of_reach & (sure != centre)):
        return None
    return _on_lattice(model, np.where(sure == centre, centre, best.theta))


def _on_lattice(model: Model, theta: Floats) -> Floats:
    """Rounded, so that similar studies draw the same objects; off the bounds, where a population vanishes."""
    step = model.scales / 4
    lower, upper = model.bounds
    rounded = model.fiducial + np.round((theta - model.fiducial) / step) * step
    return np.where(rounded == model.fiducial, rounded, np.clip(rounded, lower + step / 2, upper - step / 2))
