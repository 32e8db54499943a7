"""Maxima of a log-likelihood inside a box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.likelihood import Likelihood

_CONVERGED = 1e-14
"""The square of the last step, in statistical errors. A Monte Carlo error can be 10⁻⁴ of one."""


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.lower, self.upper))

    def touches(self, theta: Floats) -> Mask:
        return (theta <= self.lower) | (theta >= self.upper)


def climb(likelihood: Likelihood, start: Floats, box: Box, widths: Floats) -> Floats:
    """A nearby maximum, roughly. `widths` are a guess at the statistical errors."""
    reference = likelihood.value(start)

    def cost(x: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.value_and_gradient(start + x * widths)
        if not np.isfinite(value):
            return 1e12, np.zeros_like(x)
        return reference - value, -gradient * widths

    limits = np.column_stack([box.lower - start, box.upper - start]) / widths[:, None]
    options = {"maxcor": 40, "maxiter": 500, "ftol": 1e-11, "gtol": 1e-3}
    x = minimize(cost, np.zeros_like(start), jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return np.where(x <= limits[:, 0], box.lower, np.where(x >= limits[:, 1], box.upper, start + x * widths))


def polish(
    likelihood_at: Callable[[Floats], Likelihood], rough: Likelihood, theta: Floats, box: Box, widths: Floats
) -> tuple[Floats, bool]:
    """Newton's method to where the gradient of `likelihood_at(θ)` vanishes at θ, and whether it got there.

    The first steps take their curvature from the cheaper `rough`.
    """
    hessian = rough.hessian(theta)
    for iteration in range(60):
        likelihood = likelihood_at(theta)
        value, gradient = likelihood.value_and_gradient(theta)
        if iteration % 6 == 5 or not np.all(np.isfinite(hessian)):
            hessian = likelihood.hessian(theta)
        if not np.isfinite(value) or not np.all(np.isfinite(hessian)):
            return theta, False
        moving = ~(((theta <= box.lower) & (gradient <= 0)) | ((theta >= box.upper) & (gradient >= 0)))
        step = np.zeros_like(theta)
        scaled = (hessian * np.outer(widths, widths))[np.ix_(moving, moving)]
        curvature, axes = np.linalg.eigh(scaled)
        pull = axes.T @ (gradient * widths)[moving]
        step[moving] = axes @ (pull / np.maximum(np.abs(curvature), 1e-9)) * widths[moving]
        if step @ gradient < _CONVERGED:
            return box.clip(theta + step), True
        # Near the top, rounding in ln L is larger than the rise, so only long steps are checked.
        while step @ gradient > 1e-5 and not likelihood.value(box.clip(theta + step)) >= value:
            step /= 2
        theta = box.clip(theta + step)
    return theta, False
