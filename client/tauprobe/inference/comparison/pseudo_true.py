"""Where a misspecified fit converges: its pseudo-true parameters (White 1982).

The survey yields a_j objects like draw j. A fit with the density R expects e_j(θ) of them, which is the draw's
weight under the fit's own selection, reweighted to θ and scaled to the data's count in its group. The fit solves

    F(θ) = Σ_j (a_j − e_j(θ)) ∇ ln R(d_j; θ) + ∇ ln prior = 0.

Both sums are over the same draws, so their noise cancels but for where the two selections differ. Each term of F,
times H⁻¹, is that draw's influence on the root. The priors are centred on the truth, so that they shift nothing.

The root is found by Fisher scoring on a few thousand of the draws, and then by a quasi-Newton method on all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.comparison.expected_error import constrained
from tauprobe.inference.comparison.paired import Blocks, Paired
from tauprobe.inference.comparison.points import Points
from tauprobe.inference.likelihood.priors import Priors

_COARSE = 4096
_TOLERANCE = 1.0
"""Of the last step, in Monte Carlo errors. That step is taken too, so what is left is far less."""
_NEGLIGIBLE, _NEGLIGIBLE_AT_FIRST = 1e-3, 0.3
"""In statistical errors, for a parameter that has no Monte Carlo error, as on a bound."""
_MOST_STEPS, _MOST_HALVINGS, _STEPS_PER_HESSIAN = 60, 12, 10
_SHORT_STEP = 0.1
"""In units of the scatter of one object. Within about this, the Hessian hardly changes."""
_TOWARDS_BOUND = 0.98
"""A step stops this far on the way to a bound, where a fraction's gradient is all but infinite."""


@dataclass(frozen=True)
class WrongFit:
    points: Points
    truth: Floats
    data: Floats
    """a_j."""
    log_weight: Floats
    """ln of the weight under the fit's selection, over the density that it is reweighted by."""
    offset: Floats
    """The logarithm of each population's factor in R, with a row for each that the fit has."""
    typed: bool
    """Whether a draw is reweighted by its own population's density, and not by R."""

    @cached_property
    def coarse(self) -> "WrongFit":
        rows = self.points.position < _COARSE / len(self.points)
        data = self.data[rows] * (len(rows) / max(rows.sum(), 1))
        parts = self.points.take(rows), self.truth, data, self.log_weight[rows], self.offset[:, rows]
        return WrongFit(*parts, self.typed)

    @cached_property
    def counts(self) -> Floats:
        """N_g. A group in which the fit has no draws is left out."""
        group = self.points.group
        return np.where(
            np.bincount(group, np.isfinite(self.log_weight)) > 0, np.bincount(group, self.data), 0.0
        )


@dataclass(frozen=True)
class Shift:
    shift: Paired
    """From the truth; NaN for a parameter that the fit does not constrain, and for all if it diverges."""
    at_bound: Mask


class _State:
    """The equation at one θ."""

    def __init__(self, fit: WrongFit, theta: Floats) -> None:
        points, group, prior = (
            fit.points,
            fit.points.group,
            Priors.of(fit.points.model.parameters).information,
        )
        densities = points.densities(theta, len(fit.offset))
        self.fit, self.theta = fit, theta
        self.log, gradient, _ = densities.mixed(fit.offset)
        log_terms = fit.log_weight + (densities.own_log(points.population) if fit.typed else self.log)
        terms = np.exp(log_terms - log_terms.max())
        self.expected = terms * np.where(fit.counts > 0, fit.counts / np.bincount(group, terms), 0)[group]
        self.data = fit.data * (fit.counts > 0)[group]
        self.centred = points.centred(gradient, self.expected)
        self.gradient = self.centred @ (self.data - self.expected) - prior @ (theta - fit.truth)
        self.log_prior = -(theta - fit.truth) @ prior @ (theta - fit.truth) / 2
        self._prior = prior

    @cached_property
    def fisher(self) -> Floats:
        return np.asarray((self.centred * self.expected) @ self.centred.T + self._prior)

    @cached_property
    def free(self) -> Mask:
        return constrained(self.fit.points.model, self.fisher, float(self.data.sum()))

    def length(self, step: Floats) -> float:
        """In units of the scatter of one object."""
        return float(np.sqrt(step @ self.fisher @ step / self.data.sum()))

    def gain(self, other: "_State") -> float:
        """The rise in ln L from here to there, with the draws anchored here; NaN where it has no value."""
        rise, counts = other.log - self.log, self.fit.counts
        sums = np.bincount(self.fit.points.group, self.expected * np.exp(rise))[counts > 0]
        normaliser = counts[counts > 0] @ np.log(sums / counts[counts > 0])
        total = float(self.data @ rise - normaliser + other.log_prior - self.log_prior)
        return total if np.isfinite(total) and np.isfinite(other.gradient).all() else np.nan

    def excess_curvature(self) -> Floats:
        """The Hessian less the Fisher information, which is zero only for a right model."""
        model, hessian = self.fit.points.model, self.fisher.copy()
        lower, upper = model.bounds
        for k in np.flatnonzero(self.free):
            step = np.zeros(len(self.theta))
            step[k] = (
                1e-6 * model.scales[k] * (1 if upper[k] - self.theta[k] > self.theta[k] - lower[k] else -1)
            )
            hessian[k] = (self.gradient - _State(self.fit, self.theta + step).gradient) / step[k]
        return np.asarray(
            np.where(np.outer(self.free, self.free), (hessian + hessian.T) / 2 - self.fisher, 0)
        )


@dataclass(frozen=True)
class _Root:
    state: _State
    """Before the last step, which is too small to need another evaluation."""
    theta: Floats
    deviations: Floats
    held: Mask


# A trial step may overflow, or empty a group. It then has no gain, and is halved.
@np.errstate(all="ignore")
def first_guess(fit: WrongFit, blocks: Blocks) -> Floats:
    """The root for a few of the draws, or the truth if they have none."""
    root = _solve(fit.coarse, blocks, fit.truth, _NEGLIGIBLE_AT_FIRST)
    return fit.truth if root is None else root.theta


@np.errstate(all="ignore")
def pseudo_true(fit: WrongFit, blocks: Blocks, start: Floats) -> Shift:
    excess = None
    if (root := _solve(fit.coarse, blocks, start, _NEGLIGIBLE_AT_FIRST)) is not None:
        start = root.theta
        # A wrong mixture's Hessian can be far from Fisher's; one population's is near enough for secant updates.
        if len(fit.offset) > 1 and root.state.length(start - fit.truth) > 2 * _SHORT_STEP:
            excess = root.state.excess_curvature()
    if (root := _solve(fit, blocks, start, _NEGLIGIBLE, excess)) is None:
        return Shift(blocks.exact(np.full(len(start), np.nan)), np.zeros(len(start), bool))
    shift = np.where(root.state.free, root.theta - fit.truth, np.nan)
    return Shift(Paired(shift, root.deviations), root.held)


def _solve(
    fit: WrongFit, blocks: Blocks, theta: Floats, negligible: float, excess: Floats | None = None
) -> _Root | None:
    """`excess` estimates the Hessian less the Fisher information."""
    state, excess = _State(fit, theta), np.zeros((len(theta),) * 2) if excess is None else excess
    if not (np.isfinite(state.gradient).all() and state.data.any()):
        return None
    for count in range(1, _MOST_STEPS):
        if count % _STEPS_PER_HESSIAN == 0:
            excess = state.excess_curvature()
        try:
            step, inverse = _newton_step(state, excess)
        except np.linalg.LinAlgError:
            return None
        deviations = inverse @ blocks.deviations(
            state.centred * (state.data - state.expected), fit.points.block
        )
        errors, sigma = np.linalg.norm(deviations, axis=1), np.diag(state.fisher) ** -0.5
        allowed = _TOLERANCE * errors + negligible * sigma
        if not np.any(np.abs(step) > allowed):
            return _Root(state, state.theta + step, deviations, state.free & (np.diag(inverse) == 0))
        step /= max(np.max(np.abs(step) / fit.points.model.scales), 1)
        for _ in range(_MOST_HALVINGS):
            if state.gain(trial := _State(fit, state.theta + step)) > 0:
                break
            step /= 2
        else:
            return None
        state, excess = trial, _secant_update(excess, state, trial)
    return None


def _secant_update(excess: Floats, before: _State, after: _State) -> Floats:
    """The least symmetric change, in Fisher's metric, that explains the gradient's change over a short step."""
    step = after.theta - before.theta
    if not 0 < after.length(step) < _SHORT_STEP:
        return excess
    fisher = (before.fisher + after.fisher) / 2
    length = step @ fisher @ step
    missed, dual = before.gradient - after.gradient - (fisher + excess) @ step, fisher @ step / length
    return np.asarray(excess + np.outer(missed, dual) + np.outer(dual, missed - (missed @ step) * dual))


def _newton_step(state: _State, excess: Floats) -> tuple[Floats, Floats]:
    """A parameter that would pass its bound is held short of it, and the others are solved for again."""
    model, free = state.fit.points.model, state.free.copy()
    fisher = state.fisher + np.diag((1e3 * model.scales) ** -2)
    # Far from the root the Hessian need not be positive, so its eigenvalues are kept above a share of Fisher's.
    root = np.linalg.cholesky(fisher)
    sizes, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, np.nan_to_num(excess)).T))
    hessian = (root @ axes * np.maximum(1 + sizes, 0.1)) @ (root @ axes).T
    lowest, highest = (_TOWARDS_BOUND * (bound - state.theta) for bound in model.bounds)
    step = np.zeros(len(free))
    while True:
        inverse = np.zeros_like(hessian)
        inverse[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
        trial = step + inverse @ (state.gradient - hessian @ step)
        beyond = np.where(free & (trial != 0), trial / np.where(trial > 0, highest, lowest), 0)
        if not np.any(np.abs(beyond) > 1):
            return trial, inverse
        worst = np.argmax(np.abs(beyond))
        step[worst], free[worst] = np.clip(trial[worst], lowest[worst], highest[worst]), False
