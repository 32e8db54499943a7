"""Where a misspecified fit converges: its pseudo-true parameters (White 1982).

The survey yields a_j objects like draw j. A fit with the density R expects e_j(θ) of them, which is the draw's
weight under the fit's own selection, reweighted to θ and scaled to the data's count in its group. The fit solves

    F(θ) = Σ_j (a_j − e_j(θ)) ∇ ln R(d_j; θ) + ∇ ln prior = 0.

Both sums are over the same draws, so their noise cancels but for where the two selections differ. Each term of F,
times H⁻¹, is that draw's influence on the root. The priors are centred on the truth, so that they shift nothing.

F is the gradient of a `Likelihood` whose data are the draws themselves. Its root is sought on a few thousand of the
draws, and finished on all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.comparison.paired import Blocks, Paired
from tauprobe.inference.comparison.points import Points
from tauprobe.inference.fitting import tolerances
from tauprobe.inference.fitting.solver import Box, bounded_step, maximize_anchored, newton
from tauprobe.inference.likelihood.corrected import Likelihood, hessian_by_differences
from tauprobe.inference.likelihood.information import at_least, constrained
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser

_COARSE = 4096
_NEARLY_RIGHT = 0.2
"""Within this distance of the truth, in units of one object's scatter, the Hessian is taken for the information."""
_SMALL_SHIFT, _FAR = 0.1, 4.0
"""In units of a parameter's scale: the shift from which the profile of ln L is examined, and how much further."""
_AS_HIGH = 0.005
"""The difference in ln L for each object that the noise of a few thousand draws can make between two maxima."""
_LEAST_CURVATURE = 0.1
"""A wrong fit's Hessian on a subsample need not be positive, so it is kept above this share of the information."""


@dataclass(frozen=True)
class WrongFit:
    points: Points
    truth: Floats
    data: Floats
    """a_j, the objects like each draw that the survey yields."""
    log_weight: Floats
    """ln of each draw's weight under the fit's selection, over the density that it is reweighted by."""
    offset: Floats
    """The logarithm of each population's factor in R, which is −inf for a population that the fit lacks."""
    typed: bool
    """Whether a draw is reweighted by its own population's density, and not by R."""

    @cached_property
    def usable(self) -> "WrongFit":
        """The fit without the groups that lack either data or draws, and with the others numbered from 0."""
        group = self.points.group
        kept = (np.bincount(group, np.isfinite(self.log_weight)) > 0) & (np.bincount(group, self.data) > 0)
        if kept.all():
            return self
        fit = self._take(kept[group])
        return replace(fit, points=replace(fit.points, group=(np.cumsum(kept) - 1)[fit.points.group]))

    @cached_property
    def coarse(self) -> "WrongFit":
        """The fit to a few thousand of the draws, with the same expected number of objects."""
        fit = self._take(rows := self.points.position < _COARSE / len(self.points))
        return replace(fit, data=fit.data * (len(rows) / max(rows.sum(), 1))).usable

    def anchored_at(self, theta: Floats) -> Likelihood:
        if not self.typed:
            return self.likelihood
        log_weight = self.log_weight + self._typed_density.log(theta)
        return self.likelihood.anchored_at(theta, np.exp(log_weight - log_weight.max()))

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        return self.anchored_at(theta).value_and_gradient(theta)

    def linearised(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each draw's term of F, with shape (parameters, draws), and the Fisher information."""
        likelihood = self.anchored_at(theta)
        scores, expected = likelihood.draw_scores(theta, np.eye(len(theta)))
        return scores * (self.data - expected), (scores * expected) @ scores.T + likelihood.priors.information

    @cached_property
    def likelihood(self) -> Likelihood:
        density, group = self.points.density(self.offset), self.points.group
        counts = np.bincount(group, self.data).astype(float)
        draws = Normaliser(density, np.ones(len(group)), -self.log_weight, group, len(counts))
        return Likelihood(density, self.data, counts, draws, prior_centre=self.truth)

    @cached_property
    def _typed_density(self) -> MixtureDensity:
        return self.points.density(None)

    def _take(self, rows: Mask) -> "WrongFit":
        parts = self.data[rows], self.log_weight[rows], self.offset[:, rows]
        return WrongFit(self.points.take(rows), self.truth, *parts, self.typed)


@dataclass(frozen=True)
class Shift:
    shift: Paired
    """The root less the truth; NaN for a parameter that the fit does not constrain, and for all if it diverges."""
    at_bound: Mask


# A trial step may overflow, or empty a group. The likelihood is then NaN, and the solver steps back.
@np.errstate(all="ignore")
def first_guess(fit: WrongFit, start: Floats | None = None, held: Mask | bool = False) -> Floats:
    """The root for a few of the draws, or the `start` if they have none. By default the start is the truth."""
    coarse, model, start = fit.coarse, fit.points.model, fit.truth if start is None else start
    if not len(coarse.points) or not np.isfinite(information := coarse.linearised(start)[1]).all():
        return start
    free = constrained(model, information, float(coarse.data.sum())) & np.logical_not(held)
    box = Box(*(np.where(free, bound, start) for bound in model.bounds))
    information += np.diag(model.scales**-2)
    found = maximize_anchored(coarse.anchored_at, start, information, box, tolerances.ROUGH)
    return found.theta if found.converged else start


@np.errstate(all="ignore")
def is_ambiguous(fit: WrongFit, root: Floats) -> bool:
    """Whether ln L is about as high, or higher, much further along the largest shift of a main parameter.

    A fit that lacks a population can stretch the cosmology to cover it. The profile of ln L is then nearly flat, and
    which of its shallow maxima a given set of draws finds is a matter of chance.
    """
    model, coarse = fit.points.model, fit.coarse
    shift = np.where([one.primary for one in model.parameters], (root - fit.truth) / model.scales, 0)
    if abs(shift[k := int(np.argmax(np.abs(shift)))]) < _SMALL_SHIFT or not len(coarse.points):
        return False
    held = np.arange(len(root)) == k
    far = first_guess(fit, Box(*model.bounds).clip(root + _FAR * np.sign(shift) * model.scales * held), held)
    likelihood = coarse.anchored_at(root)
    return bool(likelihood.value(far) > likelihood.value(root) - _AS_HIGH * coarse.data.sum())


@np.errstate(all="ignore")
def pseudo_true(fit: WrongFit, blocks: Blocks, start: Floats) -> Shift:
    """The root near `start`, which should be a `first_guess`, with its Monte Carlo error."""
    fit, model = fit.usable, fit.points.model
    diverged = Shift(blocks.exact(np.full(len(start), np.nan)), np.zeros(len(start), bool))
    if not len(fit.points):
        return diverged
    few, box = fit.coarse if len(fit.coarse.points) else fit, Box(*model.bounds)
    information, shift = few.linearised(start)[1], start - fit.truth
    excess = 0 * information
    if shift @ information @ shift > _NEARLY_RIGHT**2 * few.data.sum():
        excess = hessian_by_differences(model, few.value_and_gradient, start, central=False) - information
    if not np.isfinite(excess).all():
        return diverged
    free = constrained(model, information, float(few.data.sum()))

    def inverse(information: Floats, moving: Mask) -> Floats:
        floor = _LEAST_CURVATURE * information + np.diag(
            (1e3 * model.scales) ** -2 + 1e-12 * np.diag(information)
        )
        covariance, block = np.zeros_like(floor), np.ix_(moving, moving)
        covariance[block] = np.linalg.inv(at_least(information + excess, floor)[block])
        return covariance

    root = newton(fit.value_and_gradient, start, inverse(information, free), box, tolerances.STEERING)
    terms, information = fit.linearised(root.theta)
    if not (root.converged and np.isfinite(information).all()):
        return diverged
    gradient = terms.sum(axis=1) + fit.likelihood.priors.gradient(root.theta)
    room = Box(box.lower - root.theta, box.upper - root.theta)
    step = bounded_step(inverse(information, free), gradient, room)
    held = free & room.touches(step)
    deviations = inverse(information, free & ~held) @ blocks.deviations(terms, fit.points.block)
    return Shift(Paired(np.where(free, root.theta + step - fit.truth, np.nan), deviations), held)
