"""The Monte Carlo error of a fit from one run, by the delta method.

Let f_k(t) be ln L at θ̂ + t H⁻¹e_k / σ_k, so that t counts statistical errors of parameter k. A small change
δf in the likelihood moves the fit by

    δθ̂_k = σ_k δf_k′,        δσ_k / σ_k = ½ (δf_k″ + ∇f_k″ · δθ̂).

One draw changes ln L by −N times its share of S̄(θ) and, where they are measured, through the coefficients of ε and
of a score's calibration. Differences of that change along t give its influence on each θ̂_k and σ_k. The error is the
standard deviation of the summed influence, which the sample's own blocks tell.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.corrected import Likelihood, inside
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser, effective_draws, reweight
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample

_STEP = 1e-3
REGION = 2.0
"""The confidence region over which ln L is examined, in statistical errors."""


@dataclass(frozen=True)
class MonteCarloError:
    """Standard deviations over independent runs, NaN where the fit gives no statistical error."""

    covariance: Floats
    of_sigma: Floats
    degrees_of_freedom: Floats
    """How well each variance is itself known: its relative error is √(2 / this)."""
    log_likelihood_variance: Floats
    """The variance of ln L(θ) − ln L(θ̂) where each parameter reaches the edge of the confidence region."""
    n_eff: float
    """Farr's (2019) effective number of draws, S̄² / Var(S̄), at the best fit."""
    effective_draws: float
    plain: Floats
    """What `of_value` and `of_sigma`, as two rows, would be with one plain draw: divide by √draws."""
    of_queries: Floats
    """The part of `of_value` that comes from leaving rows of a user's table unqueried."""
    noisiest: Floats | None
    """Each block's deviation in the noisiest parameter, in its statistical errors; None if there are no blocks."""

    @property
    def of_value(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def of_table(self) -> Floats:
        """The part of `of_value` that comes from the size of a user's table."""
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance) - self.of_queries**2, 0)))


class _Perturbation:
    """θ ↦ the change in ln L(θ) that each of the selected draws brings about."""

    def __init__(self, problem: Problem, sample: Sample, fit: Fit, through_efficiency: bool) -> None:
        draws, model, efficiency = sample.selected, problem.model, fit.efficiency
        self._fit = fit
        self.normaliser = Normaliser.of(problem, efficiency, draws, sample.centre, fit.anchor)
        self._counts = problem.counts[self.normaliser.group]
        self._regressions = (
            efficiency.regressions(model, problem.columns, draws, sample.centre) if through_efficiency else []
        )
        if self._regressions:
            data = problem.compact_catalogue().objects
            self._bases = [(one.basis(data), one.basis(draws.objects)) for one in self._regressions]
            self._at_anchor = self.normaliser.density.log_and_posterior(fit.anchor)[1]

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        """The change through S̄; and the gradient of ln L by the coefficients of each regression in turn."""
        if not self._regressions:
            return -self._counts * self.normaliser.shares_at(theta), np.zeros(0)
        log_density, posterior = self.normaliser.density.log_and_posterior(theta)
        change, data = -self._counts * self.normaliser.shares(log_density)[0], self._fit.likelihood
        observed = data.density.log_and_posterior(theta)[1] * data.weight
        drawn = (posterior - self._at_anchor) * change
        return change, np.concatenate(
            [(observed @ one + drawn @ other).ravel() for one, other in self._bases]
        )

    def through_efficiency(self, slope: Floats) -> Floats | float:
        """Each draw's change of ln L through the regressions, given that gradient or a derivative of it."""
        parts = np.split(slope, np.cumsum([len(one.covariance) for one in self._regressions], dtype=int))
        return sum((one.influence(part) for one, part in zip(self._regressions, parts, strict=False)), 0.0)


def propagated(sample: Sample, likelihood: Likelihood, x: Floats, directions: Floats) -> Floats:
    """The Monte Carlo covariance of the parameters whose rows of H⁻¹ are `directions`, with ε taken as known."""
    # A fit's likelihood holds the selected draws sorted by group.
    order = np.argsort(protocols.groups(likelihood.model, sample.selected.objects), kind="stable")
    deviations = sample.deviations(likelihood.influence(x, directions)[:, np.argsort(order)])
    return deviations @ deviations.T


def monte_carlo_error(problem: Problem, sample: Sample, fit: Fit, final: bool = True) -> MonteCarloError:
    """The errors of a fit's values and of its σ. Unless it is `final`: only of the values, with ε taken as known."""
    model, size = problem.model, len(fit.theta)
    theta = inside(model, fit.theta, _STEP * model.scales)
    perturbation = _Perturbation(problem, sample, fit, through_efficiency=final)
    known = np.flatnonzero(np.isfinite(fit.sigma))
    directions, sigma = fit.directions[known], fit.sigma[known]
    slope = replace(fit.likelihood, normaliser=perturbation.normaliser).influence(theta, directions)

    covariance, plain = np.full((size, size), np.nan), np.full((2, size), np.nan)
    sigma_error, freedom, variance, of_queries = np.full((4, size), np.nan)
    noisiest = None
    rough = sample if fit.for_hessian is None else fit.for_hessian
    if len(known) and final:
        own = perturbation if rough is sample else _Perturbation(problem, rough, fit, through_efficiency=True)
        curvature, by_efficiency, skew = _second_differences(own, fit, theta, known)
        for row, gradient in zip(slope, by_efficiency, strict=True):
            row += perturbation.through_efficiency(gradient)
    if len(known):
        linear = sample.deviations(slope)
        covariance[np.ix_(known, known)] = linear @ linear.T * np.outer(sigma, sigma)
        if sample.shares is not None:
            noisiest = linear[np.argmax(np.linalg.norm(linear, axis=1))]
        of_queries[known] = sigma * sample.query_error(slope)
        freedom[known] = [_degrees_of_freedom(row) for row in linear]
        plain[0, known] = sigma * _with_one_plain_draw(sample, sample, slope)
    if len(known) and final:
        quadratic = rough.deviations(curvature)
        if rough is sample:
            variance[known] = _variance_at_edge(fit, directions, linear, quadratic)
            curvature += (skew * sigma) @ slope
            of_curvature = sample.error(curvature)
        else:
            # The subsample's noise is in the Hessian alone, and is far above the noise that the two share.
            variance[known] = _variance_at_edge(fit, directions, linear, np.zeros_like(linear))
            of_curvature = np.linalg.norm(np.hstack([quadratic, (skew * sigma) @ linear]), axis=1)
        sigma_error[known] = sigma / 2 * of_curvature
        plain[1, known] = sigma / 2 * _with_one_plain_draw(sample, rough, curvature)

    normaliser = perturbation.normaliser
    shares = normaliser.shares_at(theta)
    spread = sample.error(shares * problem.counts[normaliser.group])[0] / problem.counts.sum()
    accepted = reweight(model, sample.accepted, sample.centre, fit.theta)
    n_eff = spread**-2 if spread > 0 else np.inf
    return MonteCarloError(
        covariance,
        sigma_error,
        freedom,
        variance,
        float(n_eff),
        effective_draws(accepted) * len(sample) / len(sample.queried),
        plain,
        of_queries,
        noisiest,
    )


def _second_differences(
    perturbation: _Perturbation, fit: Fit, theta: Floats, known: Integers
) -> tuple[Floats, list[Floats], Floats]:
    """Along each direction: each draw's δf″, the derivative of the gradient by ε's coefficients, and ∇f″."""
    scales = fit.likelihood.model.scales
    middle, middle_gradient = perturbation(theta), fit.subsampled.value_and_gradient(theta)[1]
    curvature, skew, by_efficiency = np.empty((len(known), len(middle[0]))), np.empty((len(known),) * 2), []
    for row, direction in enumerate(fit.directions[known]):
        t = _STEP / np.max(np.abs(direction) / scales)
        points = theta + t * direction, theta - t * direction
        above, below = map(perturbation, points)
        direct, indirect = ((a + b - 2 * m) / t**2 for a, b, m in zip(above, below, middle, strict=True))
        curvature[row] = direct + perturbation.through_efficiency(indirect)
        by_efficiency.append((above[1] - below[1]) / (2 * t))
        gradients = [fit.subsampled.value_and_gradient(point)[1] for point in points]
        skew[row] = (gradients[0] + gradients[1] - 2 * middle_gradient)[known] / t**2
    return curvature, by_efficiency, skew


def _with_one_plain_draw(sample: Sample, used: Sample, terms: Floats) -> Floats:
    """The error of each row's sum. The terms follow the selected draws of `used`, which may be a subsample."""
    total, weight = sample.queried.weight.sum(), used.selected.weight
    # A weight can be so small that its inverse overflows.
    return np.sqrt(np.abs([total * row @ (row / weight) for row in terms]))


def _variance_at_edge(fit: Fit, directions: Floats, linear: Floats, quadratic: Floats) -> Floats:
    """For each direction, the Monte Carlo variance of ln L at the edge of the confidence region.

    Only the largest is sure to be at the true edge. The others may be at the Hessian's edge, which is further out.
    """

    def at(k: int, distance: Callable[[Floats], float]) -> float:
        edges = (side * distance(side * directions[k]) for side in (-1, 1))
        return max(float(np.sum((t * linear[k] + t**2 / 2 * quadratic[k]) ** 2)) for t in edges)

    (top, gradient), largest = fit.subsampled.value_and_gradient(fit.theta), 0.0

    def fall(theta: Floats) -> float:
        """How far ln L is below its maximum. The subsample's own slope there is taken out."""
        return float(top - fit.subsampled.value(theta) + gradient @ (theta - fit.theta))

    variance = np.array([at(k, partial(_furthest, fit)) for k in range(len(directions))])
    for k in np.argsort(-variance):
        if variance[k] > largest:
            variance[k] = at(k, partial(_edge, fit, fall))
            largest = max(largest, variance[k])
    return variance


def overlap(problem: Problem, sample: Sample, theta: Floats) -> float:
    """The share of the draws' effective number that is left at `theta`: 1 at their centre, falling to 0."""
    draws = sample.accepted
    density = MixtureDensity.typed(problem.model, draws.objects)
    shift = density.log(theta) - density.log(sample.centre)
    ratio = np.exp(shift - shift.max())
    return float((draws.weight @ ratio) ** 2 / (draws.weight.sum() * (draws.weight @ ratio**2)))


def _furthest(fit: Fit, direction: Floats) -> float:
    return min(REGION, fit.box.longest_step(fit.theta, direction))


def _edge(fit: Fit, fall: Callable[[Floats], float], direction: Floats) -> float:
    """Where a straight line leaves the confidence region: from a curved ridge, sooner than the Hessian says."""
    t = _furthest(fit, direction)
    while t > 0.01 and not fall(fit.box.clip(fit.theta + t * direction)) <= REGION**2:
        t *= 0.7
    return t


def _degrees_of_freedom(deviations: Floats) -> float:
    """Satterthwaite's degrees of freedom of a variance, which are few when a few blocks carry the variance."""
    squares = (deviations / max(np.abs(deviations).max(), np.finfo(float).tiny)) ** 2
    return float(max(3 * squares.sum() ** 2 / max(squares @ squares, 1) - 2, 1))
