"""The maximum-likelihood fit, its statistical errors, and whatever makes it less than an ordinary maximum."""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.fitting.modes import find_modes, refine, separated
from tauprobe.inference.fitting.objective import MANY_PARAMETERS, Objective, away_from_poles
from tauprobe.inference.fitting.solver import AnchoredAt, Box, Optimum, finish
from tauprobe.inference.fitting.tolerances import NEARLY_STATIONARY, STATIONARY, TIGHT
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.efficiency import Efficiency
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.problem import Problem
from tauprobe.sampling.sample import Sample

_DEEPEST_MODE = 8.0
"""A second maximum this far below the first in ln L is excluded at 4σ, and is not reported."""


@dataclass(frozen=True)
class SecondaryMode:
    theta: Floats
    depth: float
    """How far its ln L is below the highest."""


@dataclass(frozen=True)
class Fit:
    """`covariance` is H⁻¹, with NaN for each parameter that has no error from the Hessian."""

    theta: Floats
    covariance: Floats
    likelihood: Likelihood
    subsampled: Likelihood
    """A cheaper likelihood, from a subsample of the draws and of the catalogue."""
    hessian_draws: Normaliser
    """The draws that gave the Hessian, as the likelihood holds them."""
    efficiency: Efficiency
    anchor: Floats
    box: Box
    unconstrained: Mask
    at_bound: Mask
    at_range_edge: Mask
    """The parameters that stopped at the edge of the range to which the draws can be reweighted."""
    positive: bool
    converged: bool
    secondary_modes: tuple[SecondaryMode, ...]
    for_hessian: Sample | None = None
    """The sample that gave the Hessian by forward differences; None if every draw did, by central ones."""
    start: Floats | None = None
    """The earlier fit that this one began from, which a replay needs to give the same bits."""
    poles: tuple[Floats, ...] = ()
    """The points at which the importance weights were trimmed."""

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def directions(self) -> Floats:
        """Row k moves parameter k by one error while the others follow. It is NaN where k has no error."""
        return np.asarray(np.nan_to_num(self.covariance) / self.sigma[:, None])

    @property
    def flags(self) -> list[str]:
        """The names of all that makes this fit less than an ordinary maximum."""
        found = {
            "on_bound": self.at_bound.any(),
            "unconstrained": self.unconstrained.any(),
            "out_of_reach": self.at_range_edge.any(),
            "hessian_not_positive": not self.positive,
            "not_converged": not self.converged,
            "second_maximum": bool(self.secondary_modes),
        }
        return [name for name, holds in found.items() if holds]


def fit(
    problem: Problem, sample: Sample, final: bool = True, start: Floats | None = None, all_draws: bool = False
) -> Fit:
    """Maximize the corrected likelihood.

    A fit that is not `final` only steers the sampling: it has one start, and the expected Hessian. With many
    parameters the Hessian comes from a subsample, which leaves errors uncertain by about 1%, unless `all_draws` is set.
    `start` is an earlier fit to much the same draws.
    """
    start = start if len(sample.centre) > MANY_PARAMETERS or not final else None

    def search(objective: Objective) -> tuple[Floats, list[Optimum]]:
        modes = find_modes(objective, multistart=final, start=start)
        return modes[0].theta, modes

    objective, (best, *others) = away_from_poles(problem, sample, final, search)
    box, unconstrained = objective.box, objective.unconstrained
    rough = None if all_draws or not final else _for_hessian(problem, sample)
    few = None if rough is None else objective.from_draws(rough)
    theta, hessian = (
        _finish(objective, best.theta, few) if final else (best.theta, objective.fisher(best.theta))
    )
    covariance, positive, at_bound = inverse_hessian(objective, theta, hessian)
    if not positive and rough is not None and rough is not sample:
        # The subsample's noise can outweigh the curvature along a direction that the data hardly constrain.
        rough = few = None
        theta, hessian = _finish(objective, best.theta, None)
        covariance, positive, at_bound = inverse_hessian(objective, theta, hessian)

    likelihood = objective.anchored_at(theta)
    gradient = np.where(box.touches(theta), 0, likelihood.value_and_gradient(theta)[1])
    stationary = not gradient @ np.nan_to_num(covariance) @ gradient > (
        STATIONARY if final else NEARLY_STATIONARY
    )
    subsampled = objective.subsampled(128 if rough is None else 32) if final else objective.full
    return Fit(
        theta,
        covariance,
        likelihood,
        subsampled=likelihood if subsampled is objective.full else subsampled,
        hessian_draws=(likelihood if few is None else few(theta)).draws,
        efficiency=objective.efficiency,
        anchor=theta if objective.follows_fit else objective.centre,
        box=box,
        unconstrained=unconstrained,
        at_bound=at_bound,
        at_range_edge=box.touches(theta) & ~at_bound & ~unconstrained,
        positive=positive,
        converged=best.converged and stationary,
        secondary_modes=_secondary_modes(likelihood, theta, others),
        for_hessian=rough,
        start=start,
        poles=objective.trimmed_at,
    )


def _finish(objective: Objective, near: Floats, few: AnchoredAt | None) -> tuple[Floats, Floats]:
    """The exact maximum, and the Hessian there: from the likelihood of a `few` draws, or else from every draw."""
    if few is None:
        return finish(objective.anchored_at, refine(objective, near, TIGHT).theta, objective.box)
    return finish(objective.anchored_at, near, objective.box, lambda at: few(at).hessian(at, central=False))


def inverse_hessian(objective: Objective, theta: Floats, hessian: Floats) -> tuple[Floats, bool, Mask]:
    """The covariance, whether the Hessian is positive, and which parameters are on their own bounds."""
    free = ~objective.unconstrained
    at_bound = Box(*objective.problem.model.bounds).touches(theta) & free
    return *invert(hessian, free, at_bound), at_bound


def _for_hessian(problem: Problem, sample: Sample) -> Sample | None:
    """None for few parameters, whose Hessian can afford every draw."""
    return None if len(problem.model.parameters) <= MANY_PARAMETERS else subsample(problem, sample)


def subsample(problem: Problem, sample: Sample) -> Sample:
    """Enough of the draws to add less noise to the Hessian than the catalogue does."""
    size = max(2**15, 128 * len(problem.counts), 8 * problem.catalogue.size)
    return sample.thinned(size) if len(sample.selected) > 1.5 * size else sample


def _secondary_modes(
    likelihood: Likelihood, theta: Floats, others: list[Optimum]
) -> tuple[SecondaryMode, ...]:
    modes: list[SecondaryMode] = []
    for other in others:
        depth, known = (
            likelihood.value(theta) - likelihood.value(other.theta),
            [theta, *(m.theta for m in modes)],
        )
        if depth < _DEEPEST_MODE and all(separated(likelihood, one, other.theta) for one in known):
            modes.append(SecondaryMode(other.theta, depth))
    return tuple(modes)
