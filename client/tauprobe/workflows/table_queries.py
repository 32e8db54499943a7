"""Decides how many rows of a simulated table to query, and which.

A round needs no fit: the errors are predicted from each row's influence at the table's centre. Querying stops when
the target is met or, unless a target that the table can meet says otherwise, when more queries could lower the Monte
Carlo error by less than a tenth. The fit then checks that prediction.

This loop is apart from the one in `integration.py` because a table is finite. Its rows are sampled without
replacement, its own size limits the precision, and it can only be reweighted where own draws would be made afresh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats, take
from tauprobe.config.by_parameter import error_target
from tauprobe.config.schema import IntegrationSection
from tauprobe.inference.planning.influence import Influence
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Solution, solvable, solve
from tauprobe.models import protocols
from tauprobe.sampling.inclusion import priorities
from tauprobe.sampling.points import Stream, spawn
from tauprobe.sampling.sample import Sample
from tauprobe.sampling.table import SimulatedTable, TableSampler

ALLOWANCE = 1.1
"""The Monte Carlo error at which to stop, in units of that from querying every row."""

_CAUTION = 1.5
"""The queries' variance is predicted only roughly, so it is aimed this many times lower."""
SMALL_TABLE = 1000
"""A surrogate saves too little on this many rows."""
_FIRST_ROUND = 256, 2048
_GROWTH = 1.15, 2.0
_BY_GROUP, _FIRST_BY_GROUP, _RETRY_BY_GROUP = 0.4, 0.6, 0.8
"""Shares of the queries that follow each row's part in its group's S̄, and not its influence on the parameters.

One surprising answer with a small π has a weight that can cancel a small group's S̄, and give ln L a pole.
"""
_SWAMPED = 2.0
"""A fit that misses the predicted errors by more than this factor is not to be trusted."""
_MOST_RETRIES = 2
"""Of a fit that failed, since it may fail with every row too."""
_ROWS_AT_ONCE = 2**16

Regroup = Callable[[Sample], Problem]
Solve = Callable[[Problem, Sample], Solution]


def first_round(rows: int) -> int:
    return int(np.clip(rows // 10, *_FIRST_ROUND))


@dataclass(frozen=True)
class _Linearised:
    """The fit to first order. The arrays of rows follow the table's open ones."""

    sigma: Floats
    importance: Floats
    share: Floats
    """Of its group's S̄, for each row."""
    influence: Floats
    """w ψ of each row on each watched parameter, in statistical errors."""
    settled: Floats
    """The variance that the other rows give each watched parameter."""
    asked: int


class TableQueries:
    """`regroup` gives the problem whose groups suit a sample."""

    def __init__(
        self,
        table: SimulatedTable,
        problem: Problem,
        regroup: Regroup,
        section: IntegrationSection,
        seed: int,
    ) -> None:
        self._table, self._regroup, self._section = table, regroup, section
        self._plain = section.method == "plain"
        root = spawn(np.random.SeedSequence(seed), Stream.ADAPTIVE)
        self.sampler = TableSampler(table, root, learns=not self._plain)
        self._target = error_target(section, problem.model)
        self._watched = np.array([parameter.primary for parameter in problem.model.parameters])
        if self._target is not None:
            named = np.array([self._target.absolute, self._target.relative, self._target.sigma])
            self._watched = np.isfinite(named.min(axis=0))
        self._most = min(len(table.open), section.queries or section.max_queries or len(table.open))
        self._linearised: _Linearised | None = None
        self._understated = np.ones((2, self._watched.sum()))
        """The fit's variances from the table and from the queries, over the predicted ones."""
        self._of_scores = np.zeros((self._watched.sum(), 1))
        """What a passing row's unknown score adds to the variance of τ − g, for each watched parameter."""

    def fit(self, solve: Solve) -> tuple[Problem, Sample, Solution | None]:
        """With no solution if even all that may be queried leave some S̄ unknown."""
        self.query()
        retries = 0
        while True:
            sample = self.sampler.sample()
            problem = self._regroup(sample)
            solution = solve(problem, sample) if solvable(problem, sample) else None
            asked = self.sampler.asked
            if asked == self._most:
                return problem, sample, solution
            if solution is None or (retries < _MOST_RETRIES and self._failed(solution)):
                retries += 1
                self._extend(min(math.ceil(asked * 1.25**retries), self._most), _RETRY_BY_GROUP)
            elif self.satisfied(sample, solution):
                return problem, sample, solution
            else:
                self._calibrate(solution)
                self._extend(self._next_size(max(self.needed(), asked)))
                self.query()

    def query(self) -> None:
        """Until the predicted errors will do, or the budget is spent."""
        rows, budgeted = len(self._table.open), self._section.queries is not None
        if self._plain or (self._most == rows and (budgeted or rows <= SMALL_TABLE)):
            self.sampler.extend(self._most, np.ones(rows))
            return
        if not self.sampler.asked:
            size = min(first_round(rows), self._most // 2 if budgeted else self._most)
            self._extend(size, _FIRST_BY_GROUP)
            if self._table.evidence is not None and not budgeted:
                self._measure_noise_of_scores()
        while self.sampler.asked < self._most and (size := self.needed()) > self.sampler.asked:
            self._extend(self._next_size(size))

    def needed(self) -> int:
        """The queries in all that are predicted to be enough, whatever the budget."""
        if self._section.queries is not None:
            return self._most
        if self._plain or self.sampler.asked == len(self._table.open):
            return len(self._table.open)
        state = self._state()
        table, queries = self.variances()
        allowed = self._allowed(table, state.sigma[self._watched]) / _CAUTION
        if np.all(queries <= allowed):
            return self.sampler.asked
        size = self.sampler.size_for(
            self._with_scores(state.influence), allowed / self._understated[1], self._priority()
        )
        return max(size, self.sampler.asked + 1)

    def variances(self) -> Floats:
        """Predicted for each watched parameter in units of σ², from the table's size and from the queries."""
        state = self._state()
        table = state.settled + state.influence**2 @ self.sampler.expected()[self._table.open]
        queries = self.sampler.query_variance(self._with_scores(state.influence))
        return np.asarray(self._understated * [table, queries])

    def table_shortfall(self) -> float:
        """The largest predicted ratio of the error from the table's size to that which the target allows."""
        return float(np.max(np.sqrt(self.variances()[0]) / self._wanted(self._state().sigma[self._watched])))

    def satisfied(self, sample: Sample, solution: Solution) -> bool:
        """Whether more queries would be wasted."""
        error, sigma, target = solution.mc_error, solution.fit.sigma[self._watched], self._target
        table, queries = (np.array([error.of_table, error.of_queries])[:, self._watched] / sigma) ** 2
        if target is None or sample.subsample is None:
            return True
        if np.any(queries > self._allowed(table, sigma)):
            return False
        # NaN, the error of a parameter that has none, is not attainable either.
        attainable = np.all(table < self._wanted(sigma) ** 2)
        return self._section.target is None or not attainable or target.met(sample, solution)

    def _measure_noise_of_scores(self) -> None:
        """The surrogate predicts decisions alone. A rough fit tells how much noise the scores add to theirs."""
        sample, influence = self.sampler.sample(), self._state().influence
        if not solvable(problem := self._regroup(sample), sample):
            return
        rough = solve(problem, sample, final=False)
        found = (rough.mc_error.of_queries / rough.fit.sigma)[self._watched] ** 2
        of_passing = influence**2 @ ((1 / self.sampler.inclusion - 1) * self.sampler.prediction)
        with np.errstate(divide="ignore", invalid="ignore"):
            added = (found - self.sampler.query_variance(influence)) / of_passing
        self._of_scores = np.nan_to_num(added).clip(0, 1)[:, None]

    def _with_scores(self, influence: Floats) -> Floats:
        """The influence that would give as much noise through the decisions alone."""
        if not self._of_scores.any():
            return influence
        return np.asarray(
            influence * np.sqrt(1 + self._of_scores * self.sampler.prediction / self.sampler.variance)
        )

    def _wanted(self, sigma: Floats) -> Floats:
        """The target's errors, in units of σ."""
        assert self._target is not None
        absolute, relative = self._target.absolute[self._watched], self._target.relative[self._watched]
        return np.asarray(np.fmin(absolute / sigma, relative))

    def _allowed(self, table: Floats, sigma: Floats) -> Floats:
        """The variance that the queries may add to the table's, in units of σ²."""
        wanted = self._wanted(sigma)
        slight, spare = (ALLOWANCE**2 - 1) * table, np.where(np.isfinite(wanted), wanted**2 - table, 0)
        return np.fmax(spare, slight) if self._section.target is None else np.where(spare > 0, spare, slight)

    def _failed(self, solution: Solution) -> bool:
        """Whether the fit found no maximum, or one that a few of the queries decide."""
        fit, error = solution.fit, solution.mc_error
        swamped = np.any((error.of_queries > _SWAMPED * np.fmax(error.of_table, fit.sigma))[self._watched])
        return bool(swamped or not (fit.converged and fit.positive))

    def _calibrate(self, solution: Solution) -> None:
        error, state = solution.mc_error, self._state()
        found = (np.array([error.of_table, error.of_queries]) / solution.fit.sigma)[:, self._watched] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = found / self.variances()
        self._understated *= np.clip(np.where(np.isfinite(ratio), ratio, 1), 1 / _SWAMPED, _SWAMPED)
        sigma = np.where(np.isfinite(solution.fit.sigma), solution.fit.sigma, state.sigma)
        # The influences that it was calibrated against are kept from now on.
        self._linearised = replace(state, sigma=sigma, asked=len(self._table.open))

    def _next_size(self, wanted: float) -> int:
        """The surrogate improves as it goes, so the need is neared in steps."""
        asked = self.sampler.asked
        step = np.clip(math.sqrt(wanted / asked) if wanted < 4 * asked else math.inf, *_GROWTH)
        return min(math.ceil(asked * step), self._most)

    def _extend(self, size: int, by_group: float = _BY_GROUP) -> None:
        self.sampler.extend(size, self._priority(by_group))

    def _priority(self, by_group: float = _BY_GROUP) -> Floats:
        state, sd = self._state(), np.sqrt(self.sampler.variance)
        for_fit, for_group = priorities(state.share, state.importance / state.share, sd), state.share * sd
        return np.asarray((1 - by_group) * for_fit + by_group * for_group / for_group.sum())

    def _state(self) -> _Linearised:
        """It changes little once the first answers are in, and costs a pass over the table."""
        if self._linearised is None or self.sampler.asked > 4 * self._linearised.asked:
            self._linearised = self._linearise()
        return self._linearised

    def _linearise(self) -> _Linearised:
        table, expected = self._table, self.sampler.expected()
        likely = expected >= 0.5
        problem = self._regroup(Sample(table.centre, table.draws, table.known, likely))
        selected = table.draws.weighted(expected)
        if not len(selected):
            selected = table.draws.take(table.open)
        model, unit = problem.model, float(table.draws.weight[table.open].mean())
        rough = selected.thinned(max(_ROWS_AT_ONCE, 256 * len(problem.counts)))
        guide = Influence(problem.without_evidence(), self._target, rough, table.centre, unit)
        importance, influence = np.zeros(len(expected)), np.zeros((self._watched.sum(), len(expected)))
        alive = np.union1d(table.open, np.flatnonzero(expected * table.draws.weight))
        for rows in np.array_split(alive, -(-len(alive) // _ROWS_AT_ONCE)):
            objects, weight = take(table.draws.objects, rows), table.draws.weight[rows]
            overall, by_parameter = guide.both(objects)
            importance[rows] = weight * np.abs(overall)
            influence[:, rows] = weight * by_parameter[self._watched]
        group, sizes = protocols.groups(model, table.draws.objects)[table.open], len(problem.counts)
        sbar = np.bincount(protocols.groups(model, selected.objects), selected.weight, sizes)
        share = table.draws.weight[table.open] / (sbar[group] + unit)
        expected[table.open] = 0
        return _Linearised(
            guide.sigma,
            importance[table.open],
            share,
            influence[:, table.open],
            influence**2 @ expected,
            self.sampler.asked,
        )
