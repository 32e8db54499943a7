"""How many draws a target will take, from those made so far."""

import math

from tauprobe.inference.influence import Aim
from tauprobe.study.integrate import FEWEST_TO_STOP, Outcome, shortfall


def draws_needed(aim: Aim, outcome: Outcome) -> float:
    gap = shortfall(aim, outcome.fit, outcome.precision)
    return math.nan if math.isnan(gap) else max(len(outcome.integral.sample) * gap**2, FEWEST_TO_STOP)
