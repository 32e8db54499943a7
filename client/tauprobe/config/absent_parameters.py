"""Explains a study that names a survey's parameter while it lacks the part of the model that has the parameter.

This happens when a table such as [model.dust] is removed but its priors stay. Suggesting a similar name would mislead.
"""

import re

from tauprobe.errors import StudyError
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SurveySection

_PROPERTY = "reddening|R_V|R_V_sd|x1_mean|x1_sd|x1_skew|c_mean|c_sd"


def cause_of_absence(name: str, model: Survey) -> str | None:
    """What the study lacks for this parameter to exist. None if it exists, or if the name looks mistyped."""
    section = model.section
    if name in model.values:
        return None
    if section.dust is None and re.fullmatch(
        r"(.+_)?(reddening|R_V|R_V_sd)(_low|_high|_drift|_shift)?", name
    ):
        return "the study has no [model.dust]"
    if not section.dependences and re.fullmatch(
        rf"error_scale|x1_skew|(.+_)?({_PROPERTY})_(low|high|drift|shift)", name
    ):
        return "the study has none of [model.x1], [model.c] and [model.dust]"
    if found := re.fullmatch(rf"({_PROPERTY})_(low|high|drift)|(.+?)_({_PROPERTY})_shift", name):
        if found[3]:
            return f"{found[4]} has no shift for a sample '{found[3]}'"
        return f"{found[1]} is given no {'drift' if found[2] == 'drift' else 'low and high'}"
    if not section.contaminants and re.fullmatch(r".+_fraction(_drift)?", name):
        return "the study has no [[model.contaminants]]"
    if section.photoz is None and name.startswith("photoz_"):
        return "the study has no [model.photoz]"
    if section.bins is None and re.fullmatch(r"mu_\d+", name):
        return 'the study does not have cosmology = "bins"'
    for sample in section.samples:
        if re.fullmatch(rf"{sample.name}_(limit|width|colour|stretch)", name):
            return f"the detection of '{sample.name}' has no limit"
    return None


def explain_absent_parameters(section: SurveySection) -> None:
    """Raises if `fixed`, `free` or `priors` name such parameters, with all of them and how to take them out."""
    model = Survey(section.model_copy(update={"fixed": [], "free": [], "priors": {}}))
    for key in "fixed", "free", "priors":
        causes = {name: cause for name in getattr(section, key) if (cause := cause_of_absence(name, model))}
        if not causes:
            continue
        settings = " ".join(f"--set model.priors.{name}=" for name in causes)
        raise StudyError(
            f"model.{key} names {', '.join(causes)}, but {', and '.join(dict.fromkeys(causes.values()))}. "
            f"Take {'them' if len(causes) > 1 else 'it'} out of model.{key}"
            + (f", as with {settings}" if key == "priors" else "")
        ) from None
