"""The likelihood when each object's values are shifted by δ_i = D_i ν, linearly in further parameters ν.

    ln L(θ, ν) = Σ_i ln R(d_i + δ_i; θ) − Σ_g N_g ln Σ_{j∈g} w_j R(d_j + δ_j; θ) / R(d_j; anchor) − ½ νᵀQν

Only the populations see a shift: the selection still acts on the values as they were measured. The draws are shifted
as the data are, or else ν would take up the selection bias. ν enters only through δ, so all its derivatives
follow from those of ln R by (m, x1, c) and one matrix product, however many parameters there are. Those come
from finite differences, which any population law allows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.likelihood.corrected import Likelihood, Normaliser
from tauprobe.inference.likelihood.mixture import MixtureDensity

_STEPS = {"m": 1e-4, "x1": 1e-3, "c": 1e-4}
"""About a thousandth of each column's scatter."""
_FORWARD = 1e-3
"""The fraction of those steps that first derivatives take, forwards only."""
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
        """Derivatives by the basis' coefficients, along the last axis, as derivatives by ν."""
        dense = by_basis.toarray() if sparse.issparse(by_basis) else by_basis
        return np.asarray(dense if self.mixing is None else dense @ self.mixing)


@dataclass(frozen=True)
class Design:
    """The matrix D of one set of objects, as a sum of terms."""

    terms: tuple[Term, ...]
    size: int

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in COLUMNS if any(term.column == name for term in self.terms))

    def __add__(self, other: "Design") -> "Design":
        """With the other's parameters after these."""
        later = (replace(term, first=term.first + self.size) for term in other.terms)
        return Design((*self.terms, *later), self.size + other.size)

    def shift(self, nu: Floats) -> ByColumn:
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
        """Σ_i D_iᵀ W_i D_i, for symmetric W."""
        total = np.zeros((self.size, self.size))
        for one, other in combinations_with_replacement(self.terms, 2):
            weighted = sparse.diags_array(matrix[one.column, other.column]) @ other.basis
            block = one.mixed(other.mixed(one.basis.T @ weighted).T)
            total[other.parameters, one.parameters] += block
            if one is not other:
                total[one.parameters, other.parameters] += block.T
        return total


def slopes(density: MixtureDensity, theta: Floats, columns: Sequence[str]) -> tuple[Floats, ByColumn]:
    """ln R, and its derivative by each column."""
    log = density.log(theta)
    return log, {
        name: (_moved(density, _FORWARD, name).log(theta) - log) / (_FORWARD * _STEPS[name])
        for name in columns
    }


def curvatures(density: MixtureDensity, theta: Floats, columns: Sequence[str]) -> ByPair:
    """∂² ln R by each pair of columns."""
    middle = density.log(theta)

    def bend(*names: str) -> Floats:
        return _moved(density, 1, *names).log(theta) + _moved(density, -1, *names).log(theta) - 2 * middle

    own = {name: bend(name) for name in columns}
    matrix = {(name, name): own[name] / _STEPS[name] ** 2 for name in columns}
    for a, b in combinations(columns, 2):
        matrix[a, b] = matrix[b, a] = (bend(a, b) - own[a] - own[b]) / (2 * _STEPS[a] * _STEPS[b])
    return matrix


def _moved(density: MixtureDensity, side: float, *names: str) -> MixtureDensity:
    return density.shifted({name: np.broadcast_to(side * _STEPS[name], density.size) for name in names})


def _cross(
    density: MixtureDensity, theta: Floats, gradient: Floats, columns: Sequence[str]
) -> Iterator[tuple[str, Floats]]:
    """∂² ln R by each column and θ, with the shape of `gradient`, which is that by θ."""
    for name in columns:
        cross = _moved(density, _FORWARD, name).log_and_gradient(theta)[1] - gradient
        yield name, np.divide(cross, _FORWARD * _STEPS[name], out=cross)


def group_means(normaliser: Normaliser, weight: Floats) -> Any:
    """The sparse matrix that sums over each group's draws with these weights."""
    rows = np.arange(len(weight))
    return sparse.csr_array((weight, (normaliser.group, rows)), shape=(normaliser.groups, len(weight)))


@dataclass(frozen=True)
class ShiftedLikelihood:
    base: Likelihood
    data: Design
    draws: Design
    precision: Floats
    """Q."""
    subsample: tuple[Normaliser, Design] | None = None
    """Fewer draws, for the Hessian. All its blocks must come from the same ones, since they nearly cancel."""

    @classmethod
    def unshifted(cls, base: Likelihood, subsample: Normaliser | None = None) -> Self:
        none = Design((), 0)
        return cls(base, none, none, np.zeros((0, 0)), None if subsample is None else (subsample, none))

    def extended(self, design: Callable[[Columns], Design]) -> Self:
        """With further parameters, which have no prior."""
        assert self.base.normaliser is not None
        data, draws = design(self.base.density.objects), design(self.base.normaliser.density.objects)
        precision, few = block_diag(self.precision, np.zeros((data.size, data.size))), self.subsample
        subsample = few and (few[0], few[1] + design(few[0].density.objects))
        return type(self)(self.base, self.data + data, self.draws + draws, precision, subsample)

    def at(self, nu: Floats) -> Likelihood:
        """As a function of θ alone, and without the term in Q."""
        density, normaliser = self._sides(nu)
        return replace(self.base, density=density, normaliser=normaliser)

    def value_and_gradient(self, theta: Floats, nu: Floats) -> tuple[float, Floats]:
        """The gradient is by ν."""
        (density, normaliser), base = self._sides(nu), self.base
        (log, s), (log_drawn, s_drawn) = (
            slopes(one, theta, self.data.columns) for one in (density, normaliser.density)
        )
        shares, log_sbar = normaliser.shares(log_drawn)
        gradient = -self.precision @ nu
        value = (
            base.weight @ log - base.counts @ log_sbar + base.priors.log_density(theta) + nu @ gradient / 2
        )
        gradient += self.data.project({name: base.weight * one for name, one in s.items()})
        weight = base.counts[normaliser.group] * shares
        gradient -= self.draws.project({name: weight * one for name, one in s_drawn.items()})
        return float(value), gradient

    def hessian_by_theta(self, theta: Floats, nu: Floats) -> Floats:
        return self._for_hessian().at(nu).hessian(theta, central=False)

    def hessian(self, theta: Floats, nu: Floats) -> tuple[Floats, Floats]:
        """−∂² ln L by θ and ν, with shape (θ, ν), and by ν twice."""
        if self.subsample is not None:
            return self._for_hessian().hessian(theta, nu)
        (density, normaliser), weight, columns = self._sides(nu), self.base.weight, self.data.columns
        by_column = _cross(density, theta, density.log_and_gradient(theta)[1], columns)
        cross = -sum(self.data.project({name: mixed * weight}) for name, mixed in by_column)
        bends = curvatures(density, theta, columns)
        own = self.precision - self.data.quadratic({pair: weight * bend for pair, bend in bends.items()})

        # The Hessian of each ln S̄ is the draws' mean Hessian of ln R plus the covariance of their gradients.
        drawn = normaliser.density
        (log, s), gradient = slopes(drawn, theta, columns), drawn.log_and_gradient(theta)[1]
        shares = normaliser.shares(log)[0]
        weight = self.base.counts[normaliser.group] * shares
        centred = gradient - (group_means(normaliser, shares) @ gradient.T).T[:, normaliser.group]
        for name, mixed in _cross(drawn, theta, gradient, columns):
            cross += self.draws.project({name: (mixed + centred * s[name]) * weight})
        bends = curvatures(drawn, theta, columns)
        own += self.draws.quadratic({(a, b): weight * (bend + s[a] * s[b]) for (a, b), bend in bends.items()})
        means = self.draws.project({name: group_means(normaliser, shares * s[name]) for name in columns})
        return np.asarray(cross), own - (means.T * self.base.counts) @ means

    def influence(self, theta: Floats, nu: Floats, directions: Floats) -> Floats:
        """Each draw's part in the derivative of ln L along each direction, which is a row over θ and then ν."""
        normaliser = self._sides(nu)[1]
        log, s = slopes(normaliser.density, theta, self.draws.columns)
        shares, pull = normaliser.shares(log)[0], np.empty((len(directions), len(log)))
        for rows, _, gradient in normaliser.density.by_chunk(theta):
            pull[:, rows] = directions[:, : len(theta)] @ gradient
        for row, direction in zip(pull, directions[:, len(theta) :], strict=True):
            row += sum(s[name] * shift for name, shift in self.draws.shift(direction).items())
            row -= np.bincount(normaliser.group, shares * row)[normaliser.group]
            row *= -self.base.counts[normaliser.group] * shares
        return pull

    def _for_hessian(self) -> Self:
        if self.subsample is None:
            return self
        normaliser, draws = self.subsample
        return replace(self, base=replace(self.base, normaliser=normaliser), draws=draws, subsample=None)

    def _sides(self, nu: Floats) -> tuple[MixtureDensity, Normaliser]:
        normaliser = self.base.normaliser
        assert normaliser is not None
        drawn = normaliser.density.shifted(self.draws.shift(nu))
        return self.base.density.shifted(self.data.shift(nu)), replace(normaliser, density=drawn)
