"""How much a pilot's Monte Carlo error depends on where its fit happened to fall.

The Monte Carlo error is a function of the fitted parameters, and a steep one of a population's fraction. If the pilot
leaves a parameter uncertain, that dependence limits how well the cost of a target can be forecast. It is measured as in
a weighted bootstrap: the pilot's blocks are reweighted to displace the fit each way, and the error is found again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.objective import MANY_PARAMETERS
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome, Solution, solvable, solve
from tauprobe.sampling.sample import Draws, Sample

_NOISY = 0.25
"""A Monte Carlo error of less than this, in statistical errors, moves no fit far enough to matter."""
_NOISE_OF_POLE = 1000
"""In statistical errors. Fits near a pole have Monte Carlo errors of 10⁴ to 10⁶."""
_LEAST_FACTOR = 0.05


def pilot_needs_final_fit(problem: Problem) -> bool:
    """Whether a pilot that stops short of the target ends with a final fit, and not the quick fit of every round.

    With many parameters a final fit takes ten times as long, and mostly gives nearly the same Monte Carlo error.
    But only a final fit counts the noise of a measured efficiency.
    """
    return len(problem.model.parameters) <= MANY_PARAMETERS or problem.treatment is Treatment.MEASURED


def near_pole(solution: Solution) -> bool:
    """Whether the fit ran towards parameters at which an estimate of the selected fraction S̄ is zero.

    The adaptive sampler has some negative weights, so such parameters can exist while the draws are few, and ln L is
    unbounded there. The Monte Carlo variance of such a fit can be 10¹² times too large, and says nothing about what
    more draws will give. The signs are an enormous error, or a fit that fails to converge while a single block
    carries its variance.
    """
    one_block = bool(np.any(solution.mc_error.degrees_of_freedom < 2))
    return _NOISE_OF_POLE < noise(solution) < math.inf or (one_block and not solution.fit.converged)


def may_meet_pole(problem: Problem, pilot: Outcome, draws: float) -> bool:
    """Whether the run that began with `pilot` may still make a fit near a pole once it has `draws` draws.

    That takes the adaptive sampler's negative weights, and many parameters, of which some are still noisy.
    """
    integral = pilot.integral
    possible = integral.method == "adaptive" and len(problem.model.parameters) > MANY_PARAMETERS
    return possible and noise(pilot) * math.sqrt(len(integral.sample) / draws) > _NOISY


def noise(solution: Solution) -> float:
    """The largest Monte Carlo error of any parameter, in its statistical errors; infinite if no error is known."""
    deviations = solution.mc_error.noisiest
    return math.inf if deviations is None else float(np.linalg.norm(deviations))


def displaced_fits(problem: Problem, outcome: Outcome, errors: float) -> tuple[Solution, list[Solution]]:
    """A pilot's fit, and fits in which its noisiest parameter is displaced each way by `errors` Monte Carlo errors.

    All are made in the same way, so their errors can be compared. The list is empty if the pilot has little noise.
    It leaves out a displaced fit that is impossible, or is near a pole.
    """
    deviations, sample = outcome.mc_error.noisiest, outcome.integral.sample
    if deviations is None or not (size := noise(outcome)) > _NOISY:
        return outcome, []
    final = len(outcome.fit.theta) <= MANY_PARAMETERS

    def refit(one: Sample) -> Solution:
        return solve(problem, one, final, outcome.fit.theta)

    samples = (_reweighted(sample, side * errors * deviations / size) for side in (-1, 1))
    ends = [refit(one) for one in samples if solvable(problem, one)]
    return outcome if final else refit(sample), [one for one in ends if not near_pole(one)]


def error_ratios(
    middle: Solution, ends: Sequence[Solution], error: Callable[[Solution], float]
) -> list[float]:
    """The `error` of each displaced fit, divided by that of the `middle` one.

    If only one side has a fit with an error, the other side is taken to change by the inverse factor.
    """
    if not error(middle) > 0:
        return []
    ratios = [ratio for one in ends if 0 < (ratio := error(one) / error(middle)) < math.inf]
    return [ratios[0], 1 / ratios[0]] if len(ratios) == 1 else ratios


def _reweighted(sample: Sample, change: Floats) -> Sample:
    """The sample with each block's share of the mean multiplied by 1 + `change`, and the shares normalised again."""
    assert sample.shares is not None
    factor = np.maximum(1 + change, _LEAST_FACTOR)
    factor /= factor @ sample.shares

    def scaled(draws: Draws) -> Draws:
        return replace(draws, weight=draws.weight * factor[draws.block])

    unqueried = None if sample.unqueried is None else scaled(sample.unqueried)
    return replace(sample, queried=scaled(sample.queried), unqueried=unqueried, shares=sample.shares * factor)
