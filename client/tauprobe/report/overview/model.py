"""What was fitted to what, in words. All of it is read from a result's own record of its study."""

from collections.abc import Collection
from typing import Any

from tauprobe.report.numbers import percent, with_error
from tauprobe.report.prose import counted, listed

_COSMOLOGY = "Om", "w0", "wa"
_MOST_IN_ONE_GROUP = 3


def is_survey(study: dict[str, Any]) -> bool:
    return bool(study["model"]["kind"] == "survey")


def model_name(study: dict[str, Any], fitted: Collection[str]) -> str:
    """As it stands within a sentence, such as "flat wCDM". `fitted` names the free parameters."""
    model = study["model"]
    if model["kind"] == "candles":
        return "the distance of standard candles"
    if not is_survey(study):
        return "a custom model"
    if model.get("bins"):
        return f"distances in {counted(len(model['bins']) - 1, 'redshift bin')}"
    stated = _stated(model)
    if "wa" in fitted or stated.get("wa", 0) != 0:
        return "flat w0waCDM"
    return "flat wCDM" if "w0" in fitted or stated.get("w0", -1) != -1 else "flat ΛCDM"


def title(result: dict[str, Any]) -> str:
    study, data = result["provenance"]["study"], result["data"]
    name = model_name(study, result["parameters"])
    noun = "supernovae" if is_survey(study) else "objects"
    made_up = "" if "file" in study["data"] else "simulated " if "simulate" in study["data"] else "typical "
    return f"{name[0].upper()}{name[1:]} from {data['objects']:,} {made_up}{noun}"


def main_names(result: dict[str, Any]) -> list[str]:
    """The parameters that are the answer. The others are nuisance parameters."""
    first, *others = result["parameter_groups"].values()
    if others or len(first) <= _MOST_IN_ONE_GROUP:
        return list(first)
    return list(result["diagnostics"]["prior_shifts"] or first)


def nuisance_groups(result: dict[str, Any]) -> dict[str, list[str]]:
    main = main_names(result)
    groups = {
        heading: [name for name in names if name not in main]
        for heading, names in result["parameter_groups"].items()
    }
    return {heading: names for heading, names in groups.items() if names}


def assumptions(result: dict[str, Any]) -> str:
    """The priors and fixed values of the cosmology, which anyone who quotes the answer must state."""
    study, fitted = result["provenance"]["study"], result["parameters"]
    if not is_survey(study):
        return ""
    model, stated = study["model"], _stated(study["model"])
    priors = [
        f"the prior {name} = {prior['mean']:g} ± {prior['sd']:g}"
        for name, prior in model.get("priors", {}).items()
        if name in _COSMOLOGY and name in fitted
    ]
    fixed = [
        f"{name} fixed" + (f" at {stated[name]:g}" if name in stated else "")
        for name in _COSMOLOGY
        if name not in fitted
        and not model.get("bins")
        and (name in model.get("fixed", ()) or stated.get(name) not in (None, 0, -1))
    ]
    return f"With {listed([*priors, *fixed])}." if priors or fixed else ""


def description(result: dict[str, Any]) -> str:
    """A few sentences on the populations, and on what the fit is corrected for."""
    study = result["provenance"]["study"]
    return " ".join(
        filter(None, [assumptions(result), _populations(study, result), _correction(study, result)])
    )


def contamination(result: dict[str, Any]) -> str:
    """The share of the selected sample that is not of the first population. Empty if there is only one."""
    _, *others = result["data"]["shares"].values()
    return percent(sum(others)) if others and None not in others else ""


def contaminants(result: dict[str, Any]) -> str:
    """Who the contaminants are, and about how many."""
    _, *others = result["data"]["shares"].items()
    return listed([f"{share * result['data']['objects']:,.0f} {name}" for name, share in others])


def selected_fraction(result: dict[str, Any]) -> str:
    """Empty for a survey, whose S̄ is relative to the objects detected at each redshift, and so is often near 1."""
    if not result["diagnostics"]["corrected"] or is_survey(result["provenance"]["study"]):
        return ""
    sbar = result["selection"]["sbar"]
    value, error = (sbar[key] and 100 * sbar[key] for key in ("value", "mc_error"))
    return (
        f"Selected fraction: ({with_error(value, error or None)})% of all objects, at the fiducial parameters"
    )


def _stated(model: dict[str, Any]) -> dict[str, float]:
    values = model | model.get("fiducial", {})
    return {name: values[name] for name in _COSMOLOGY if name in values}


def _populations(study: dict[str, Any], result: dict[str, Any]) -> str:
    model, populations = study["model"], list(result["data"]["shares"])
    if not is_survey(study):
        kinds = "one population" if len(populations) == 1 else f"the populations {listed(populations)}"
        if model["kind"] != "candles":
            return f"The model has {kinds}."
        share = f" p0 is the share of {populations[0]} before any selection." * ("p0" in result["parameters"])
        return f"The model has {kinds}, at one distance modulus, mu.{share}"
    parts = {
        "dust": model.get("dust") is not None,
        "a step with host mass": "mass_step" in result["parameters"] or model.get("mass_step"),
        "outliers": model.get("outliers") is not None,
        f"contaminants ({', '.join(populations[1:])})": len(populations) > 1,
        "photometric redshifts": model.get("photoz") is not None,
    }
    extras = listed([part for part, present in parts.items() if present])
    return f"The Ia are standardized by stretch and colour{f', and the model includes {extras}' if extras else ''}."


def _correction(study: dict[str, Any], result: dict[str, Any]) -> str:
    if not result["diagnostics"]["corrected"]:
        return "The study has no selection, so nothing was corrected."
    integration, queries = result["integration"], result["queries"]
    simulations, samples = integration["simulations"] or {}, study["model"].get("samples", ())
    flagged = simulations.get("flagged") is not None
    classifiers = [f"“{stage['name']}”" for stage in queries["stages"][flagged:]]
    steps = {
        "the selection in your simulation": flagged or simulations.get("fitted"),
        "detection": "m_lim" in study["model"] or any(one.get("detection") for one in samples),
        "light-curve cuts": any(one.get("cuts") for one in samples),
        f"the classifier{'s' * (len(classifiers) > 1)} {listed(classifiers)}": classifiers,
    }
    what = listed([step for step, present in steps.items() if present]) or "selection"
    draws = "simulated objects" if simulations else f"{integration['method']} draws"
    asked = f"{queries['requested']:,} queries" if classifiers else "no classifiers"
    if classifiers and (original := result["provenance"].get("original_queries")):
        asked = f"{original['requested']:,} queries"
    return f"The fit is corrected for {what}, with {integration['draws']:,} {draws} and {asked}."
