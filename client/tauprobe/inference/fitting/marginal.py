"""The fit with the systematics' nuisance parameters marginalised, by Laplace's method.

ln L is nearly quadratic in ν, so its integral over ν is its maximum there, times a factor that hardly depends on θ
and is left out. With H the Hessian of −ln L, the best θ follows ν as J = −H_θθ⁻¹ H_θν. The nuisances have the
covariance C = (H_νν + H_νθ J)⁻¹, and add J C Jᵀ to that of θ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.solver import LOOSE, Box, maximize
from tauprobe.inference.likelihood.corrected import Normaliser
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.nuisances import Nuisances
from tauprobe.inference.likelihood.shifts import ShiftedLikelihood
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample

_TIGHT, _SEARCH = 1e-5, 1e-2
"""Squares of the last step in ν, in errors."""
_STATIONARY = 0.01
"""The square of the longest Newton step in θ, in errors, that may be left at a maximum."""
_MOST_STEPS, _MOST_SEARCHES = 50, 3


@dataclass(frozen=True)
class Covariances:
    """Of some parameters and of the nuisances. A parameter that has no error has zeros."""

    statistical: Floats
    response: Floats
    """J."""
    precision: Floats
    """C⁻¹."""

    @classmethod
    def of(cls, statistical: Floats, cross: Floats, own: Floats) -> Self:
        statistical = np.nan_to_num(statistical)
        response = -statistical @ cross
        sizes, axes = np.linalg.eigh(own + cross.T @ response)
        # Only noise in the observed Hessian can leave a nuisance less well known than its prior says.
        return cls(statistical, response, (axes * np.maximum(sizes, 1)) @ axes.T)

    @cached_property
    def nuisances(self) -> Floats:
        return np.asarray(np.linalg.inv(self.precision), dtype=float)

    @property
    def systematic(self) -> Floats:
        return self.response @ self.nuisances @ self.response.T

    @property
    def whole(self) -> Floats:
        """H⁻¹, over the parameters and then the nuisances."""
        between = self.response @ self.nuisances
        return np.block([[self.statistical + self.systematic, between], [between.T, self.nuisances]])

    def alone(self, members: Mask) -> Floats:
        """The variance that these nuisances would add to each parameter, if there were no others."""
        return _diagonal(self.response[:, members], self.precision[np.ix_(members, members)])

    def removed(self, members: Mask) -> Floats:
        """The variance that each parameter would lose, if these nuisances were known."""
        return _diagonal(self.response @ self.nuisances[:, members], self.nuisances[np.ix_(members, members)])


def _diagonal(rows: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.sum(rows * np.linalg.solve(matrix, rows.T).T, axis=1))


@dataclass(frozen=True)
class Marginal:
    """θ ↦ ln L(θ, ν̂(θ)). The search for ν̂ starts from its linear trend about (`theta`, `nu`)."""

    joint: ShiftedLikelihood
    theta: Floats
    nu: Floats
    cross: Floats
    own: Floats
    """The blocks H_θν and H_νν there."""
    inverse: Floats
    """Of H_νν, made positive."""

    @classmethod
    def about(cls, joint: ShiftedLikelihood, theta: Floats, nu: Floats) -> Self:
        cross, own = joint.hessian(theta, nu)
        sizes, axes = np.linalg.eigh(own)
        return cls(joint, theta, nu, cross, own, (axes / np.maximum(sizes, 1)) @ axes.T)

    def value(self, theta: Floats) -> float:
        return self.best(theta)[0]

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        value, nu = self.best(theta)
        return value, self.joint.at(nu).value_and_gradient(theta)[1]

    def best(self, theta: Floats, rival: float | None = None) -> tuple[float, Floats]:
        """The maximum over ν, or NaN, and where it is; only roughly, if it is just to be compared with a `rival`.

        These are Newton steps with a fixed Hessian, whose length follows the last change in the gradient (Barzilai and
        Borwein 1988), since the true Hessian scales with the populations' widths.
        """
        nu, length = self.nu - self.inverse @ ((theta - self.theta) @ self.cross), 1.0
        value, gradient = self.joint.value_and_gradient(theta, nu)
        for _ in range(_MOST_STEPS):
            step = self.inverse @ gradient
            rise = float(gradient @ step)
            if not rise > (_TIGHT if rival is None else _SEARCH + 0.2 * abs(value + rise / 2 - rival)):
                return value + length * rise / 2, nu + length * np.nan_to_num(step)
            nu = nu + length * step
            value, gradient = self.joint.value_and_gradient(theta, nu)
            length = float(np.clip(length / max(1 - float(gradient @ step) / rise, 0.25), 1e-3, 4))
        return np.nan, self.nu

    def maximized(self, covariance: Floats, box: Box, free: Mask) -> tuple["Marginal", bool]:
        """The same about its maximum, and whether that was found. A rough `covariance` of θ scales the steps."""
        information, known = np.diag(self.joint.base.density.model.scales**-2), np.diag(covariance) > 0
        information[np.ix_(known, known)] += np.linalg.inv(covariance[np.ix_(known, known)])
        box = Box(np.where(free, box.lower, self.theta), np.where(free, box.upper, self.theta))
        value, nu = self.best(self.theta, self.joint.at(self.nu).value(self.theta))
        best = maximize(search := _Search(replace(self, nu=nu), value), self.theta, information, box, LOOSE)
        return Marginal.about(self.joint, best.theta, search.highest.best(best.theta)[1]), best.converged


@dataclass
class _Search:
    """For an optimiser. ν̂ is sought from the highest point so far, and then seldom takes a second step."""

    highest: Marginal
    top: float

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        value, nu = self.highest.best(theta, self.top)
        if value > self.top:
            self.highest, self.top = replace(self.highest, theta=theta, nu=nu), value
        return value, self.highest.joint.at(nu).value_and_gradient(theta)[1]


@dataclass(frozen=True)
class MarginalFit:
    nuisances: Nuisances
    likelihood: Marginal
    """About the best fit."""
    statistical: Floats
    """H_θθ⁻¹ there, with NaN for each parameter that has no error."""
    monte_carlo: Floats
    converged: bool

    @property
    def theta(self) -> Floats:
        return self.likelihood.theta

    @cached_property
    def covariances(self) -> Covariances:
        return Covariances.of(self.statistical, self.likelihood.cross, self.likelihood.own)

    @property
    def systematic(self) -> Floats:
        return np.where(np.isnan(self.statistical), np.nan, self.covariances.systematic)


def fit_marginal(problem: Problem, sample: Sample, fit: Fit, shifts: Floats) -> MarginalFit:
    """From the fit without systematics, and with its draws. `shifts` has shape (3, objects, nuisances)."""
    group, known = protocols.groups(problem.model, problem.catalogue.objects), np.isfinite(fit.sigma)
    nuisances = Nuisances.of(fit.likelihood, group, shifts)
    joint = nuisances.likelihood(fit.likelihood, fit.theta, hessian_draws(problem, sample, fit))
    final = Marginal.about(joint, fit.theta, np.zeros(joint.data.size))
    directions = Covariances.of(fit.covariance, final.cross, final.own).whole[: len(known)]
    free = known if known.any() else ~fit.unconstrained
    # The search compares rough values, so it may stop short, and is then repeated with the Hessian where it did.
    for _ in range(_MOST_SEARCHES):
        final, converged = final.maximized(directions[:, : len(known)], fit.box, free)
        at_bound = Box(*problem.model.bounds).touches(final.theta)
        statistical = invert(joint.hessian_by_theta(final.theta, final.nu), known, at_bound)[0]
        directions = Covariances.of(statistical, final.cross, final.own).whole[: len(known)]
        gradient = np.where(
            fit.box.touches(final.theta), 0, joint.at(final.nu).value_and_gradient(final.theta)[1]
        )
        if converged := converged and float(gradient @ directions[:, : len(known)] @ gradient) < _STATIONARY:
            break
    scatter = monte_carlo_covariance(sample, joint, final.theta, final.nu, directions)
    out_of_reach = fit.box.touches(final.theta) & ~at_bound & free
    return MarginalFit(
        nuisances,
        final,
        statistical,
        monte_carlo=np.where(np.isnan(statistical), np.nan, scatter),
        converged=converged and not out_of_reach.any(),
    )


def hessian_draws(problem: Problem, sample: Sample, fit: Fit) -> Normaliser | None:
    """The subsample that gave the fit's own Hessian, if one did."""
    if fit.for_hessian is None or fit.for_hessian is sample:
        return None
    draws = fit.for_hessian.selected
    draws = draws.take(np.argsort(protocols.groups(problem.model, draws.objects), kind="stable"))
    return Normaliser.of(problem, fit.efficiency, draws, sample.centre, fit.anchor)


def monte_carlo_covariance(
    sample: Sample, joint: ShiftedLikelihood, theta: Floats, nu: Floats, directions: Floats
) -> Floats:
    """Of the parameters whose rows of H⁻¹ are `directions`, by the delta method, with ε taken as known."""
    # A fit holds its draws sorted by group.
    order = np.argsort(protocols.groups(joint.base.density.model, sample.selected.objects), kind="stable")
    deviations = sample.deviations(joint.influence(theta, nu, directions)[:, np.argsort(order)])
    return deviations @ deviations.T
