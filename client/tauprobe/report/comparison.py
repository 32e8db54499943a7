"""A comparison as tables: flat ones for files and figures, and formatted ones for the terminal and the page."""

import math
from typing import Any

from tauprobe.report.contents import Row
from tauprobe.report.numbers import about, duration, percent, round_to_error, two_digits

BIASES = {
    "bias_if_ignored": "classifier ignored",
    "bias_if_pure": "taken as pure",
    "bias_if_contaminants_differ": "contaminants differ",
}
ROUGH = "~"


def entries(comparison: dict[str, Any]) -> list[Row]:
    """Every entry with the figures of the ranked parameter and its overall rank, from the least total error."""
    name, listed = comparison["ranked_by"], ("candidates", "scores", "references")
    every = [{**one, "rank": one["overall_rank"]} for key in listed for one in comparison[key]]
    names = [one["name"] for one in every]
    rows = [{**one, **one["parameters"][name], "alone": names.count(one["name"]) == 1} for one in every]
    return sorted(rows, key=lambda row: math.inf if row["total_error"] is None else row["total_error"])


def leaders(comparison: dict[str, Any]) -> list[Row]:
    """Each candidate at its best threshold, from the best."""
    best: dict[str, Row] = {}
    for row in entries(comparison):
        if row["threshold"] is not None:
            best.setdefault(row["name"], row)
    return list(best.values())


def label(row: Row) -> str:
    return str(row["name"]) if row["alone"] else f"{row['name']} ≥ {row['threshold']:g}"


def entry_rows(listed: list[Row]) -> list[Row]:
    return [
        {
            **{key: value for key, value in one.items() if key not in ("parameters", "rough")},
            "parameter": name,
            **figures,
            "rough": " ".join(one["rough"]),
        }
        for one in listed
        for name, figures in one["parameters"].items()
    ]


def difference_rows(comparison: dict[str, Any]) -> list[Row]:
    return [
        {
            **{f"{side}_{key}": value for side in ("first", "second") for key, value in one[side].items()},
            **{key: value for key, value in one.items() if key not in ("first", "second", "parameters")},
            "parameter": name,
            **figures,
        }
        for one in comparison["differences"]
        for name, figures in one["parameters"].items()
    ]


def contaminated(comparison: dict[str, Any]) -> bool:
    return len(comparison["survey"]["populations"]) > 1


def shown_biases(comparison: dict[str, Any]) -> list[str]:
    return list(BIASES)[
        : 1 + contaminated(comparison) * (1 + bool(comparison["survey"]["contaminant_shift"]))
    ]


def explanation(comparison: dict[str, Any]) -> str:
    name, shift = comparison["ranked_by"], comparison["survey"]["contaminant_shift"]
    ties = "Any two that the draws cannot tell apart share a rank."
    if not (shift and contaminated(comparison)):
        return f"Ranked by σ, the statistical error of {name}. {ties}"
    change = " and ".join(f"{by:+g} in {column}" for column, by in shift.items())
    return (
        f"Ranked by the total error of {name}: σ and, in quadrature, the bias if the contaminants differ from "
        f"the model by {change}. {ties}"
    )


def verdict(comparison: dict[str, Any]) -> str:
    """Names the candidates that no other is shown to beat."""
    rows = [row for row in entries(comparison) if row["rank"] == 1]
    first = [
        label(row)
        for place, row in enumerate(rows)
        if not any(_difference(comparison, row, better)["separated"] for better in rows[:place])
    ]
    if len(first) < 2:
        return f"Best: {first[0]}." if first else "No candidate could be ranked."
    return f"Best: {', '.join(first[:-1])} or {first[-1]}, which the draws cannot tell apart."


def ranking(comparison: dict[str, Any]) -> list[dict[str, str]]:
    """The cells of the ranked table. `behind` is the total error less that of the first row with a rank."""
    rows, differ = entries(comparison), len(shown_biases(comparison)) == len(BIASES)
    best = next((row for row in rows if row["rank"]), None)
    places = [row["rank"] for row in rows]
    return [
        {
            "candidate": label(row),
            "rank": "–" if row["rank"] is None else "=" * (places.count(row["rank"]) > 1) + str(row["rank"]),
            "objects": f"{row['objects']:,.0f}",
            "efficiency": percent(row["efficiency"]),
            "purity": percent(row["purity"] if contaminated(comparison) else None),
            "σ": _three_digits(row["sigma"]),
            "total": _three_digits(row["total_error"] if differ else None),
            "behind": _behind(comparison, row, best),
            "FoM": _three_digits(row.get("figure_of_merit")),
        }
        for row in rows
    ]


def biases(comparison: dict[str, Any]) -> list[dict[str, str]]:
    def cell(row: Row, key: str) -> str:
        if key not in row["rough"] or row[key] is None:
            return _signed(row, key, row["sigma"])
        # A rough bias deserves no more than two digits.
        return f"{ROUGH} {_signed(row, key, max(row['sigma'] or 0, 10 * abs(row[key])))}"

    return [
        {"candidate": label(row), **{BIASES[key]: cell(row, key) for key in shown_biases(comparison)}}
        for row in entries(comparison)
    ]


def needs(comparison: dict[str, Any]) -> list[dict[str, str]]:
    return [
        {
            "candidate": label(row),
            "queries": about(row["queries"] or None),
            "time": duration(3600 * row["hours"] if row["hours"] else None),
            "cost": about(row["cost"]) if (row["cost"] or 0) >= 10 else two_digits(row["cost"]),
        }
        for row in entries(comparison)
    ]


def needs_note(comparison: dict[str, Any]) -> str:
    survey, start = comparison["survey"], "Queries, classifier time and cost are for the study's target"
    if survey["simulations"]:
        return f"{start}, if every row of a large enough simulation is asked about."
    return f"{start}, with {survey['method']} draws{'; auto usually needs fewer' * (survey['method'] == 'sobol')}."


def _difference(comparison: dict[str, Any], first: Row, second: Row) -> Row:
    """In either order."""
    pair = [{key: one[key] for key in ("name", "threshold")} for one in (first, second)]
    differences: list[Row] = comparison["differences"]
    return next(one for one in differences if [one["first"], one["second"]] in (pair, pair[::-1]))


def _behind(comparison: dict[str, Any], row: Row, best: Row | None) -> str:
    if best is None or row is best:
        return "–"
    figures = _difference(comparison, row, best)["parameters"][comparison["ranked_by"]]
    if figures["total_error"] is None:
        return "–"
    scale = 100 / best["total_error"]
    change, error = (
        (row["total_error"] - best["total_error"]) * scale,
        figures["total_error_mc_error"] * scale,
    )
    digits = 2 if error < 0.095 else 1
    return f"{round(change, digits) + 0.0:+.{digits}f} ± {max(error, 0.01):.{digits}f}%"


def _signed(row: Row, key: str, sigma: float | None) -> str:
    """With its Monte Carlo error, to no finer than a hundredth of σ."""
    if row[key] is None:
        return "–"
    error, finest = row[f"{key}_mc_error"], (sigma or 0) / 10
    if abs(row[key]) + error <= 1e-6 * finest:
        return "0"
    step = max(10 * error, finest)
    text, spread = round_to_error(row[key], step), round_to_error(error, step)
    return "+" * (float(text) > 0) + text + (f" ± {spread}" if float(spread) else "")


def _three_digits(value: float | None) -> str:
    return round_to_error(value, value and value / 10)
