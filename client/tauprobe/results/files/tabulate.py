"""An analysis as the small tables of its report. docs/results.md describes their columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, take
from tauprobe.models import protocols
from tauprobe.report.contents import Contents, Row, rows_of
from tauprobe.results.analysis import Analysis
from tauprobe.results.files.binned import distribution_rows, efficiency_rows
from tauprobe.results.files.samples import detection_rows, sample_rows
from tauprobe.results.record import plain

_MOST_FEATURED = 6
_FURTHER_DIGITS = 2


def tabulate(analysis: Analysis, result: dict[str, Any], objects: Columns) -> Contents:
    """Each table here is written as NAME.csv, unless it has no rows."""
    parameters = plain(list(_parameter_rows(analysis, result)))
    tables = {
        "parameters": parameters,
        "precision": _precision_rows(result),
        "digits": _digit_rows(analysis, parameters),
        "covariance": _covariance_rows(result),
        "distances": _distance_rows(analysis, parameters),
        "hubble" if "mu_fitted" in objects else "objects": rows_of(objects)
        if _says_something(objects)
        else (),
        "samples": sample_rows(analysis),
        "detection": detection_rows(analysis, result),
        "residuals": rows_of(analysis.checks.residuals.bins) if analysis.checks.residuals else (),
        "scores": rows_of(analysis.checks.scores.bins) if analysis.checks.scores else (),
        "efficiency": efficiency_rows(analysis),
        "distributions": distribution_rows(analysis),
        "funnel": _funnel_rows(analysis, result),
        "ledger": _ledger_rows(result),
    }
    filled = {name: rows for name, table in tables.items() if (rows := plain(list(table)))}
    return Contents(result, filled, _featured(analysis, parameters))


def _featured(analysis: Analysis, parameters: list[Row]) -> tuple[str, ...]:
    """All of a few parameters; of many, those with a target and then the primary ones."""
    model = analysis.problem.model
    if len(parameters) <= 3:
        return model.names
    targeted = [row["parameter"] for row in parameters if row["target"] or row["sigma_target"]]
    names = dict.fromkeys([*targeted, *(p.name for p in model.parameters if p.primary)])
    return tuple(names or model.names)[:_MOST_FEATURED]


def _parameter_rows(analysis: Analysis, result: dict[str, Any]) -> Iterator[Row]:
    model = analysis.problem.model

    def figures(group: str, key: str) -> np.ndarray:
        return np.array([result[group][name][key] for name in model.names], dtype=float)

    own = {key: figures("parameters", key) for key in ("value", "sigma", "mc_error", "sigma_mc_error")}
    wanted, nothing = analysis.target, np.full(len(model.names), np.nan)
    without = result["systematics"]["without"] if result["systematics"] else result["parameters"]
    table = {
        "parameter": np.array(model.names),
        **own,
        "total_error": np.hypot(own["sigma"], own["mc_error"]),
        "uncorrected": figures("uncorrected", "value"),
        "uncorrected_sigma": figures("uncorrected", "sigma"),
        "correction": np.array([without[name]["value"] for name in model.names], dtype=float)
        - figures("uncorrected", "value"),
        "target": nothing if wanted is None else wanted.allowed(own["sigma"]),
        "sigma_target": nothing if wanted is None else wanted.sigma,
        "plain_equivalent": np.array(
            [result["integration"]["plain_equivalent"][name] for name in model.names]
        ),
        **{
            key: figures("parameters", key)
            for key in ("sigma_total", "sigma_sandwich", "sigma_model", "error")
        },
    }
    return rows_of(table)


def _says_something(objects: Columns) -> bool:
    return "mu_fitted" in objects or sum(name.startswith("probability_") for name in objects) > 1


def _covariance_rows(result: dict[str, Any]) -> Iterator[Row]:
    """Of the parameters that have errors, if there are several."""
    covariance = result["covariance"]
    known = [(k, name) for k, name in enumerate(covariance["names"]) if covariance["statistical"][k][k]]
    for i, first in known if len(known) > 1 else ():
        for j, second in known:
            yield {
                "first": first,
                "second": second,
                **{key: covariance[key][i][j] for key in ("statistical", "monte_carlo")},
            }


def _distance_rows(analysis: Analysis, parameters: list[Row]) -> Iterator[Row]:
    model = analysis.problem.model
    hubble = protocols.hubble_diagram(
        model, take(analysis.data.catalogue.objects, slice(1)), analysis.outcome.fit.theta
    )
    for row, fiducial in zip(parameters, model.fiducial, strict=True):
        if hubble is not None and (name := row["parameter"]) in hubble.bins:
            others = {key: row[key] for key in ("sigma", "mc_error", "uncorrected")}
            yield {
                "parameter": name,
                "z": hubble.bins[name],
                "mu": row["value"],
                **others,
                "fiducial": fiducial,
            }


def _precision_rows(result: dict[str, Any]) -> Iterator[Row]:
    for name in result["parameters"]:
        for step in result["integration"]["steps"]:
            figures = {key: step[key][name] for key in ("value", "mc_error")}
            yield {"parameter": name, "draws": step["draws"], **figures}


def _digit_rows(analysis: Analysis, parameters: list[Row]) -> Iterator[Row]:
    """What a tenth and a hundredth of each Monte Carlo error would take, if it falls as 1/√draws."""
    sample = analysis.outcome.integral.sample
    reached = np.mean(np.isfinite(sample.scores), axis=0)
    pace = np.array([stage.seconds_per_query for stage in analysis.stages], dtype=float)
    prices = analysis.prices
    priced = any(price is not None for price in prices)
    for row in parameters:
        for digits in range(_FURTHER_DIGITS + 1) if row["mc_error"] else ():
            draws = (len(sample) + sample.unlisted) * 100**digits
            yield {
                "parameter": row["parameter"],
                "further_digits": digits,
                "mc_error": row["mc_error"] / 10**digits,
                "draws": draws,
                "queries": round(draws * reached.sum()),
                "seconds": draws * reached @ pace,
                "cost": draws * reached @ [price or 0 for price in prices] if priced else None,
                "plain_draws": row["plain_equivalent"] and row["plain_equivalent"] * 100**digits,
            }


def _funnel_rows(analysis: Analysis, result: dict[str, Any]) -> Iterator[Row]:
    stages, own = list(result["queries"]["stages"]), result["integration"]["simulations"]
    if own and own["flagged"] is not None:
        stages[0] = {**stages[0], "requested": own["generated"]}
    for stage, price in zip(stages, analysis.prices, strict=True):
        yield {
            "stage": stage["name"],
            **{key: stage[key] for key in ("threshold", "requested", "passed", "efficiency")},
            **{f"efficiency_for_{name}": value for name, value in stage["efficiency_by_population"].items()},
            "cost_per_query": price,
            "cost_without_cache": None if price is None else price * stage["requested"],
        }


def _ledger_rows(result: dict[str, Any]) -> Iterator[Row]:
    keys = "version", "requested", "cached", "sent", "checks", "retried", "requests", "seconds", "cost"
    for stage in result["queries"]["stages"]:
        yield {"stage": stage["name"], **{key: stage[key] for key in keys}}
