"""Systematics as unit-normal nuisance parameters ν, each of which shifts the objects' (m, x1, c).

Shifts are known for the catalogue alone, but S̄ needs them for the draws. A draw gets the mean shift of the objects
in its group. The rest ρ_i of an object's shift adds up to nothing there, so it changes ln S̄ only at second order, by
½ ρ_iᵀ B_g ρ_i, where B_g is the Hessian of ln S̄_g by a common shift. That term joins the prior's.

This takes a shift to be independent of the object's own values. One that is not, such as a rescaling of c by a
retrained light-curve model, also has a Jacobian, without which the fit gains by shrinking the data. Such a shift is
replaced by its regression on those values, which applies to the draws too, so that the Jacobian cancels.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tauprobe.arrays import Columns, Floats, Integers
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.shifts import (
    COLUMNS,
    ShiftMatrix,
    Shifts,
    Term,
    curvatures,
    group_means,
    slopes,
)
from tauprobe.models import protocols
from tauprobe.models.model import Model

_SIGNIFICANT = 4.0
"""The standard deviations by which a shift must depend on the objects' own values to be replaced by a regression."""
_FEWEST_TO_REGRESS = 20


@dataclass(frozen=True)
class Nuisances:
    """The shifts that one standard deviation of each systematic gives the catalogue, and their model for draws."""

    model: Model
    group: Integers
    shifts: Floats
    """The shifts of the catalogue, with shape (3, objects, nuisances)."""
    mean_values: Floats
    """The mean (m − μ, x1, c) of each group's objects, with shape (groups, 3)."""
    mean_shifts: Floats
    """The mean shift in each group, with shape (3, groups, nuisances)."""
    regressions: dict[int, Floats]
    """For each sample in which any shift depends on the values: slopes of shape (3, 3 values, nuisances)."""

    @classmethod
    def of(cls, likelihood: Likelihood, group: Integers, shifts: Floats) -> Self:
        model, objects, weight = likelihood.density.model, likelihood.density.objects, likelihood.weight
        values = _values(model, objects)
        averaging = sparse.csr_array((weight / likelihood.counts[group], (group, np.arange(len(group)))))
        mean_values, mean_shifts = averaging @ values, np.array([averaging @ one for one in shifts])
        values -= mean_values[group]
        shifts, regressions = shifts.copy(), {}
        for sample in np.unique(objects["sample"]).tolist():
            rows = np.flatnonzero(objects["sample"] == sample)
            slope = _regression(values[rows], shifts[:, rows] - mean_shifts[:, group[rows]], weight[rows])
            for k in np.flatnonzero(slope.any(axis=(0, 1))):
                shifts[:, rows, k] = mean_shifts[:, group[rows], k] + slope[:, :, k] @ values[rows].T
                regressions[sample] = slope
        return cls(model, group, shifts, mean_values, mean_shifts, regressions)

    def added_to(self, base: Likelihood, theta: Floats) -> Likelihood:
        """The likelihood of θ and ν. The second-order term B_g is taken at `theta`."""
        draws, columns = base.draws, [COLUMNS[k] for k in self._shifted]
        modelled = self.of_draws(base.density.objects, self.group).terms
        data = self._matrix([Term(COLUMNS[k], self.shifts[k]) for k in self._shifted])
        pairs = zip(data.terms, modelled, strict=True)
        rest = self._matrix([Term(own.column, own.basis - mean.basis @ mean.mixing) for own, mean in pairs])
        s, average = slopes(draws.density, theta, columns), group_means(draws, draws.shares_at(theta))
        hessians = {
            (a, b): base.weight
            * (average @ (one + s[a] * s[b]) - (average @ s[a]) * (average @ s[b]))[self.group]
            for (a, b), one in curvatures(draws.density, theta, columns).items()
        }
        return base.with_shifts(Shifts(data, self.of_draws, np.eye(data.size) + rest.quadratic(hessians)))

    def of_draws(self, objects: Columns, group: Integers) -> ShiftMatrix:
        """Each draw gets the mean shift of its group, plus any regression on its own values."""
        size = len(group)
        bases = [sparse.csr_array((np.ones(size), (np.arange(size), group)), (size, len(self.mean_values)))]
        if self.regressions:
            values = _values(self.model, objects) - self.mean_values[group]
            bases += [sparse.csr_array(values * (objects["sample"] == k)[:, None]) for k in self.regressions]
        basis = sparse.hstack(bases, format="csr")
        mixing = np.concatenate([self.mean_shifts, *self.regressions.values()], axis=1)
        return self._matrix([Term(COLUMNS[k], basis, mixing[k]) for k in self._shifted])

    @property
    def _shifted(self) -> list[int]:
        """The columns that any nuisance moves; m, if none does."""
        return [k for k, one in enumerate(self.shifts) if one.any()] or [0]

    def _matrix(self, terms: list[Term]) -> ShiftMatrix:
        return ShiftMatrix(tuple(terms), self.shifts.shape[2])


def _values(model: Model, objects: Columns) -> Floats:
    """m less the fiducial distance, x1 and c, with shape (n, 3)."""
    hubble = protocols.hubble_diagram(model, objects, model.fiducial)
    assert hubble is not None
    return np.column_stack([objects["m"] - hubble.fitted, objects["x1"], objects["c"]])


def _regression(values: Floats, shifts: Floats, weight: Floats) -> Floats:
    """The slopes of each shift on the values, both less their groups' means; zero unless they are significant.

    Where the values have unit covariance, let I be a shift's sum of squares. If it is independent of them, its nine
    sums of products with them have squares that add up to 3 I by chance, and to at most ν² I² more because the
    values hold ν times the shift. If it is a linear function of them, they add up to N I.
    """
    size, covariance = weight.sum(), np.cov(values.T, aweights=weight, ddof=0) if len(weight) > 1 else None
    if covariance is None or size < _FEWEST_TO_REGRESS or np.linalg.eigvalsh(covariance)[0] < 1e-10:
        return np.zeros((3, 3, shifts.shape[2]))
    root = np.linalg.cholesky(covariance)
    whitening = np.linalg.inv(root)
    values, shifts = values @ whitening.T, np.tensordot(whitening, shifts, 1)
    products, squares = (values.T * weight) @ shifts, (weight @ shifts**2).sum(axis=0)
    # The floor is above rounding, which is all that is left of a shift that is the same for a whole group.
    significant = (products**2).sum(axis=(0, 1)) > _SIGNIFICANT**2 * (3 * squares + squares**2) + 1e-12
    return np.asarray(np.einsum("ab,bck,cd->adk", root, products / size, whitening) * significant)
