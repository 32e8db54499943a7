"""The fits that a pilot might as well have given.

A fit's Monte Carlo error depends on where the fit is, steeply so for a population's fraction. If the draws do not yet
fix some parameter, that dependence decides how well the cost of a target can be foretold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.objective import MANY_PARAMETERS
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome, Solution, solvable, solve
from tauprobe.sampling.sample import Draws, Sample

_NOISY = 0.25
"""A Monte Carlo error of less than this, in statistical errors, moves no fit far enough to matter."""
_LEAST_FACTOR = 0.05


@dataclass(frozen=True)
class Displaced:
    ends: list[Solution]
    middle: Solution
    """The pilot's own fit, made in the same way."""

    def ratios(self, error: Callable[[Solution], float]) -> list[float]:
        return [error(one) / error(self.middle) for one in self.ends] if error(self.middle) > 0 else []


def displaced_fits(problem: Problem, outcome: Outcome, errors: float) -> Displaced:
    """With the blocks reweighted so that the noisiest parameter moves so many Monte Carlo errors, each way."""
    deviations, sample = outcome.mc_error.noisiest, outcome.integral.sample
    if deviations is None or not (size := np.linalg.norm(deviations)) > _NOISY:
        return Displaced([], outcome)
    # With many parameters a final fit takes ten times as long as one that steers.
    final = len(outcome.fit.theta) <= MANY_PARAMETERS
    refit = partial(solve, problem, final=final, start=outcome.fit.theta)
    samples = (_reweighted(sample, side * errors * deviations / size) for side in (-1, 1))
    return Displaced(
        [refit(one) for one in samples if solvable(problem, one)], outcome if final else refit(sample)
    )


def _reweighted(sample: Sample, change: Floats) -> Sample:
    """With each block's share of the mean changed by that fraction."""
    assert sample.shares is not None
    factor = np.maximum(1 + change, _LEAST_FACTOR)
    factor /= factor @ sample.shares

    def scaled(draws: Draws) -> Draws:
        return replace(draws, weight=draws.weight * factor[draws.block])

    unqueried = None if sample.unqueried is None else scaled(sample.unqueried)
    return replace(sample, queried=scaled(sample.queried), unqueried=unqueried, shares=sample.shares * factor)
