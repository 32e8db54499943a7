"""The selection-corrected likelihood (Kim 2020, arXiv:2007.11100), which every fit uses:

    ln L(θ, ν) = Σ_i a_i ln R(d_i + δ_i(ν); θ) − Σ_g N_g ln S̄_g(θ, ν) + ln prior(θ) − ½ νᵀQν

The data d_i have weights a_i, which add up to N_g in group g. R is in `mixture.py`, and S̄ in `normaliser.py`. The
shifts δ and their parameters ν are optional, and are in `shifts.py`. A point x is θ followed by any ν.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.likelihood.priors import Priors
from tauprobe.inference.likelihood.shifts import (
    ShiftMatrix,
    Shifts,
    data_hessian,
    normaliser_hessian,
    slopes,
)
from tauprobe.memo import Memo
from tauprobe.models.model import Model


@dataclass(frozen=True)
class Likelihood:
    """With no `normaliser` the selection is ignored, which gives the uncorrected fit."""

    density: MixtureDensity
    weight: Floats
    counts: Floats
    normaliser: Normaliser | None
    shifts: Shifts | None = None
    prior_centre: Floats | None = None
    """Replaces the means of the model's priors."""

    @property
    def model(self) -> Model:
        return self.density.model

    @property
    def draws(self) -> Normaliser:
        """The normaliser of a likelihood that is known to have one."""
        assert self.normaliser is not None
        return self.normaliser

    @cached_property
    def priors(self) -> Priors:
        priors = Priors.of(self.model.parameters)
        return priors if self.prior_centre is None else replace(priors, mean=self.prior_centre)

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """θ and ν."""
        return x[: len(self.model.parameters)], x[len(self.model.parameters) :]

    def anchored_at(self, theta: Floats, weight: Floats) -> Self:
        """The likelihood whose draws have this `weight` at `theta`."""
        moved = replace(self.draws, weight=weight, log_anchor=self.draws.density.log(theta))
        return replace(self, normaliser=moved)

    def with_shifts(self, shifts: Shifts) -> Self:
        """With further shifts, whose parameters come last."""
        return replace(self, shifts=shifts if self.shifts is None else self.shifts + shifts)

    def given(self, nu: Floats) -> Self:
        """The likelihood of θ alone, with the objects and draws shifted by `nu`, and without the term in Q."""
        if self.shifts is None:
            return self
        drawn = replace(self.draws, density=self.draws.density.shifted(self._draw_shifts.shift(nu)))
        density = self.density.shifted(self.shifts.data.shift(nu))
        return replace(self, density=density, normaliser=drawn, shifts=None)

    def value(self, x: Floats) -> float:
        theta, nu = self.split(x)
        if self.shifts is not None:
            return self.given(nu).value(theta) - float(nu @ self.shifts.precision @ nu) / 2
        total = self.weight @ self.density.log(theta) + self.priors.log_density(theta)
        if self.normaliser is not None:
            total -= self.counts @ self.normaliser.shares(self.normaliser.density.log(theta))[1]
        return float(total)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self._memo.get(x, lambda: self._evaluate(x))
        return value, gradient.copy()

    def value_and_shift_gradient(self, x: Floats, moved: "Likelihood | None" = None) -> tuple[float, Floats]:
        """ln L and its gradient by ν alone, which is quicker. `moved` is `given(ν)`, if that is at hand."""
        assert self.shifts is not None
        theta, nu = self.split(x)
        moved, gradient = moved or self.given(nu), -self.shifts.precision @ nu
        value = moved.value(theta) + float(nu @ gradient) / 2
        for matrix, density, weight in (
            (self.shifts.data, moved.density, self.weight),
            (self._draw_shifts, moved.draws.density, -moved.expected_counts(theta)),
        ):
            by_column = slopes(density, theta, matrix.columns)
            gradient += matrix.project({name: weight * slope for name, slope in by_column.items()})
        return value, gradient

    def hessian(self, x: Floats, central: bool = True, by_theta: Floats | None = None) -> Floats:
        """H = −∂² ln L. The block `by_theta` is most of the work, so it may be given if it is known."""
        theta, nu = self.split(x)
        moved = self.given(nu)
        if by_theta is None:
            by_theta = hessian_by_differences(self.model, moved.value_and_gradient, theta, central)
        if self.shifts is None:
            return by_theta
        of_data = data_hessian(self.shifts.data, moved.density, self.weight, theta)
        of_draws = normaliser_hessian(self._draw_shifts, moved.draws, self.counts, theta)
        cross, by_nu = (drawn - observed for drawn, observed in zip(of_draws, of_data, strict=True))
        return np.block([[by_theta, cross], [cross.T, by_nu + self.shifts.precision]])

    def expected_counts(self, theta: Floats) -> Floats:
        """How many of the catalogue's objects each draw stands for at `theta`, with no shifts."""
        return np.asarray(self.counts[self.draws.group] * self.draws.shares_at(theta))

    def draw_scores(self, x: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """Each draw's derivative of ln R along each direction, less its group's mean; and `expected_counts`."""
        scores, means, shares = self._uncentred_draw_scores(x, directions)
        for row, mean in zip(scores, means, strict=True):
            row -= mean.take(self.draws.group)
        return scores, self.counts[self.draws.group] * shares

    def object_scores(self, x: Floats, directions: Floats, group: Integers) -> Floats:
        """Each object's derivative of ln R along each direction, less the mean that the draws expect in its `group`."""
        theta, nu = self.split(x)
        scores = _scores(self.given(nu).density, self.shifts.data if self.shifts else None, theta, directions)
        return np.asarray(scores - self._uncentred_draw_scores(x, directions)[1][:, group])

    def influence(self, x: Floats, directions: Floats) -> Floats:
        """Each draw's part in the derivative of ln L along each direction, with shape (directions, draws).

        Along a row of H⁻¹, this is how far the draw moves that parameter's best fit.
        """
        scores, expected = self.draw_scores(x, directions)
        return np.asarray(np.multiply(scores, -expected, out=scores))

    @cached_property
    def _memo(self) -> Memo[tuple[float, Floats]]:
        return Memo()

    @cached_property
    def _draw_shifts(self) -> ShiftMatrix:
        assert self.shifts is not None
        return self.shifts.of_draws(self.draws.density.objects, self.draws.group)

    def _uncentred_draw_scores(self, x: Floats, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """Each draw's derivatives, their means in each group, and each draw's share of its group."""
        theta, nu = self.split(x)
        draws = self.given(nu).draws
        scores = _scores(draws.density, self._draw_shifts if self.shifts else None, theta, directions)
        shares = draws.shares_at(theta)
        return (
            scores,
            np.array([np.bincount(draws.group, shares * row, draws.groups) for row in scores]),
            shares,
        )

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        theta, nu = self.split(x)
        if self.shifts is not None:
            by_theta = (moved := self.given(nu)).value_and_gradient(theta)[1]
            value, by_nu = self.value_and_shift_gradient(x, moved)
            return value, np.append(by_theta, by_nu)
        value, gradient = self.priors.log_density(theta), self.priors.gradient(theta)
        if self.normaliser is not None and self.normaliser.density is self.density:
            # The data are the draws themselves with other weights, so one pass serves both sums.
            scores = self.density.log_and_gradient(theta)[1]
            return self.value(theta), gradient + scores @ (self.weight - self.expected_counts(theta))
        for rows, log_density, scores in self.density.by_chunk(theta):
            value += float(log_density @ self.weight[rows])
            gradient += scores @ self.weight[rows]
        if self.normaliser is not None:
            log_sbar, gradients = self.normaliser.log_and_gradient(theta)
            value -= float(self.counts @ log_sbar)
            gradient -= self.counts @ gradients
        return float(value), gradient


def _scores(density: MixtureDensity, shifts: ShiftMatrix | None, theta: Floats, directions: Floats) -> Floats:
    """The derivatives of ln R along directions in θ and ν, with shape (directions, objects)."""
    scores = np.empty((len(directions), density.size))
    for rows, _, gradient in density.by_chunk(theta):
        np.matmul(directions[:, : len(theta)], gradient, out=scores[:, rows])
    if shifts is not None and (by_column := slopes(density, theta, shifts.columns)):
        for row, direction in zip(scores, directions, strict=True):
            shift = shifts.shift(direction[len(theta) :])
            row += sum(slope * shift[name] for name, slope in by_column.items())
    return scores


Differentiable = Callable[[Floats], tuple[float, Floats]]
"""A point ↦ ln L and its gradient there."""


def hessian_by_differences(model: Model, function: Differentiable, theta: Floats, central: bool) -> Floats:
    """−∂² ln L, from differences of the analytic gradient. Forward differences take half the time of central ones."""
    steps = (1e-4 if central else 1e-6) * model.scales
    theta = inside(model, theta, steps)
    middle = None if central else function(theta)[1]
    rows = [
        (function(theta - step)[1] if middle is None else middle) - function(theta + step)[1]
        for step in np.diag(steps)
    ]
    matrix = np.array(rows) / ((1 + central) * steps[:, None])
    return (matrix + matrix.T) / 2


def inside(model: Model, theta: Floats, margin: Floats) -> Floats:
    """The nearest point within the model's bounds that has room for a finite difference on both sides."""
    lower, upper = model.bounds
    return np.asarray(np.clip(theta, lower + margin, upper - margin))
