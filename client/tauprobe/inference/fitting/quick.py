"""A survey's fit in a fraction of the usual time, for when many catalogues share one large set of draws.

Nearly all the work of a fit is in passes over the draws. Here the search and the Hessian use a subsample of them, and
all the draws enter only a few Newton steps, which stop within some hundredths of an error of the maximum. There is no
search for other maxima.
"""

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.fit import Fit, inverse_hessian
from tauprobe.inference.fitting.objective import Objective
from tauprobe.inference.fitting.solver import AnchoredAt, maximize, newton
from tauprobe.inference.fitting.tolerances import LAST_STEP, ROUGH
from tauprobe.inference.problem import Problem
from tauprobe.sampling.sample import Sample


def quick_fit(problem: Problem, sample: Sample, few: Sample) -> Fit | None:
    """The fit to all of `sample`; or None if it finds no ordinary maximum, and `fit` must be used.

    The search starts at the centre of the draws, which should be the fit to a similar catalogue. The fit holds the
    likelihood of the `few` draws.
    """
    objective = Objective(problem, few)
    box, whole = objective.box, objective.from_draws(sample)
    near = maximize(objective.coarse, objective.centre, objective.information, box, ROUGH).theta
    if (theta := _maximum(objective, whole, near)) is None:
        return None
    for anchored_at in dict.fromkeys([objective.anchored_at, whole]):
        # The subsample's noise can outweigh the curvature along a direction that the data hardly constrain.
        hessian = anchored_at(theta).hessian(theta, central=False)
        covariance, positive, at_bound = inverse_hessian(objective, theta, hessian)
        if positive:
            break
    else:
        return None
    likelihood = objective.anchored_at(theta)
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
    )


def _maximum(objective: Objective, whole: AnchoredAt, theta: Floats) -> Floats | None:
    """The root of the gradient of the `whole` likelihood near `theta`."""
    information = objective.fisher(theta) + np.diag(objective.problem.model.scales**-2)
    if not np.isfinite(information).all():
        return None
    free, covariance = np.ix_(*[~objective.unconstrained] * 2), np.zeros_like(information)
    covariance[free] = np.linalg.inv(information[free])
    found = newton(lambda at: whole(at).value_and_gradient(at), theta, covariance, objective.box, LAST_STEP)
    return found.theta if found.converged else None
