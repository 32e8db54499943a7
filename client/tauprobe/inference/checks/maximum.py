"""Warnings that a fit is not an ordinary maximum."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.errors.monte_carlo import REGION
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.problem import Problem
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import Model

_SHAPE = 3.0
"""The factor by which the fall of ln L may differ from a Gaussian's."""
_COVERED = 0.5
"""How much higher in ln L a second maximum may be than the Gaussian of the errors is at its main parameters."""
MORE_QUERIES = "Raise integration.queries, or set a tighter integration.target"
_DECLARED = (
    "Declared efficiencies do this when too few contaminants are drawn: remove `efficiency`, so that it is "
    f"measured. Or {MORE_QUERIES[0].lower()}{MORE_QUERIES[1:]}."
)


def moved_most(model: Model, theta: Floats, other: Floats) -> dict[str, float]:
    """The values of the first parameter, and of the three that differ most from `other`."""
    shown = sorted({0, *np.argsort(-np.abs(theta - other) / model.scales)[:3].tolist()})
    return {model.names[k]: float(f"{theta[k]:.5g}") for k in shown}


def about_the_maximum(problem: Problem, fit: Fit) -> Iterator[str]:
    model = problem.model
    primary = np.array([parameter.primary for parameter in model.parameters])
    for k, name in enumerate(model.names):
        if fit.at_bound[k]:
            finding = f"{name} is on its bound, at {round(fit.theta[k], 4):g}"
            advice = "If more queries do not move it, the data prefer the bound: sample the log-likelihood."
            yield (
                Reason(f"{finding}, so the errors from the Hessian are only a guide. {advice}")
                if primary[k]
                else Note(f"{finding}, so its own error is only a guide.")
            )
        if fit.unconstrained[k]:
            yield (Reason if primary[k] else str)(
                f"The likelihood does not depend on {name}, which was held at {fit.theta[k]:g} and has no error. "
                "Remove what it describes, such as a population that is never accepted, from the model."
            )
        if fit.at_range_edge[k]:
            start = protocols.start_at(model, {name: float(f"{fit.theta[k]:.5g}")})
            elsewhere = (
                f"{start} and run again; if that does not help, the data do not limit it on this side."
            )
            yield Reason(
                f"This is not a maximum: ln L still rises at {name} = {fit.theta[k]:.5g}, the furthest that the "
                f"draws reach. {_DECLARED if problem.treatment is Treatment.DECLARED else elsewhere}"
            )
    if fit.poles:
        yield Note(
            "A few draws of negative weight, far in a tail, led the search astray, and were left out of the fit."
        )
    if not fit.positive:
        yield Reason(
            "The Hessian is not positive definite, so the fit has no statistical or Monte Carlo errors. "
            f"{MORE_QUERIES}; if that does not help, the data cannot tell the parameters apart."
        )
    if not fit.converged:
        yield Reason(f"The fit did not converge, so do not use its values. {MORE_QUERIES}.")
    for mode in fit.secondary_modes:
        point = ", ".join(
            f"{name} = {value:g}" for name, value in moved_most(model, mode.theta, fit.theta).items()
        )
        finding = f"There is a second maximum at {point}, lower by {mode.depth:.2g} in ln L"
        # A Gaussian of the fit's own errors falls by half the square of the distance.
        distance = np.fmax.reduce(np.where(primary, np.abs(mode.theta - fit.theta) / fit.sigma, 0))
        if distance**2 / 2 < mode.depth + _COVERED:
            yield Note(f"{finding}. The errors of the main parameters cover it.")
        else:
            advice = "If it outlasts more queries, sample the log-likelihood."
            yield Reason(f"{finding}, which the errors do not cover. {advice}")


def about_the_shape(model: Model, fit: Fit) -> Iterator[str]:
    """The search for other maxima is rough, and can miss one along a ridge. This finds the ridge itself."""
    # Every other flag has already put the errors in doubt.
    if set(fit.flags) - {"unconstrained"}:
        return
    top, primary = fit.likelihood.value(fit.theta), [parameter.primary for parameter in model.parameters]
    for k, side in product(np.flatnonzero(primary & np.isfinite(fit.sigma)), (-1, 1)):
        direction = side * fit.directions[k]
        # Nearer than half an error, a fall says little.
        if (t := min(REGION, fit.box.longest_step(fit.theta, direction))) < 0.5:
            continue
        fall, gaussian = top - fit.likelihood.value(fit.box.clip(fit.theta + t * direction)), t**2 / 2
        if np.isnan(fall):
            yield Reason(
                f"Monte Carlo noise makes S̄ negative {t:.2g}σ from the best fit in {model.names[k]}, so the "
                f"likelihood has no value there. {MORE_QUERIES}."
            )
            return
        if fall < gaussian / _SHAPE or fall > gaussian * _SHAPE:
            yield (Reason if fall < gaussian else str)(
                f"The likelihood is far from Gaussian: {t:.2g}σ from the best fit in {model.names[k]}, ln L has "
                f"fallen by {fall:.3g} and not by {gaussian:.2g}. Treat sigma as a rough guide. For a survey's "
                "cosmology quote its interval; otherwise sample the log-likelihood. If parameters lie on a curved "
                "ridge, a prior on one of them straightens it."
            )
            return
