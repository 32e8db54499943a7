"""The maximum-likelihood fit that ignores the selection, and takes the catalogue for a fair sample."""

from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.objective import MANY_PARAMETERS
from tauprobe.inference.fitting.solver import Box, Optimum, finish, maximize
from tauprobe.inference.fitting.tolerances import LOOSE, TIGHT
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols


def fit_uncorrected(problem: Problem) -> tuple[Floats, Floats]:
    """The values and errors of the uncorrected fit.

    A parameter on its bound is held and has no error. One that describes only the detection has no value either.
    """
    likelihood, box = _likelihood(problem), Box(*problem.model.bounds)
    quick = partial(likelihood.hessian, central=False) if len(box.lower) > MANY_PARAMETERS else None
    theta, hessian = finish(lambda _: likelihood, _search(problem, likelihood, TIGHT), box, quick)
    covariance, _ = invert(hessian, (np.diag(hessian) != 0) & ~box.touches(theta), box.touches(theta))
    used = likelihood.density.log_and_gradient(theta)[1].any(axis=1)
    return np.where(used, theta, np.nan), np.where(used, np.sqrt(np.diag(covariance)), np.nan)


def maximize_uncorrected(problem: Problem) -> Floats:
    """The values of the uncorrected fit alone, to a hundredth of their errors."""
    return _search(problem, _likelihood(problem), LOOSE)


def _likelihood(problem: Problem) -> Likelihood:
    model, catalogue = problem.model.without_detection(), problem.compact_catalogue()
    density = MixtureDensity.mixed(model, catalogue.objects, np.zeros((len(model.populations), 1)))
    return Likelihood(density, catalogue.weight, problem.counts, None)


def _search(problem: Problem, likelihood: Likelihood, tolerance: float) -> Floats:
    model, weight = likelihood.density.model, likelihood.weight

    def from_start(theta: Floats) -> Optimum:
        gradient = likelihood.density.log_and_gradient(theta)[1]
        gradient -= np.average(gradient, axis=1, weights=weight)[:, None]
        information = (gradient * np.abs(weight)) @ gradient.T + likelihood.priors.information
        return maximize(
            likelihood, theta, information + np.diag(model.scales**-2), Box(*model.bounds), tolerance
        )

    estimate = protocols.starting_point(model, problem.catalogue.objects)
    # With many parameters, a second start is worth its time only if it is far from the first.
    both = len(estimate) <= MANY_PARAMETERS or np.any(np.abs(estimate - model.fiducial) > model.scales)
    starts = np.unique([model.fiducial, estimate], axis=0) if both else [model.fiducial]
    return max(map(from_start, starts), key=lambda optimum: optimum.value).theta
