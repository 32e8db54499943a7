"""The maximum of a log-likelihood inside a box, by scipy's sequential quadratic programming (SLSQP).

SLSQP is a BFGS method that starts from the unit matrix. So it works in coordinates that whiten the Fisher
information, where that start is nearly right, and takes the bounds as linear constraints. L-BFGS-B allows only a
diagonal scaling with bounds, which leaves the strong correlations between a survey's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from tauprobe.arrays import Floats, Mask

LOOSE, TIGHT = 1e-4, 1e-10
"""Tolerances: the square of the last step, in statistical errors."""
_MOST_STEPS = 300
_UNDEFINED = 1e30
"""The cost where ln L has no value, which makes the line search step back."""


class _Abandoned(Exception):
    """SLSQP has no other way to be stopped, before scipy 1.17."""


class Differentiable(Protocol):
    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]: ...


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.lower, self.upper))

    def longest_step(self, theta: Floats, direction: Floats) -> float:
        """How many times `direction` can be added to `theta` before it leaves."""
        moving = direction != 0
        ends = np.where(direction > 0, self.upper, self.lower)
        return float(np.min((ends - theta)[moving] / direction[moving], initial=np.inf))

    def touches(self, theta: Floats) -> Mask:
        return (theta <= self.lower) | (theta >= self.upper)


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    value: float
    converged: bool


def maximize(
    likelihood: Differentiable,
    start: Floats,
    information: Floats,
    box: Box,
    tolerance: float,
    abandon: Callable[[Floats], bool] | None = None,
) -> Optimum:
    """`information` is any positive definite approximation to the Hessian of −ln L.

    It stops, unconverged, if `abandon` holds at the best point so far.
    """
    free, errors = box.upper > box.lower, np.diag(information) ** -0.5
    whitening = np.zeros((len(start), int(free.sum())))
    sizes, axes = np.linalg.eigh((information * np.outer(errors, errors))[np.ix_(free, free)])
    whitening[free] = errors[free, None] * axes / np.sqrt(np.maximum(sizes, 1e-12))

    def parameters(u: Floats) -> Floats:
        """An active constraint holds only to rounding, so a parameter that near its bound is put on it."""
        theta, near = start + whitening @ u, 1e-7 * errors
        return np.where(
            theta < box.lower + near, box.lower, np.where(theta > box.upper - near, box.upper, theta)
        )

    first = likelihood.value_and_gradient(start)
    if not (np.isfinite(first[0]) and free.any()):
        return Optimum(start, float(np.nan_to_num(first[0], nan=-np.inf)), not free.any())
    best = Optimum(start, first[0], False)

    def cost(u: Floats) -> tuple[float, Floats]:
        nonlocal best
        value, gradient = likelihood.value_and_gradient(theta := parameters(u)) if u.any() else first
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _UNDEFINED, np.zeros(len(u))
        if value > best.value:
            best = Optimum(theta, value, False)
            if abandon is not None and abandon(theta):
                raise _Abandoned
        return first[0] - value, -gradient @ whitening

    margin = np.concatenate([start - box.lower, box.upper - start]) / np.tile(errors, 2)
    bounded = np.tile(free, 2) & np.isfinite(margin)
    normals = (np.vstack([whitening, -whitening]) / np.tile(errors, 2)[:, None])[bounded]
    within = {"type": "ineq", "fun": lambda u: margin[bounded] + normals @ u, "jac": lambda _: normals}
    try:
        found = minimize(
            cost,
            np.zeros(whitening.shape[1]),
            jac=True,
            method="SLSQP",
            constraints=[within] if bounded.any() else [],
            options={"ftol": tolerance, "maxiter": _MOST_STEPS},
        )
    except _Abandoned:
        return best
    # Status 8, no rise along the search direction, is how it ends when rounding in ln L exceeds the tolerance.
    return Optimum(best.theta, best.value, found.status in (0, 8))
