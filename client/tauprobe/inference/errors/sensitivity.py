"""What the Hessian's errors take on trust: that the model is right, and that the priors do not matter."""

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.information import group_sums
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols

_WEAKER = 0.9
"""The share of each prior's weight that is taken away. With all of it, some parameters would have no limit."""


def sandwich_errors(problem: Problem, fit: Fit) -> Floats:
    """√diag(H⁻¹ J H⁻¹), where J is the scatter of the objects' own scores in each group (White 1982)."""
    likelihood, counts = fit.likelihood, problem.counts
    group = protocols.groups(problem.model, likelihood.density.objects)
    # Each group's mean is estimated, which costs one degree of freedom.
    weight = likelihood.weight * np.where(counts > 1.5, counts / np.maximum(counts - 1, 0.5), 1)[group]
    scatter, sums = likelihood.priors.information, np.zeros((len(fit.theta), len(counts)))
    for rows, _, score in likelihood.density.by_chunk(fit.theta):
        scatter += (score * weight[rows]) @ score.T
        sums += group_sums(score, weight[rows], group[rows], len(counts))
    scatter -= (sums / np.bincount(group, weight, len(counts))) @ sums.T
    inverse = np.nan_to_num(fit.covariance)
    variance = np.maximum(np.diag(inverse @ scatter @ inverse), 0)
    return np.where(np.isfinite(fit.sigma) & (counts.sum() > 1.5), np.sqrt(variance), np.nan)


def prior_shifts(fit: Fit, chosen: Floats) -> Floats:
    """How far the priors with `chosen` = 1 have moved each parameter, against priors of a tenth of their weight.

    Column k is the part that is due to the prior on parameter k.
    """
    priors, covariance = fit.likelihood.priors, np.nan_to_num(fit.covariance)
    removed = _WEAKER * chosen
    weaker = np.linalg.solve(
        np.eye(len(chosen)) - covariance * (removed * priors.inverse_variance), covariance
    )
    return np.asarray(weaker * (removed * priors.gradient(fit.theta)))


def prior_tension(fit: Fit) -> Floats:
    """For each prior, its distance from what the rest of the fit prefers, in standard deviations."""
    priors = fit.likelihood.priors
    left = np.maximum(1 - np.nan_to_num(fit.sigma**2) * priors.inverse_variance, 1e-6)
    return np.asarray(np.abs(fit.theta - priors.mean) * np.sqrt(priors.inverse_variance / left))
