"""The expected (Fisher) information of a selected sample, N Cov(∇ ln R), and inverses of such matrices."""

import numpy as np

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.inference.likelihood.efficiency import Efficiency
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.priors import Priors
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Draws


def fisher(problem: Problem, efficiency: Efficiency, draws: Draws, centre: Floats) -> Floats:
    """The information that the catalogue is expected to hold at `centre`, priors included."""
    used = {name: draws.objects[name] for name in problem.catalogue.columns if name in draws.objects}
    density = MixtureDensity.mixed(problem.model, used, efficiency.log(used))
    return fisher_of_scores(problem, draws, density.log_and_gradient(centre)[1])


def fisher_of_scores(problem: Problem, draws: Draws, scores: Floats) -> Floats:
    """The same from each draw's ∇ ln R."""
    counts, group, weight = (
        problem.counts,
        protocols.groups(problem.model, draws.objects),
        np.abs(draws.weight),
    )
    sbar = np.maximum(np.bincount(group, weight, len(counts)), np.finfo(float).tiny)
    scaled = scores - (group_sums(scores, weight, group, len(counts)) / sbar).take(group, axis=1)
    scaled *= np.sqrt(weight / sbar[group] * counts[group])
    return np.asarray(scaled @ scaled.T + Priors.of(problem.model.parameters).information)


def group_sums(rows: Floats, weight: Floats, group: Integers, groups: int) -> Floats:
    """Each row's weighted sum in each group, with shape (rows, groups)."""
    return np.array([np.bincount(group, weight * row, groups) for row in rows])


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
