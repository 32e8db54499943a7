"""The selection fraction S̄ and its derivatives at the centre of a sample, by the importance sum.

With s = ∂ ln p(T, object | θ) / ∂θ, a draw of weight w adds w to S̄, w s to its gradient, and the derivative
of w(θ) s(θ) to its Hessian.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.fields import Keyed, Named
from tauprobe.inference.fitting.objective import MANY_PARAMETERS
from tauprobe.inference.likelihood.corrected import inside
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import reweight
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Sample

_MOST_SECOND_DERIVATIVES = 4
_ROUGH = 2**15
"""With many parameters, the number of draws from which the second derivatives are taken."""


@dataclass(frozen=True)
class Estimate(Keyed):
    value: float
    mc_error: float


@dataclass(frozen=True)
class SelectionFraction(Keyed):
    """S̄ at the fiducial parameters; `hessian` covers the first four of them."""

    sbar: Estimate
    gradient: Named[Estimate]
    hessian: Named[Named[Estimate]]


def selection_fraction(model: Model, sample: Sample) -> SelectionFraction:
    draws = sample.selected
    density = MixtureDensity.typed(model, draws.objects)
    log_centre, gradient = density.log_and_gradient(sample.centre)
    names = model.names[:_MOST_SECOND_DERIVATIVES]

    def estimates(terms: Floats, of: Sample = sample) -> list[Estimate]:
        return [Estimate(float(row.sum()), float(of.error(row)[0])) for row in terms]

    first = Named(zip(model.names, estimates(draws.weight * gradient), strict=True))
    sbar, rough = estimates(draws.weight[None])[0], sample
    if len(model.parameters) > MANY_PARAMETERS and len(draws) > 2 * _ROUGH:
        draws = (rough := sample.thinned(_ROUGH)).selected
        density = MixtureDensity.typed(model, draws.objects)
        log_centre = density.log(sample.centre)

    def gradient_terms(theta: Floats) -> Floats:
        log_density, gradient = density.log_and_gradient(theta)
        return np.asarray(draws.weight * np.exp(log_density - log_centre) * gradient[: len(names)])

    steps = 1e-4 * model.scales
    theta, hessian = inside(model, sample.centre, steps), {}
    for name, step in zip(names, np.diag(steps), strict=False):
        terms = (gradient_terms(theta + step) - gradient_terms(theta - step)) / (2 * step.sum())
        hessian[name] = Named(zip(names, estimates(terms, rough), strict=True))
    return SelectionFraction(sbar, first, Named(hessian))


def stage_efficiencies(
    model: Model, sample: Sample, thresholds: Floats, theta: Floats
) -> list[dict[str, Any]]:
    """For each stage, the fraction of the objects reaching it that pass: in all, and for each population.

    These are weighted to follow the model at `theta`, wherever a sampler put its queries.
    """
    weight = reweight(model, sample.queried, sample.centre, theta)
    population, stages = sample.queried.objects[TRUE_TYPE], []
    for scores, threshold in zip(sample.scores.T, thresholds, strict=True):
        reached = np.bincount(population, weight * np.isfinite(scores), len(model.populations))
        passed = np.bincount(
            population, weight * (np.isfinite(scores) & (scores >= threshold)), len(model.populations)
        )
        with np.errstate(invalid="ignore"):
            each = dict(zip(model.populations, (passed / reached).tolist(), strict=True))
            stages.append(
                {"efficiency": float(passed.sum() / reached.sum()), "efficiency_by_population": each}
            )
    return stages
