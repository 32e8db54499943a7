"""The expected (Fisher) information of a selected sample, N Cov(∇ ln R), and inverses of such matrices."""

import numpy as np
from scipy.linalg import eigh

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.inference.likelihood.efficiency import Efficiency
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.priors import Priors
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Draws


def fisher(problem: Problem, efficiency: Efficiency, draws: Draws, centre: Floats) -> Floats:
    """The information that the catalogue is expected to hold, priors included, from draws that follow `centre`."""
    used = {name: draws.objects[name] for name in problem.catalogue.columns if name in draws.objects}
    density = MixtureDensity.mixed(problem.model, used, efficiency.log(draws.objects))
    return fisher_of_scores(problem, draws, density.log_and_gradient(centre)[1])


def fisher_of_scores(problem: Problem, draws: Draws, scores: Floats) -> Floats:
    """The expected information, given each draw's ∇ ln R as a column of `scores`."""
    counts, weight = problem.counts, np.abs(draws.weight)
    group = protocols.groups(problem.model, draws.objects)
    scaled = centred(scores, weight, group)
    scaled *= np.sqrt(weight / _totals(weight, group)[group] * counts[group])
    return np.asarray(scaled @ scaled.T + Priors.of(problem.model.parameters).information)


def centred(rows: Floats, weight: Floats, group: Integers) -> Floats:
    """Each row, less its weighted mean in each object's group."""
    totals = _totals(weight, group)
    return np.asarray(rows - (group_sums(rows, weight, group, len(totals)) / totals).take(group, axis=1))


def _totals(weight: Floats, group: Integers) -> Floats:
    return np.asarray(np.maximum(np.bincount(group, weight), np.finfo(float).tiny))


def constrained(model: Model, information: Floats, objects: float) -> Mask:
    """The parameters about which so many `objects` hold more information than rounding would give."""
    return np.asarray(np.diag(information) * model.scales**2 > 1e-14 * objects)


def at_least(hessian: Floats, floor: Floats | None = None) -> Floats:
    """`hessian`, raised along any direction in which it is below `floor`, which by default is the unit matrix."""
    sizes, axes = eigh(hessian, floor) if len(hessian) else (np.zeros(0), hessian)
    axes = axes if floor is None else floor @ axes
    return np.asarray((axes * np.maximum(sizes, 1)) @ axes.T)


def group_sums(rows: Floats, weight: Floats, group: Integers, groups: int) -> Floats:
    """Each row's weighted sum in each group, with shape (rows, groups)."""
    return np.array([np.bincount(group, weight * row, groups) for row in rows])


def invert(hessian: Floats, wanted: Mask, at_bound: Mask) -> tuple[Floats, bool]:
    """H⁻¹ for the `wanted` parameters, with NaN for the others; and whether that block is positive definite.

    If it is not, the parameters that are `at_bound` are held too, and the rest is tried.
    """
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
