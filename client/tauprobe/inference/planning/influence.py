"""The influence function (Hampel 1974): how much the answer about one more object would move the fit.

With s an object's ∇ ln R less its mean among the selected ones, and V the inverse of the expected
information, an object's influence on θ̂ is ψ ∝ V s / S̄. Its influence on σ follows from H ≈ N Cov(s).

For a model with no groups only the size of the catalogue enters, so studies of different catalogues share their draws
in a cache. A survey's draws depend on its catalogue anyway, and its influences are taken at a rough fit.
"""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.fitting.modes import rough_maximum
from tauprobe.inference.fitting.objective import Objective
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.likelihood.information import fisher, fisher_of_scores, group_sums
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE
from tauprobe.sampling.sample import Draws, Sample

_SIDE_INTEREST = 0.1
"""A parameter that is not asked about may have ten times the error, relative to its statistical one."""
_ENOUGH_DRAWS, _OF_EACH_POPULATION = 2**15, 2**10
_LARGEST_SHIFT = 5.0
"""The most by which the logarithm of a weight may rise. Else one draw in a tail could take all the queries."""


class Influence:
    """Objects ↦ their influence, signed as that on the parameter of most interest."""

    def __init__(
        self,
        problem: Problem,
        target: ErrorTarget | None,
        selected: Draws,
        centre: Floats,
        unit: float,
        theta: Floats | None = None,
    ) -> None:
        """The draws were made at `centre`. The fit is at `theta`, or else there too."""
        model, counts = problem.model, problem.counts
        self._problem, self._centre, self._theta = problem, centre, centre if theta is None else theta
        selected = _thinned(problem, selected)
        self._efficiency = problem.efficiency(problem.compact(selected), centre, unit)
        scores, ratio = self._scores(selected.objects)
        selected = replace(selected, weight=selected.weight * ratio)
        if problem.treatment is Treatment.DECLARED:
            # A draw's own score then knows its type, which the catalogue's do not.
            information = fisher(problem, self._efficiency, selected, self._theta)
        else:
            information = fisher_of_scores(problem, selected, scores)
        # A parameter cannot move further than its range, however little the data say.
        covariance = np.linalg.inv(information + np.diag((3 * model.scales) ** -2))
        self.sigma = sigma = np.sqrt(np.diag(covariance))
        self._directions = covariance / sigma[:, None]

        group = protocols.groups(model, selected.objects)
        # A group with nothing accepted so far is not starved of queries.
        sbar = np.bincount(group, np.abs(selected.weight), len(counts))
        sbar = np.maximum(sbar, 1e-3 * counts / counts.sum() * sbar.sum())
        self._leverage = counts / sbar
        directed = self._directions @ scores
        self._mean = group_sums(directed, selected.weight, group, len(counts)) / sbar

        if target is None:
            self._on_value = np.array([1 if p.primary else _SIDE_INTEREST for p in model.parameters])
            self._on_sigma = np.zeros(len(sigma))
        else:
            self._on_value, self._on_sigma = sigma / target.allowed(sigma), 1 / target.sigma
            strongest = max(self._on_value.max(), self._on_sigma.max())
            self._on_value = np.maximum(self._on_value, _SIDE_INTEREST * strongest)
        self._leading = int(np.argmax(np.maximum(self._on_value, self._on_sigma)))
        if self._on_sigma.any():
            directed -= self._mean[:, group]
            weight = selected.weight * self._leverage[group]
            self._variance = directed**2 @ weight / counts.sum()
            self._skew = (directed**2 * weight) @ (np.linalg.solve(self._directions, directed)).T * sigma

    def __call__(self, objects: Columns) -> Floats:
        return self.both(objects)[0]

    def by_parameter(self, objects: Columns) -> Floats:
        """Each object's influence on each parameter, in statistical errors."""
        directed, leverage = self._directed(objects)
        directed *= leverage
        return directed

    def both(self, objects: Columns) -> tuple[Floats, Floats]:
        """Each object's overall influence, and its influence on each parameter, in one pass."""
        directed, leverage = self._directed(objects)
        square = self._on_value**2 @ directed**2
        if self._on_sigma.any():
            curvature = directed**2 - self._variance[:, None] - self._skew @ directed
            square += self._on_sigma**2 @ curvature**2 / 4
        return np.copysign(np.sqrt(square), directed[self._leading]) * leverage, directed * leverage

    def _directed(self, objects: Columns) -> tuple[Floats, Floats]:
        """Each object's V s in statistical errors, and the factor that makes that an influence."""
        group, (scores, ratio) = protocols.groups(self._problem.model, objects), self._scores(objects)
        return self._directions @ scores - self._mean.take(group, axis=1), self._leverage[group] * ratio

    def _scores(self, objects: Columns) -> tuple[Floats, Floats | float]:
        """∇ ln R at the fit, and the factor by which each weight changes from the centre to there."""
        density = self._problem.draw_density(objects, self._efficiency)
        log, scores = density.log_and_gradient(self._theta)
        return scores, 1.0 if self._theta is self._centre else np.exp(
            np.minimum(log - density.log(self._centre), _LARGEST_SHIFT)
        )


def _thinned(problem: Problem, draws: Draws) -> Draws:
    """A subsample, if the model has groups. Each population is thinned apart: one that vanished would get ε = 0."""
    if len(problem.counts) == 1:
        return draws
    draws, types = problem.by_group(draws), np.arange(len(problem.model.populations))
    size = max(_ENOUGH_DRAWS, 4 * problem.catalogue.size) / np.abs(draws.weight).sum()
    parts = (draws.take(draws.objects[TRUE_TYPE] == t) for t in types)
    return Draws.join(
        [one.thinned(max(int(size * np.abs(one.weight).sum()), _OF_EACH_POPULATION)) for one in parts]
    )


def influence_for_sampling(
    problem: Problem, target: ErrorTarget | None, centre: Floats, selected: Draws, unit: float, fit: bool
) -> Influence:
    """The influence at `centre`; or with `fit`, for a model with groups, at a rough fit to the `selected` draws."""
    theta = None
    if fit and len(problem.counts) > 1:
        theta = rough_maximum(Objective(problem, Sample.of(centre, _thinned(problem, selected))))
    return Influence(problem, target, selected, centre, unit, theta)
