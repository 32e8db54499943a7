"""A survey's fit in a fraction of the usual time, for when many catalogues share one large set of draws.

Nearly all the work of a fit is in passes over the draws. Here the search and the Hessian use a subsample of them, and
all the draws enter only a few Newton steps, which stop within some hundredths of an error of the maximum. There is no
search for other maxima.
"""

from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.fit import Fit, inverse_hessian
from tauprobe.inference.fitting.objective import Objective, away_from_poles
from tauprobe.inference.fitting.solver import Optimum, maximize, newton
from tauprobe.inference.fitting.tolerances import LAST_STEP, LOOSE, ROUGH
from tauprobe.inference.problem import Problem
from tauprobe.sampling.sample import Sample


def quick_fit(
    problem: Problem, sample: Sample, few: Sample, same_data: bool = False, poles: tuple[Floats, ...] = ()
) -> Fit | None:
    """The fit to all of `sample`; or None if it finds no ordinary maximum, and `fit` must be used.

    The search starts at the centre of the draws, which should be the fit to a similar catalogue. The fit holds the
    likelihood of the `few` draws. If the centre is a fit to much the `same_data`, the search of the subsample is left
    out, and the steps go further, since the two fits may differ by only a small part of an error.
    """
    objective, found = away_from_poles(problem, sample, False, partial(_maximum, same_data=same_data), poles)
    if not found.converged or objective.is_near_a_pole(theta := found.theta):
        return None
    box, of_few = objective.box, objective.from_draws(few)
    for anchored_at in dict.fromkeys([of_few, objective.anchored_at]):
        # The subsample's noise can outweigh the curvature along a direction that the data hardly constrain.
        hessian = anchored_at(theta).hessian(theta, central=False)
        covariance, positive, at_bound = inverse_hessian(objective, theta, hessian)
        if positive:
            break
    else:
        return None
    likelihood = of_few(theta)
    return Fit(
        theta,
        covariance,
        likelihood,
        subsampled=likelihood,
        hessian_draws=likelihood.draws,
        efficiency=objective.efficiency,
        anchor=theta if objective.follows_fit else objective.centre,
        box=box,
        unconstrained=objective.unconstrained,
        at_bound=at_bound,
        at_range_edge=box.touches(theta) & ~at_bound & ~objective.unconstrained,
        positive=True,
        converged=True,
        secondary_modes=(),
        for_hessian=few,
        poles=objective.trimmed_at,
    )


def _maximum(objective: Objective, same_data: bool) -> tuple[Floats, Optimum]:
    """The maximum of a subsample's likelihood, and from there the root of the gradient with all the draws."""
    theta = objective.box.clip(objective.centre)
    if not same_data:
        theta = maximize(objective.coarse, theta, objective.information, objective.box, ROUGH).theta
    information = objective.fisher(theta) + np.diag(objective.problem.model.scales**-2)
    if not np.isfinite(information).all():
        return theta, Optimum(theta, -np.inf, False)
    free, covariance = np.ix_(*[~objective.unconstrained] * 2), np.zeros_like(information)
    covariance[free] = np.linalg.inv(information[free])
    whole = objective.anchored_at
    found = newton(
        lambda at: whole(at).value_and_gradient(at),
        theta,
        covariance,
        objective.box,
        LOOSE if same_data else LAST_STEP,
        objective.is_near_a_pole,
    )
    return found.theta, found
