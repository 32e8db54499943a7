"""The covariance that a fit to the selected sample is expected to have.

With s = ∇ ln R less its mean in its group, and sums over the objects that the survey is expected to select,

    V = (A + Π)⁻¹ (B + Π) (A + Π)⁻ᵀ,        B = Σ s sᵀ,        A = Σ s uᵀ,

where Π is the priors' information. Where ε cancels, u = s, and V is the inverse of the Fisher information.
Where ε is measured, u is the gradient under the object's own population. V is then the sandwich covariance of the
estimating equation that a run solves (Godambe 1960), which an error in ε changes only in second order.
"""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.comparison.paired import Blocks, Paired
from tauprobe.inference.comparison.survey import Selected
from tauprobe.inference.likelihood.information import centred, constrained, invert
from tauprobe.inference.likelihood.priors import Priors
from tauprobe.models.model import Model

_DARK_ENERGY = "w0", "wa"


@dataclass(frozen=True)
class ExpectedError:
    sigma: Paired
    """NaN for a parameter that the sample does not constrain."""
    figure_of_merit: Paired | None
    """1 / √det Cov(w0, wa), where both are fitted."""
    influence: Floats
    """How far one more object like each draw would move each parameter."""


def expected_error(sample: Selected, blocks: Blocks, truth: Floats) -> ExpectedError:
    points, weight, model = sample.points, sample.weight, sample.points.model
    prior = Priors.of(model.parameters).information
    s = u = centred(sample.density.log_and_gradient(truth)[1], weight, points.group)
    if sample.measured:
        u = centred(sample.typed_density.log_and_gradient(truth)[1], weight, points.group)
    # Bessel's correction, for the groups that have few draws.
    total, squares = np.bincount(points.group, weight), np.bincount(points.group, weight**2)
    weight = weight / np.maximum(1 - squares[points.group] / total[points.group] ** 2, 0.1)
    weighted = s * weight
    information = weighted @ s.T + prior
    known = constrained(model, information, float(weight.sum()))
    known &= invert(information, known, np.zeros_like(known))[1]
    block, inverse = np.ix_(known, known), np.zeros_like(information)
    inverse[block] = np.linalg.inv((information if u is s else weighted @ u.T + prior)[block])
    covariance = inverse @ information @ inverse.T
    influence = inverse @ s
    response = influence if u is s else covariance @ u

    sigma = np.where(known, np.sqrt(np.diag(covariance)), np.nan)
    of_variance = blocks.deviations(weight * influence * (influence - 2 * response), points.block)
    merit = None
    if has_figure_of_merit(model):
        pair = [model.names.index(name) for name in _DARK_ENERGY]
        merit = blocks.exact(np.array(np.nan))
        if known[pair].all():
            ellipse = covariance[np.ix_(pair, pair)]
            value = np.asarray(np.linalg.det(ellipse) ** -0.5)
            # δ ln det V = tr(V⁻¹ δV)
            terms = np.linalg.solve(ellipse, influence[pair]) * (influence[pair] - 2 * response[pair])
            merit = Paired(
                value, -value / 2 * blocks.total(weight * terms.sum(axis=0), points.block).deviations
            )
    return ExpectedError(Paired(sigma, of_variance / (2 * sigma[:, None])), merit, influence)


def has_figure_of_merit(model: Model) -> bool:
    return set(_DARK_ENERGY) <= set(model.names)
