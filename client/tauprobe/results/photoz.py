"""What a result says of the fitted bias of photometric redshifts."""

from collections.abc import Iterator

import numpy as np

from tauprobe.inference.solution import Solution
from tauprobe.messages import Note, Reason
from tauprobe.models.model import Model
from tauprobe.models.survey.photoz.law import BIAS, SLOPE

_SIGNIFICANT = 3.0
"""In errors."""
_LARGEST = 0.05
"""The largest bias that is taken to move the fits along a straight line. The degeneracy turns over about this range."""


def about_redshift_bias(model: Model, solution: Solution) -> Iterator[str]:
    if BIAS not in model.names:
        return
    k = model.names.index(BIAS)
    bias, error = solution.fit.theta[k], np.hypot(solution.fit.sigma[k], solution.mc_error.of_value[k])
    if not abs(bias) > _SIGNIFICANT * error:
        return
    finding = (
        f"The photometric redshifts are too {'high' if bias > 0 else 'low'} by {abs(bias):.4f} ± {error:.4f}"
    )
    if abs(bias) > _LARGEST:
        yield Reason(
            f"{finding}, and the fit corrects only a bias of up to {_LARGEST:g}. Remove it from the hosts' redshifts, "
            "and fit the light curves again."
        )
    elif SLOPE in model.names:
        yield Note(f"{finding} at z = 0.5, which the fit corrects.")
    else:
        yield (
            f"{finding}, which the fit corrects as a constant. A real bias often changes with redshift: set "
            "model.photoz.bias_slope = 0 to fit that too."
        )
