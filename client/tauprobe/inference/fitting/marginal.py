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
from tauprobe.inference.errors.monte_carlo import propagated
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.solver import Box, Optimum, newton
from tauprobe.inference.fitting.tolerances import SHIFTED
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.information import at_least, invert
from tauprobe.inference.likelihood.nuisances import Nuisances
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample


@dataclass(frozen=True)
class Covariances:
    """The covariances of the parameters and the nuisances. A parameter that has no error has zeros."""

    statistical: Floats
    """H_θθ⁻¹."""
    response: Floats
    """J, the change of the best θ with ν."""
    precision: Floats
    """C⁻¹, the inverse of the nuisances' covariance."""

    @classmethod
    def of(cls, statistical: Floats, hessian: Floats) -> Self:
        """From H_θθ⁻¹, and the whole Hessian with the nuisances last."""
        statistical, size = np.nan_to_num(statistical), len(statistical)
        response = -statistical @ hessian[:size, size:]
        # Only noise in the observed Hessian can leave a nuisance less well known than its prior says.
        return cls(statistical, response, at_least(hessian[size:, size:] + hessian[size:, :size] @ response))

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


class Profile:
    """θ ↦ ln L(θ, ν̂(θ)), for other samplers. The search for ν̂ starts from its linear trend about the point `best`."""

    def __init__(self, joint: Likelihood, best: Floats) -> None:
        self._joint, (self._theta, self._nu) = joint, joint.split(best)
        size = len(self._theta)
        hessian = joint.hessian(best, by_theta=np.zeros((size, size)))
        self._covariance = np.asarray(np.linalg.inv(at_least(hessian[size:, size:])), dtype=float)
        self._trend = -self._covariance @ hessian[size:, :size]

    def value(self, theta: Floats) -> float:
        return found.value if (found := self._maximum(theta)).converged else np.nan

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        found = self._maximum(theta)
        gradient = self._joint.given(found.theta).value_and_gradient(theta)[1]
        return found.value if found.converged else np.nan, gradient

    def _maximum(self, theta: Floats) -> Optimum:
        start = self._nu + self._trend @ (theta - self._theta)
        anywhere = Box(np.zeros(0), np.zeros(0)).extended(len(start))
        by_nu = self._joint.value_and_shift_gradient
        return newton(lambda nu: by_nu(np.append(theta, nu)), start, self._covariance, anywhere, SHIFTED)


@dataclass(frozen=True)
class MarginalFit:
    """The best θ and ν of the `likelihood` of both."""

    nuisances: Nuisances
    likelihood: Likelihood
    theta: Floats
    nu: Floats
    statistical: Floats
    """H_θθ⁻¹, with NaN for each parameter that has no error."""
    covariances: Covariances
    monte_carlo: Floats
    converged: bool

    @property
    def systematic(self) -> Floats:
        return np.where(np.isnan(self.statistical), np.nan, self.covariances.systematic)


def fit_marginal(problem: Problem, sample: Sample, fit: Fit, shifts: Floats) -> MarginalFit:
    """Start from the `fit` without systematics, and use its draws. `shifts` has shape (3, objects, nuisances)."""
    model, known, size = problem.model, np.isfinite(fit.sigma), shifts.shape[2]
    nuisances = Nuisances.of(fit.likelihood, protocols.groups(model, problem.catalogue.objects), shifts)
    joint = nuisances.added_to(fit.likelihood, fit.theta)
    # The blocks of the Hessian nearly cancel, so all must come from the same draws.
    rough, start = replace(joint, normaliser=fit.hessian_draws), np.pad(fit.theta, (0, size))
    covariance = Covariances.of(fit.covariance, rough.hessian(start, by_theta=fit.covariance)).whole
    if not known.any():
        covariance[: len(known), : len(known)] = np.diag((model.scales * ~fit.unconstrained) ** 2)
        covariance[: len(known)] /= problem.catalogue.size
    best = newton(joint.value_and_gradient, start, covariance, fit.box.extended(size), SHIFTED)

    (theta, nu), hessian = joint.split(best.theta), rough.hessian(best.theta, central=False)
    at_bound = Box(*model.bounds).touches(theta)
    statistical = invert(hessian[: len(theta), : len(theta)], known, at_bound)[0]
    parts = Covariances.of(statistical, hessian)
    scatter = propagated(sample, joint, best.theta, parts.whole[: len(theta)])
    stopped = fit.box.touches(theta) & ~at_bound & (known if known.any() else ~fit.unconstrained)
    scatter = np.where(np.isnan(statistical), np.nan, scatter)
    return MarginalFit(
        nuisances, joint, theta, nu, statistical, parts, scatter, best.converged and not stopped.any()
    )
