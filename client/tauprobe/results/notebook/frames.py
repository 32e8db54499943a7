"""The DataFrame that `summary()` gives for each kind of result, from the same dict as `--json`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from tauprobe.report import comparison as ranked
from tauprobe.report.contents import Row
from tauprobe.report.figures.sweep import sweep_rows
from tauprobe.report.validation.summary import parameter_rows
from tauprobe.report.verdict import systematic_error


def of_result(result: dict[str, Any]) -> pd.DataFrame:
    groups = {name: group for group, names in result["parameter_groups"].items() for name in names}
    rows = (
        {
            "parameter": name,
            "value": one["value"],
            "error": one["error"],
            "interval_low": one["interval"][0],
            "interval_high": one["interval"][1],
            "sigma": one["sigma"],
            "mc_error": one["mc_error"],
            "sigma_systematic": systematic_error(result, name),
            "sigma_model": one["sigma_model"],
            "uncorrected": result["uncorrected"][name]["value"],
            "group": groups[name],
        }
        for name, one in result["parameters"].items()
    )
    return _frame(rows, "parameter", result["blinded"])


def of_sweep(sweep: dict[str, Any]) -> pd.DataFrame:
    names = list(sweep["points"][0]["parameters"])
    rows = sorted(sweep_rows(sweep), key=lambda row: names.index(row["parameter"]))
    return _frame(rows, "parameter", sweep["blinded"])


def of_forecast(forecast: dict[str, Any]) -> pd.DataFrame:
    keys = "queries", "queries_low", "queries_high", "draws", "hours", "cost"
    rows = (
        {"method": method} | {key: one[key] for key in keys} for method, one in forecast["methods"].items()
    )
    return _frame(rows, "method")


def of_comparison(comparison: dict[str, Any]) -> pd.DataFrame:
    entries = ranked.entries(comparison)
    merit = ["figure_of_merit"] * ("figure_of_merit" in entries[0])
    errors = "sigma", "total_error", *merit, *ranked.shown_biases(comparison)
    keys = "threshold", "overall_rank", "objects", "efficiency", "purity", *errors, "queries", "hours", "cost"
    rows = ({"name": one["name"]} | {key: one[key] for key in keys} for one in entries)
    return _frame(rows, "name").astype({"overall_rank": "Int64"})


def of_validation(validation: dict[str, Any]) -> pd.DataFrame:
    return _frame(parameter_rows(validation), "parameter")


def _frame(rows: Iterable[Row], index: str, blinded: bool = False) -> pd.DataFrame:
    """A blinded frame says so in its corner, where it is seen, and in a column, which `to_csv` keeps."""
    filled = [{key: float("nan") if value is None else value for key, value in row.items()} for row in rows]
    frame = pd.DataFrame(filled or None, columns=None if filled else [index]).set_index(index)
    return frame.assign(blinded=True).rename_axis(columns="BLINDED") if blinded else frame
