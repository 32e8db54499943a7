"""`sigma_model`: an allowance for what the model is seen to get wrong, as an error of each parameter.

It has four parts, which add in quadrature. Each is zero unless the data show it beyond their own noise.

- `residuals`: how far the worst misfit of the Hubble residuals may move the fit (`checks/residuals.py`).
- `light_curve_errors`: the bias from stated errors that carry the noise of their own light-curve fits.
- `priors`: how far priors that were meant to be broad have moved the fit.
- `scatter`: the excess of the sandwich error over the Hessian's.

A fit whose scores were calibrated from its own catalogue has a fifth, `score_calibration`.
"""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols

_SIGNIFICANT = 2.0
"""A shift counts only by what it exceeds so many of its own standard deviations, in quadrature."""
_LEFT_BY_CORRECTION = 0.5
"""The bias that is left once the errors' dependence on the fitted values is modelled, as a share of the shift that
modelling it gives. It is from outside mocks, in which that share is up to about 0.5 with either sign."""
SLIGHT_PRIOR_SHIFT = 1 / 3
"""The shift, in statistical errors, that broad priors may give."""
_SANDWICH_NOISE = 1.1
"""The ratio of the sandwich error to the Hessian's that a right model can give by chance."""


def from_light_curve_errors(problem: Problem, fit: Fit) -> Floats:
    """The allowance from a Hausman test: one Newton step to the fit that treats the stated errors the other way."""
    data, model = fit.likelihood, problem.model
    other = protocols.with_other_errors(model, problem.catalogue.objects, problem.catalogue.weight)
    if other is None:
        return np.zeros(len(fit.theta))
    density, covariance = (
        MixtureDensity(other, data.density.objects, data.density.offset),
        np.nan_to_num(fit.covariance),
    )
    shift, noise = np.zeros((2, len(fit.theta)))
    for (rows, _, own), (_, _, others) in zip(
        data.density.by_chunk(fit.theta), density.by_chunk(fit.theta), strict=True
    ):
        change = covariance @ (others - own)
        shift, noise = shift + change @ data.weight[rows], noise + change**2 @ data.weight[rows]
    share = _LEFT_BY_CORRECTION + (0 if protocols.corrects_errors(model) else 1)
    return np.asarray(share * np.sqrt(np.maximum(shift**2 - _SIGNIFICANT**2 * noise, 0)))


def from_own_calibration(problem: Problem, fit: Fit) -> Floats:
    """Scores that the catalogue itself calibrates add no precision, though the Hessian says that they do.

    So the allowance restores the error of the fit without them. It also counts how far they have moved the fit, by one
    Newton step, since nothing tests the form of that calibration.
    """
    objects, known = problem.compact_catalogue().objects, np.isfinite(fit.sigma)
    # The draws have no scores, so the two fits differ only in the data's term.
    scored = replace(fit.likelihood, normaliser=None)
    factors = replace(fit.efficiency, score=None).log(objects)
    unscored = replace(scored, density=MixtureDensity.mixed(problem.model, objects, factors))
    hessian = unscored.hessian(fit.theta, central=False) - scored.hessian(fit.theta, central=False)
    hessian[np.ix_(known, known)] += np.linalg.inv(fit.covariance[np.ix_(known, known)])
    covariance, positive = invert(hessian, known, fit.at_bound)
    covariance = np.nan_to_num(covariance if positive else fit.covariance)
    shift = covariance @ (unscored.value_and_gradient(fit.theta)[1] - scored.value_and_gradient(fit.theta)[1])
    return np.asarray(np.sqrt(np.fmax(np.diag(covariance) - fit.sigma**2, 0) + shift**2))


def from_priors(sigma: Floats, shift: Floats) -> Floats:
    """The allowance for a `shift` that priors have given."""
    return np.asarray(np.sqrt(np.fmax(shift**2 - (SLIGHT_PRIOR_SHIFT * sigma) ** 2, 0)))


def from_scatter(sigma: Floats, sandwich: Floats) -> Floats:
    """The allowance for objects that scatter more than the model says."""
    return np.asarray(np.sqrt(np.fmax(sandwich**2 - (_SANDWICH_NOISE * sigma) ** 2, 0)))
