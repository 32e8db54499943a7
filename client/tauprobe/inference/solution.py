"""A fit with its Monte Carlo error, and the record of the integration that led to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.errors.monte_carlo import MonteCarloError, monte_carlo_error
from tauprobe.inference.fitting.fit import Fit, fit
from tauprobe.inference.fitting.self_calibration import self_calibrated
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample


@dataclass(frozen=True)
class Solution:
    fit: Fit
    mc_error: MonteCarloError


@dataclass(frozen=True)
class Step:
    """The fit after `draws` objects in all, and each parameter's Monte Carlo error then."""

    draws: int
    theta: Floats
    error: Floats


@dataclass(frozen=True)
class Integral:
    method: str
    sample: Sample
    at_fiducial: Sample
    """The draws made at the fiducial parameters: `sample` itself unless the fit left them."""
    draws: int
    steps: tuple[Step, ...]
    simulations: dict[str, Any] | None = None
    """The counts of a user's own table, if it stood in for our draws."""
    planned: int = 0
    """With a target, what `draws` would be if no limit had cut the last round short."""

    @property
    def of_simulated_fits(self) -> bool:
        return bool(self.simulations and self.simulations.get("fitted"))


@dataclass(frozen=True)
class Outcome(Solution):
    integral: Integral

    @classmethod
    def of(cls, integral: Integral, solution: Solution) -> "Outcome":
        return cls(solution.fit, solution.mc_error, integral)


def solve(
    problem: Problem, sample: Sample, final: bool = True, start: Floats | None = None, all_draws: bool = False
) -> Solution:
    problem = self_calibrated(problem, sample, final)
    best = fit(problem, sample, final, start, all_draws)
    return Solution(best, monte_carlo_error(problem, sample, best, final))


def solvable(problem: Problem, sample: Sample) -> bool:
    """Whether enough has been accepted for every S̄ to be positive."""
    model, size, sample = problem.model, len(problem.counts), sample.without_guesses()
    accepted = np.bincount(protocols.groups(model, sample.accepted.objects), minlength=size)
    group, weight = protocols.groups(model, sample.selected.objects), sample.selected.weight
    sbar, gross = np.bincount(group, weight, size), np.bincount(group, np.abs(weight), size)
    # A group with few accepted queries is still usable if the Horvitz–Thompson correction is small beside the
    # surrogate's sum.
    predicted = (sbar > 0.5 * gross) & (sample.unqueried is not None)
    return bool(accepted.sum() >= 3 and np.all(((accepted >= 3) | predicted) & (sbar > 0)))
