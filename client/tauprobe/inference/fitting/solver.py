"""The solver that every fit uses: the maximum of a log-likelihood inside a box, in two stages.

`maximize` gets near from afar, by scipy's sequential quadratic programming (SLSQP). That is a BFGS method which
starts from the unit matrix, so it works in coordinates that whiten the Fisher information, and takes the bounds as
linear constraints. L-BFGS-B allows only a diagonal scaling with bounds, which leaves a survey's strong correlations.

`newton` finishes from a point where the Hessian is known, and looks only at the gradient. SLSQP cannot do that job.
It compares values of ln L, whose rounding hides the last 10⁻⁵ of a statistical error, and a Monte Carlo error can be
nearly that small. Where the draws' anchor follows the fit, there is no one function to compare. And its own work
grows as the cube of the number of parameters, of which systematics bring hundreds.

Nocedal and Wright (2006), Numerical Optimization, chapters 6, 16 and 18.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.fitting import tolerances
from tauprobe.inference.likelihood.corrected import Differentiable, Likelihood
from tauprobe.inference.likelihood.information import invert

AnchoredAt = Callable[[Floats], Likelihood]
"""θ ↦ the likelihood whose draws are anchored there. It is always the same object if the anchor is fixed."""

_MOST_STEPS, _MOST_ANCHORS = 300, 8
_MOST_NEWTON_STEPS, _MOST_HESSIANS = 80, 3
_UNDEFINED = 1e30
"""The cost where ln L has no value, which makes SLSQP's line search step back."""


class _Abandoned(Exception):
    """SLSQP has no other way to be stopped, before scipy 1.17."""


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.lower, self.upper))

    def longest_step(self, theta: Floats, direction: Floats) -> float:
        """How many times `direction` can be added to `theta` before it leaves the box."""
        moving = direction != 0
        ends = np.where(direction > 0, self.upper, self.lower)
        return float(np.min((ends - theta)[moving] / direction[moving], initial=np.inf))

    def extended(self, size: int) -> "Box":
        """With so many further parameters, which have no bounds."""
        return Box(np.append(self.lower, [-np.inf] * size), np.append(self.upper, [np.inf] * size))

    def touches(self, theta: Floats) -> Mask:
        return (theta <= self.lower) | (theta >= self.upper)


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    value: float
    converged: bool


def maximize(
    likelihood: Likelihood,
    start: Floats,
    information: Floats,
    box: Box,
    tolerance: float,
    abandon: Callable[[Floats], bool] | None = None,
) -> Optimum:
    """The maximum uphill from `start`. `information` is any positive definite approximation to the Hessian.

    The search stops, unconverged, if `abandon` holds at the best point so far.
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


def maximize_anchored(
    anchored_at: AnchoredAt, theta: Floats, information: Floats, box: Box, tolerance: float
) -> Optimum:
    """`maximize`, repeated with the draws anchored at each maximum in turn, until it stays."""
    likelihood = anchored_at(theta)
    for _ in range(_MOST_ANCHORS):
        found = maximize(likelihood, theta, information, box, tolerance)
        step, theta, before = found.theta - theta, found.theta, likelihood
        if (
            step @ information @ step < min(100 * tolerance, 0.1)
            or (likelihood := anchored_at(theta)) is before
        ):
            break
    return found


def newton(
    function: Differentiable,
    x: Floats,
    covariance: Floats,
    box: Box,
    tolerance: float,
    abandon: Callable[[Floats], bool] | None = None,
) -> Optimum:
    """The root of the gradient near `x`. `covariance` is about H⁻¹, with zeros for the parameters to be held.

    BFGS updates improve the covariance after each step. A step is shortened until the trapezoid rule on the
    gradients at its two ends shows a rise. The last step is too small to need an evaluation. The search stops,
    unconverged, at the first point where `abandon` holds.
    """
    (value, gradient), last, scale = function(x), np.inf, 1.0
    for _ in range(_MOST_NEWTON_STEPS):
        step = bounded_step(covariance, gradient, Box(box.lower - x, box.upper - x))
        square = float(gradient @ step)
        if not np.isfinite(square):
            break
        if square <= tolerance or last <= square < tolerances.ROUNDING:
            return Optimum(_stepped(x, step, box), value + square / 2, True)
        there, gradient_there = function(trial := _stepped(x, scale * step, box))
        if not ((gradient + gradient_there) @ step > 0 or square < tolerances.ROUNDING):
            scale /= 3
            continue
        step, change = trial - x, gradient - gradient_there
        if (curvature := float(step @ change)) > 0:
            predicted = covariance @ change
            correction = np.outer(step, step * (1 + change @ predicted / curvature) / 2 - predicted)
            covariance = covariance + (correction + correction.T) / curvature
        x, value, gradient, last, scale = trial, there, gradient_there, square, min(3 * scale, 1.0)
        if abandon is not None and abandon(x):
            break
    return Optimum(x, value, False)


def finish(
    anchored_at: AnchoredAt, theta: Floats, box: Box, approximate: Callable[[Floats], Floats] | None = None
) -> tuple[Floats, Floats]:
    """The exact maximum near `theta`, and the Hessian there, or an `approximate` one. Parameters on a bound stay."""
    hessian_at = approximate or (lambda point: anchored_at(point).hessian(point))
    enough, unchanged = (
        (tolerances.APPROXIMATE, tolerances.APPROXIMATE_HESSIAN)
        if approximate
        else (tolerances.EXACT, tolerances.EXACT_HESSIAN)
    )
    hessian = hessian_at(theta)
    for _ in range(_MOST_HESSIANS - 1):
        held, start = box.touches(theta), theta
        covariance = np.nan_to_num(invert(hessian, ~held & (np.diag(hessian) != 0), held)[0])
        found = newton(lambda at: anchored_at(at).value_and_gradient(at), theta, covariance, box, enough)
        theta = found.theta if found.converged else theta
        if not (theta - start) @ hessian @ (theta - start) > unchanged:
            break
        hessian = hessian_at(theta)
    return theta, hessian


def bounded_step(covariance: Floats, gradient: Floats, room: Box) -> Floats:
    """The maximum of the quadratic expansion of ln L over the steps within `room`, by an active-set method."""
    free_step = step = covariance @ gradient
    side, errors = np.zeros(len(step)), np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    for _ in range(4 * len(step)):
        held = side != 0
        ends = np.where(side > 0, room.upper, room.lower)[held]
        multiplier = np.linalg.solve(covariance[np.ix_(held, held)], ends - free_step[held])
        step = free_step + covariance[:, held] @ multiplier
        step[held] = ends
        # A bound that pulls its parameter outwards is not needed.
        if np.any((outwards := multiplier * (side * errors)[held]) > 0):
            side[np.flatnonzero(held)[np.argmax(outwards)]] = 0
        elif np.any((beyond := step - room.clip(step)) != 0) and np.isfinite(beyond).all():
            worst = np.argmax(np.abs(beyond) / errors)
            side[worst] = np.sign(beyond[worst])
        else:
            break
    return room.clip(step)


def _stepped(x: Floats, step: Floats, box: Box) -> Floats:
    """x + step, and exactly on a bound where the step goes all the way to it."""
    return np.where(step <= box.lower - x, box.lower, np.where(step >= box.upper - x, box.upper, x + step))
