"""A check that a model's draws follow its density, on which every reweighting rests."""

import numpy as np

from tauprobe.errors import StudyError
from tauprobe.inference.likelihood.normaliser import reweight
from tauprobe.models.model import Model
from tauprobe.sampling.points import detected


def check_consistency(model: Model) -> None:
    """Draws moved to nearby parameters by the density must agree with draws made there."""
    centre, (lower, upper) = model.fiducial, model.bounds
    here = detected(model, centre, power=14)
    for k, parameter in enumerate(model.parameters):
        theta = centre.copy()
        theta[k] += 0.2 * parameter.scale * (1 if upper[k] - centre[k] >= centre[k] - lower[k] else -1)
        theta = np.clip(theta, lower, upper)
        there, moved = detected(model, theta, power=14), reweight(model, here, centre, theta)
        for name in (None, *model.required):
            values = [np.ones(len(here)) if name is None else draws.objects[name] for draws in (here, there)]
            middle = np.average(values[0], weights=here.weight) if name else 0
            spread = np.sqrt(np.average((values[0] - middle) ** 2, weights=here.weight)) * here.weight.sum()
            before, claimed = here.weight * (values[0] - middle), moved * (values[0] - middle)
            actual = there.weight * (values[1] - middle)
            # Both sets come from the same points, so their differences one by one bound the rule's error.
            noise = np.std(claimed - actual) * np.sqrt(len(actual))
            if (
                not abs(np.sum(claimed - actual))
                <= 0.05 * abs(np.sum(actual - before)) + 4 * noise + 1e-6 * spread + 1e-12
            ):
                what = "the detected fraction" if name is None else f"the mean of {name}"
                raise StudyError(
                    f"the model's draw and log_density disagree on how {parameter.name} changes {what}. "
                    "The weights from draw must add up to the integral of exp(log_density), at any parameters"
                )
