"""Newton's method on the gradient, from near a maximum.

An optimiser compares values of ln L, whose rounding hides the last 10⁻⁵ of a statistical error; a Monte Carlo
error can be nearly that small. Where ε is measured the likelihood is also anchored at the fit itself, so the fit
is the root of an estimating equation and not the maximum of one function.
"""

from collections.abc import Callable

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.information import invert

_EXACT, _APPROXIMATE = (1e-14, 1e-8), (2e-13, 1e-3)
"""For each kind of Hessian, squares of a step in statistical errors: the last, and the longest that keeps it."""
_MOST_STEPS, _MOST_HESSIANS = 30, 3


def polish(
    anchored_at: Callable[[Floats], Likelihood],
    theta: Floats,
    box: Box,
    approximate: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Where the gradient of `anchored_at(θ)` vanishes at θ, and the Hessian there, or an `approximate` one."""
    hessian_at = approximate or (lambda point: anchored_at(point).hessian(point))
    hessian, (enough, unchanged) = hessian_at(theta), _EXACT if approximate is None else _APPROXIMATE
    for _ in range(_MOST_HESSIANS - 1):
        start, theta = theta, _newton(anchored_at, theta, hessian, box, enough)
        if not (theta - start) @ hessian @ (theta - start) > unchanged:
            break
        hessian = hessian_at(theta)
    return theta, hessian


def _newton(
    anchored_at: Callable[[Floats], Likelihood], theta: Floats, hessian: Floats, box: Box, enough: float
) -> Floats:
    """With a fixed Hessian, for as long as the steps shrink. Parameters on a bound stay there."""
    best, least = theta, np.inf
    for _ in range(_MOST_STEPS):
        held = box.touches(theta)
        inverse = np.nan_to_num(invert(hessian, ~held & (np.diag(hessian) != 0), held)[0])
        gradient = anchored_at(theta).value_and_gradient(theta)[1]
        if not (decrement := float(gradient @ inverse @ gradient)) < least:
            break
        best, least, theta = theta, decrement, box.clip(theta + inverse @ gradient)
        if decrement < enough:
            return theta
    return best
