"""Shifts of each object's (m, x1, c) that are linear in further parameters: δ_i = D_i ν.

They stand for systematics, and for free distances at nodes in redshift. Only the populations see a shift: the
selection still acts on the values as they were measured. The draws are shifted as the data are, or else ν would take
up the selection bias. ν enters the likelihood only through δ, so all its derivatives follow from those of ln R by
(m, x1, c) and one matrix product, however many parameters there are. The derivatives of ln R are finite differences,
which any population law allows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from tauprobe.arrays import Columns, Floats, Integers
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser

_STEPS = {"m": 1e-4, "x1": 1e-3, "c": 1e-4}
"""The steps of second differences: about a thousandth of each column's scatter."""
_FORWARD = 1e-3
"""First derivatives are forward differences with this fraction of those steps."""
COLUMNS = tuple(_STEPS)

ByColumn = Mapping[str, Floats]
ByPair = Mapping[tuple[str, str], Floats]


@dataclass(frozen=True)
class Term:
    """Adds basis @ mixing @ ν[first:] to one column. The basis has a row for each object, and may be sparse."""

    column: str
    basis: Any
    mixing: Floats | None = None
    first: int = 0

    @property
    def parameters(self) -> slice:
        return slice(self.first, self.first + (self.basis if self.mixing is None else self.mixing).shape[1])

    def mixed(self, by_basis: Any) -> Floats:
        """Turns derivatives by the basis' coefficients, along the last axis, into derivatives by ν."""
        dense = by_basis.toarray() if sparse.issparse(by_basis) else by_basis
        return np.asarray(dense if self.mixing is None else dense @ self.mixing)


@dataclass(frozen=True)
class ShiftMatrix:
    """The matrix D of one set of objects, as a sum of terms. It has `size` parameters."""

    terms: tuple[Term, ...]
    size: int

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in COLUMNS if any(term.column == name for term in self.terms))

    def __add__(self, other: "ShiftMatrix") -> "ShiftMatrix":
        later = (replace(term, first=term.first + self.size) for term in other.terms)
        return ShiftMatrix((*self.terms, *later), self.size + other.size)

    def shift(self, nu: Floats) -> ByColumn:
        """δ = D ν, for each column that it moves."""
        shift: dict[str, Floats] = {}
        for term in self.terms:
            own = nu[term.parameters] if term.mixing is None else term.mixing @ nu[term.parameters]
            shift[term.column] = shift.get(term.column, 0.0) + term.basis @ own
        return shift

    def project(self, by_column: Mapping[str, Any]) -> Floats:
        """Σ_i D_iᵀ v_i, where the last axis of each column's v runs over the objects."""
        total = np.zeros((*next(iter(by_column.values())).shape[:-1], self.size))
        for term in self.terms:
            if term.column in by_column:
                total[..., term.parameters] += term.mixed(by_column[term.column] @ term.basis)
        return total

    def quadratic(self, matrix: ByPair) -> Floats:
        """Σ_i D_iᵀ W_i D_i, where `matrix` holds the entries of the symmetric W_i."""
        total = np.zeros((self.size, self.size))
        for one, other in combinations_with_replacement(self.terms, 2):
            weighted = sparse.diags_array(matrix[one.column, other.column]) @ other.basis
            block = one.mixed(other.mixed(one.basis.T @ weighted).T)
            total[other.parameters, one.parameters] += block
            if one is not other:
                total[one.parameters, other.parameters] += block.T
        return total


@dataclass(frozen=True)
class Shifts:
    """How ν shifts the data and any draws, and the precision matrix Q of its Gaussian prior."""

    data: ShiftMatrix
    of_draws: Callable[[Columns, Integers], ShiftMatrix]
    """The draws and their groups ↦ their matrix D."""
    precision: Floats

    def __add__(self, other: "Shifts") -> "Shifts":
        return Shifts(
            self.data + other.data,
            lambda objects, group: self.of_draws(objects, group) + other.of_draws(objects, group),
            block_diag(self.precision, other.precision),
        )


def slopes(density: MixtureDensity, theta: Floats, columns: Sequence[str]) -> ByColumn:
    """Each object's derivative of ln R by each column."""
    log = density.log(theta)
    return {
        name: (_moved(density, _FORWARD, name).log(theta) - log) / (_FORWARD * _STEPS[name])
        for name in columns
    }


def curvatures(density: MixtureDensity, theta: Floats, columns: Sequence[str]) -> ByPair:
    """Each object's second derivative of ln R by each pair of columns."""
    middle = density.log(theta)

    def difference(*names: str) -> Floats:
        return _moved(density, 1, *names).log(theta) + _moved(density, -1, *names).log(theta) - 2 * middle

    own = {name: difference(name) for name in columns}
    matrix = {(name, name): own[name] / _STEPS[name] ** 2 for name in columns}
    for a, b in combinations(columns, 2):
        matrix[a, b] = matrix[b, a] = (difference(a, b) - own[a] - own[b]) / (2 * _STEPS[a] * _STEPS[b])
    return matrix


def data_hessian(
    matrix: ShiftMatrix, density: MixtureDensity, weight: Floats, theta: Floats
) -> tuple[Floats, Floats]:
    """The second derivatives of Σ_i weight_i ln R_i: by θ and ν, and by ν twice."""
    by_column = _cross(density, theta, density.log_and_gradient(theta)[1], matrix.columns)
    cross = sum(matrix.project({name: mixed * weight}) for name, mixed in by_column)
    second = curvatures(density, theta, matrix.columns)
    return np.asarray(cross), matrix.quadratic({pair: weight * one for pair, one in second.items()})


def normaliser_hessian(
    matrix: ShiftMatrix, draws: Normaliser, counts: Floats, theta: Floats
) -> tuple[Floats, Floats]:
    """The second derivatives of Σ_g N_g ln S̄_g: by θ and ν, and by ν twice.

    The Hessian of each ln S̄ is the draws' mean Hessian of ln R, plus the covariance of their gradients.
    """
    density, columns = draws.density, matrix.columns
    gradient = density.log_and_gradient(theta)[1]
    s, shares = slopes(density, theta, columns), draws.shares_at(theta)
    weight = counts[draws.group] * shares
    centred = gradient - (group_means(draws, shares) @ gradient.T).T[:, draws.group]
    by_column = _cross(density, theta, gradient, columns)
    cross = sum(matrix.project({name: (mixed + centred * s[name]) * weight}) for name, mixed in by_column)
    second = curvatures(density, theta, columns)
    by_nu = matrix.quadratic({(a, b): weight * (one + s[a] * s[b]) for (a, b), one in second.items()})
    means = matrix.project({name: group_means(draws, shares * s[name]) for name in columns})
    return np.asarray(cross), by_nu - (means.T * counts) @ means


def group_means(draws: Normaliser, weight: Floats) -> Any:
    """The sparse matrix that sums over each group's draws with these weights."""
    return sparse.csr_array((weight, (draws.group, np.arange(len(weight)))), (draws.groups, len(weight)))


def _moved(density: MixtureDensity, side: float, *names: str) -> MixtureDensity:
    return density.shifted({name: np.broadcast_to(side * _STEPS[name], density.size) for name in names})


def _cross(
    density: MixtureDensity, theta: Floats, gradient: Floats, columns: Sequence[str]
) -> Iterator[tuple[str, Floats]]:
    """For each column, the derivative by it of `gradient`, which is that of ln R by θ."""
    for name in columns:
        cross = _moved(density, _FORWARD, name).log_and_gradient(theta)[1] - gradient
        yield name, np.divide(cross, _FORWARD * _STEPS[name], out=cross)
