"""The fit of a catalogue with draws that were made for another, as the mocks of a validation and variants use it."""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.errors.monte_carlo import monte_carlo_error
from tauprobe.inference.fitting.fit import subsample
from tauprobe.inference.fitting.quick import quick_fit
from tauprobe.inference.fitting.self_calibration import self_calibrated
from tauprobe.inference.problem import Problem
from tauprobe.inference.shared_draws import block_deviations_of
from tauprobe.inference.solution import Solution, solvable, solve
from tauprobe.sampling.sample import Sample
from tauprobe.workflows.simulations import followed


def solve_shared(
    problem: Problem, sample: Sample, same_data: bool = False, poles: tuple[Floats, ...] = ()
) -> tuple[Sample, Solution, Floats]:
    """The draws that the fit holds, the fit, and how far each block of all the draws moves it.

    `problem` and `sample` are from `SharedDraws.for_catalogue`. `same_data` and `poles` are as for `quick_fit`.
    """
    problem = self_calibrated(problem, sample)
    few = subsample(problem, sample) if len(problem.counts) > 1 else None
    best = (
        quick_fit(problem, sample, few, same_data, poles)
        if few is not None and solvable(problem, few)
        else None
    )
    if few is None or best is None or best.at_range_edge.any():
        sample, solution = followed(problem, sample, solve(problem, sample))
        return sample, solution, block_deviations_of(problem, sample, solution.fit)
    noise = block_deviations_of(problem, sample, best)
    covariance = np.where(np.isnan(best.covariance), np.nan, noise @ noise.T)
    mc_error = replace(monte_carlo_error(problem, few, best, final=False), covariance=covariance)
    return few, Solution(best, mc_error), noise
