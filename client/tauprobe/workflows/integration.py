"""Query in rounds and fit after each, until the budget is spent or the target is met."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.by_parameter import error_target
from tauprobe.config.schema import IntegrationSection
from tauprobe.errors import ClassifierError
from tauprobe.inference.planning.displacement import pilot_needs_final_fit
from tauprobe.inference.planning.recentring import MOST_MOVES, better_centre
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Integral, Outcome, Solution, Step, solvable, solve
from tauprobe.sampling.points import Stream, spawn
from tauprobe.sampling.sample import Sample, Sampler
from tauprobe.sampling.selector import Selector
from tauprobe.workflows import budget
from tauprobe.workflows.data import accepts_nothing
from tauprobe.workflows.samplers import make_sampler

_PATIENCE = 256
"""At this many times the first size, nothing accepted, or a fit with no errors, is not expected to change."""


def integrate(
    problem: Problem,
    selector: Selector,
    section: IntegrationSection,
    seed: np.random.SeedSequence,
    pilot: int | None = None,
) -> Outcome:
    return deque(Integration(problem, selector, section, seed, pilot).rounds(), maxlen=1)[0]


class Integration:
    def __init__(
        self,
        problem: Problem,
        selector: Selector,
        section: IntegrationSection,
        seed: np.random.SeedSequence,
        pilot: int | None = None,
    ) -> None:
        """With `pilot`, only the start of the run is made: at most that many draws."""
        self._most = pilot or budget.budget(section)
        self._finishes = pilot is None or pilot_needs_final_fit(problem)
        self._problem, self._selector, self._section, self._seed = problem, selector, section, seed
        self._target = error_target(section, problem.model)
        self._method = budget.choose_method(section, problem.model)
        self._centres: list[Floats] = []
        self._abandoned = 0
        """Draws made at earlier centres."""
        self._size = 0
        """Draws at the present one, once this round is done."""
        self._latest: Floats | None = None
        """The last round's fit at this centre, from which the next one starts."""
        self._sampler: Sampler
        self._start_at(problem.model.fiducial, seed)
        self._first_size = self._size

    def rounds(self) -> Iterator[Outcome]:
        """The outcome of each round that has a fit. The last is the final one."""
        steps: list[Step] = []
        while True:
            sample = self._sampler.extend(self._size)
            if len(self._centres) == 1:
                at_fiducial = sample

            final = (self._finishes and not self._left) or self._targets_sigma
            solution = self._solve(sample, final) if solvable(self._problem, sample) else None
            centre = self._new_centre(sample, solution)
            exhausted = self._exhausted(solution)
            done = centre is None and (exhausted or self._target_met(sample, solution))
            as_in_run = self._size == self._planned and self._target_met(sample, solution)
            if done and solution and not final and (self._finishes or as_in_run):
                self._latest = solution.fit.theta
                del solution  # Its arrays would add to the peak of memory.
                solution = self._solve(sample, True)
                done = exhausted or self._target_met(sample, solution)

            if solution:
                # An early fit can end near a pole of S̄, where its error means nothing.
                error = solution.mc_error.of_value * (1 if done or solution.fit.converged else np.nan)
                steps.append(Step(self._spent, solution.fit.theta, error))
                integral = Integral(self._method, sample, at_fiducial, self._spent, tuple(steps))
                yield Outcome.of(replace(integral, planned=self._abandoned + self._planned), solution)
            if done and not solution:
                raise _too_few_accepted(sample)
            if done:
                return
            if centre is None:
                self._latest = solution.fit.theta if solution and not solution.fit.flags else None
                self._grow(solution)
            else:
                self._start_at(centre, spawn(self._seed, Stream.REDRAW, len(self._centres) + 1))

    @property
    def _spent(self) -> int:
        return self._abandoned + self._size

    @property
    def _left(self) -> int:
        return self._most - self._spent

    @property
    def _targets_sigma(self) -> bool:
        """Only a final fit gives the error of σ."""
        return self._target is not None and bool(np.isfinite(self._target.sigma).any())

    def _solve(self, sample: Sample, final: bool) -> Solution:
        return self._selector.executor.call(
            partial(solve, self._problem, sample, final, self._latest, self._targets_sigma)
        )

    def _new_centre(self, sample: Sample, solution: Solution | None) -> Floats | None:
        """Where to draw afresh, if the fit has left the draws and the budget allows."""
        affordable = self._left >= max(self._size, budget.fewest_draws(self._problem.model))
        if not (self._section.redraw and affordable and len(self._centres) <= MOST_MOVES):
            return None
        centre = better_centre(self._problem, sample, solution)
        visited = centre is not None and any(np.array_equal(centre, earlier) for earlier in self._centres)
        return None if visited else centre

    def _target_met(self, sample: Sample, solution: Solution | None) -> bool:
        return bool(self._target and solution and self._target.met(sample, solution))

    def _exhausted(self, solution: Solution | None) -> bool:
        """Whether the budget is spent, or many draws have given no fit that could be set against the target."""
        stuck = solution is None or (
            self._target is not None
            and (math.isnan(self._target.shortfall(solution)) or bool(solution.fit.at_range_edge.any()))
        )
        return not self._left or (stuck and self._size >= _PATIENCE * self._first_size)

    def _start_at(self, centre: Floats, seed: np.random.SeedSequence) -> None:
        self._centres.append(centre)
        self._latest = None
        self._sampler = make_sampler(self._method, self._problem, self._target, centre, self._selector, seed)
        most = max(budget.budget(self._section), self._most) - self._spent
        self._planned = budget.first_size(most, self._problem, self._method)
        self._abandoned, self._size = self._spent, min(self._planned, self._left)

    def _grow(self, solution: Solution | None) -> None:
        most = self._size + self._left
        if self._target is None:
            self._size = budget.next_checkpoint(self._size, most)
        else:
            shortfall = self._target.shortfall(solution) if solution else math.nan
            self._planned = budget.next_size(self._size, shortfall, self._method)
            self._size = min(self._planned, most)


def _too_few_accepted(sample: Sample) -> ClassifierError:
    if not sample.passed.any():
        return accepts_nothing(len(sample))
    return ClassifierError(
        f"the classifiers accept next to nothing: {len(sample.accepted):,} of {len(sample):,} simulated objects "
        "passed, too few to measure the selection of every part of the sample. Raise integration.queries, "
        "or check each threshold"
    )
