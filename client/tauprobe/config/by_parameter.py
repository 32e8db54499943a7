"""A study's targets and parameter values, as arrays in the order of its model's parameters."""

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.absent_parameters import cause_of_absence
from tauprobe.config.schema import IntegrationSection, Target
from tauprobe.errors import StudyError, nearest
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.models.model import Model
from tauprobe.models.survey.model import Survey

_DEFAULT = Target(fraction_of_sigma=0.1)


def error_target(section: IntegrationSection, model: Model) -> ErrorTarget | None:
    """What the run must reach; None if it has a fixed number of queries."""
    if section.queries is not None:
        return None
    wanted = np.full((3, len(model.names)), np.inf)
    for name, target in (section.target or {p.name: _DEFAULT for p in model.parameters if p.primary}).items():
        given = target.error, target.fraction_of_sigma, target.sigma_precision
        wanted[:, parameter_index(model, name, "integration.target")] = [
            np.inf if one is None else one for one in given
        ]
    return ErrorTarget(*wanted)


def parameters_with(model: Model, changes: dict[str, float], key: str) -> Floats:
    """The fiducial parameters, but for those that the study's `key` gives."""
    theta = model.fiducial
    for name, value in changes.items():
        parameter = model.parameters[index := parameter_index(model, name, key)]
        if not parameter.lower <= value <= parameter.upper:
            raise StudyError(
                f"{key}.{name} = {value:g} is outside [{parameter.lower:g}, {parameter.upper:g}]"
            )
        theta[index] = value
    return theta


def parameter_index(model: Model, name: str, key: str) -> int:
    if name not in model.names:
        cause = cause_of_absence(name, model) if isinstance(model, Survey) else None
        raise StudyError(f"{key}.{name} is not a fitted parameter; {cause or nearest(name, model.names)}")
    return model.names.index(name)
