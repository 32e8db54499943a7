"""Blinding: the one place where a true result becomes a shifted one. See docs/blinding.md.

The fit and all its checks are made on the true data. `conclude` then passes the result through `blinded`, and every
file, figure and summary is made from what that returns, or from the analysis's `shown_distances`. A new output must
take the cosmology from those, and never from the fit. The test of blinding searches every output for the truth.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.fields import Named
from tauprobe.inference.fitting.solver import Box
from tauprobe.results.analysis import Analysis
from tauprobe.results.blinding.hidden import Hidden
from tauprobe.results.blinding.offsets import Offsets, censored
from tauprobe.results.result import Result
from tauprobe.results.schema.run import VariantFit


def blinded(result: Result, analysis: Analysis) -> Result:
    """The `result` as it may be shown. It is unchanged if the analysis is not blind."""
    if (offsets := analysis.offsets) is None:
        return result
    by_name, true = offsets.values, np.array([one.value for one in result.parameters.values()])

    def shifted(values: Mapping[str, float]) -> dict[str, float]:
        return {name: value + by_name.get(name, 0.0) for name, value in values.items()}

    def estimates(table: Mapping[str, Any]) -> Named[Any]:
        values = shifted({name: one.value for name, one in table.items()})
        return Named({name: replace(one, value=values[name]) for name, one in table.items()})

    parameters = estimates(result.parameters)
    # The posterior's intervals are from the blinded distances already.
    for name in by_name.keys() - (analysis.posterior.intervals if analysis.posterior else ()):
        low, high = parameters[name].interval
        parameters[name] = replace(parameters[name], interval=(low + by_name[name], high + by_name[name]))
    integration, systematics = result.integration, result.systematics
    if systematics is not None:
        values = shifted({name: one["value"] for name, one in systematics["without"].items()})
        without = {name: one | {"value": values[name]} for name, one in systematics["without"].items()}
        systematics = systematics | {"without": without}
    bounds = _bounds(offsets, true, Box(*np.array(result.log_likelihood.bounds).T), analysis.outcome.fit.box)
    return replace(
        result,
        blinded=True,
        parameters=parameters,
        uncorrected=estimates(result.uncorrected),
        systematics=systematics,
        integration=integration
        | {
            # The centre is either the study's starting point, which the user knows, or near the true fit.
            "centre": integration["centre"] | dict.fromkeys(by_name, np.nan),
            "steps": [step | {"value": shifted(step["value"])} for step in integration["steps"]],
        },
        diagnostics=result.diagnostics | {"reasons": censored(result.diagnostics["reasons"], by_name)},
        variants=[VariantFit(_variant(one.figures, one.offsets, by_name)) for one in analysis.variants],
        warnings=censored(result.warnings, by_name),
        notes=censored(result.notes, by_name),
        log_likelihood=result.log_likelihood._shifted(offsets.vector, bounds),
        objects=Named(_objects(result.objects, offsets, analysis.outcome.fit.theta)),
        _analysis=Hidden(analysis),
    )


def _objects(objects: Columns, offsets: Offsets, theta: Floats) -> Columns:
    """The table that the objects would have in the shifted cosmology, with the same residuals."""
    if "mu_fitted" not in objects:
        return objects
    change = offsets.of_distance(theta, objects["z"])
    changes = {"mu": change, "mu_fitted": change, "m": change + offsets.values.get("M", 0.0)}
    return {name: values + changes[name] if name in changes else values for name, values in objects.items()}


def _variant(figures: dict[str, Any], own: Mapping[str, float], main: Mapping[str, float]) -> dict[str, Any]:
    """A shift is withheld where only one of the two fits has an offset, since it would give that offset away."""
    parameters = {
        name: one
        | {"value": one["value"] + own.get(name, 0.0)}
        | ({} if own.get(name) == main.get(name) else {"shift": None, "shift_error": None})
        for name, one in figures["parameters"].items()
    }
    names, failure = [*own, *main], figures["failure"]
    messages = {key: censored(figures[key], names) for key in ("reasons", "warnings")}
    return (
        figures | messages | {"parameters": parameters, "failure": failure and censored([failure], names)[0]}
    )


def _bounds(offsets: Offsets, theta: Floats, valid: Box, searched: Box) -> Box:
    """The range of the shifted log-likelihood, whose ends give away neither the offsets nor the true fit.

    An end that follows the fit is shifted with it. A parameter's own bound is known to the user, so it is moved
    inwards by the largest possible offset. So is an end of the `searched` box, which is also rounded, because the
    centre of that box may be near the true fit.
    """
    offset, model = offsets.vector, offsets.model
    largest = np.array([offsets.ranges.get(name, 0.0) for name in model.names])
    step, ends = np.where(largest > 0, 2 * largest, 1), []
    for inwards, end, of_search, own in zip(
        (1, -1), (valid.lower, valid.upper), (searched.lower, searched.upper), model.bounds, strict=True
    ):
        narrowed = inwards * end + largest
        moved = np.select(
            [largest == 0, end == own, end == of_search],
            [inwards * end, narrowed, np.ceil(narrowed / step) * step],
            inwards * (end + offset),
        )
        ends.append(inwards * np.minimum(moved, inwards * (theta + offset)))
    return Box(*ends)
