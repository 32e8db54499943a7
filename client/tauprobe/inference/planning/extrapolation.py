"""How many draws a target will take, from those made so far.

The variance of a fit goes as n^−(1+γ). For plain draws γ = 0, and for any method if the classifier is random.
Otherwise Sobol points and the surrogate resolve its boundary ever better. A run's own steps measure γ only
roughly, so they are combined with what these methods reach on classifiers of a few inputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.planning.targets import FEWEST_TO_STOP, ErrorTarget
from tauprobe.inference.solution import Outcome
from tauprobe.models.model import TRUE_TYPE
from tauprobe.sampling.adaptive.sampler import FIRST_ROUND
from tauprobe.sampling.sample import Sample

_USUAL_GAMMA = {"sobol": (0.3, 0.2), "adaptive": (0.55, 0.2)}
"""The mean and standard deviation of the prior on γ."""
_SCATTER = 0.25
"""The standard deviation of the logarithm of one step's variance."""
_PLAIN_SCATTER = 0.15
_OUTLIER = 4 * _SCATTER


@dataclass(frozen=True)
class Need:
    """A number of draws, which is NaN if an error that the target names is unknown."""

    draws: float
    uncertainty: float = 0.0
    """The standard deviation of its logarithm, counting the scatter of where a run stops."""
    gamma: float = 0.0

    def limits(self, errors: float, size: int, ratios: Sequence[float] = ()) -> tuple[float, float]:
        """The draws that lie `errors` standard deviations below and above, forecast from a pilot of `size` draws.

        `ratios` say how the Monte Carlo error changes when the pilot's fit is displaced by as many standard deviations
        (`displacement.py`). The change in the draws on each side is added in quadrature of logarithms.
        """
        shifts = [2 * math.log(ratio) / (1 + self.gamma) for ratio in ratios if 0 < ratio < math.inf]
        # The fit at which the run stops is displaced too, though by less.
        both = math.sqrt(1 + min(size / self.draws, 1))
        below, above = (math.hypot(errors * self.uncertainty, both * one([0, *shifts])) for one in (min, max))
        return float(np.maximum(self.draws / math.exp(below), FEWEST_TO_STOP)), self.draws * math.exp(above)


def plain_draws_needed(gap: float, size: int = 1) -> Need:
    """The independent draws that meet a target, given that `size` of them give `gap` times the allowed error."""
    return Need(float(np.maximum(size * gap**2, FEWEST_TO_STOP)), _PLAIN_SCATTER)


def learnable(sample: Sample) -> bool | None:
    """Whether the surrogate found a pattern in the answers; None if there was no surrogate."""
    if sample.prediction is None or len(sample) <= FIRST_ROUND:
        return None
    latest = sample.queried.block >= sample.queried.block[-1] - 1
    populations = len(np.unique(sample.queried.objects[TRUE_TYPE][latest]))
    return bool(len(np.unique(sample.prediction[latest])) > 2 * populations)


def draws_needed(target: ErrorTarget, outcome: Outcome, patterned: bool | None = None) -> Need:
    """The draws that meet `target`, counting those already made at the present centre.

    `patterned` says whether the classifier's answers can be predicted from its inputs. By default it is `learnable`
    of the outcome's own sample.
    """
    integral, size = outcome.integral, len(outcome.integral.sample)
    gap = target.shortfall(outcome)
    if math.isnan(gap) or integral.method not in _USUAL_GAMMA:
        return plain_draws_needed(gap, size)
    patterned = learnable(integral.sample) if patterned is None else patterned
    gamma, width = (0.0, 0.03) if patterned is False else _USUAL_GAMMA[integral.method]

    leading = int(np.argmax(np.nan_to_num(outcome.mc_error.of_value / target.allowed(outcome.fit.sigma))))
    x, y = _history(outcome, leading, gamma)
    level = 0.0
    # Where γ is known, the last step holds all that the earlier ones could tell.
    if len(x) > 1 and patterned is not False:
        precision = len(x) * x.var() / _SCATTER**2 + width**-2
        slope = -(x - x.mean()) @ y / _SCATTER**2 + gamma / width**2
        gamma, width = float(np.clip(slope / precision, 0, 1.2)), float(precision**-0.5)
        level = float(np.mean(y + gamma * x))
    draws = float(max(size * (gap**2 * math.exp(level)) ** (1 / (1 + gamma)), FEWEST_TO_STOP))
    # One scatter is of the variance here, and the other of that at which the run will stop.
    return Need(draws, math.hypot(_SCATTER, _SCATTER, width * math.log(draws / size)) / (1 + gamma), gamma)


def _history(outcome: Outcome, parameter: int, gamma: float) -> tuple[Floats, Floats]:
    """The logarithms of each step's draws, and of its variance × draws, less those of the last step."""
    integral, size = outcome.integral, len(outcome.integral.sample)
    steps = np.array(
        [(step.draws - (integral.draws - size), step.error[parameter]) for step in integral.steps]
    )
    # The adaptive sampler's first round has no surrogate, so it is off the trend.
    skipped = FIRST_ROUND if integral.method == "adaptive" else 0
    draws, error = steps[(steps[:, 0] > skipped) & (steps[:, 1] > 0)].T
    x, y = np.log(draws / size), np.log(error**2 * draws / (outcome.mc_error.of_value[parameter] ** 2 * size))
    # So is an early fit that a few draws decided, whose error can be thousands of times too large.
    usual = np.abs(y + gamma * x) < _OUTLIER * (1 - x / 2)
    return x[usual], y[usual]
