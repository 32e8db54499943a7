"""The `View` of each kind of result, from the same dict as `--json`, whose values are blinded already."""

from dataclasses import replace
from functools import partial
from typing import Any

from tauprobe.report import comparison as ranked
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import about, duration, round_to_error, two_digits, with_error
from tauprobe.report.overview import model
from tauprobe.report.prose import counted
from tauprobe.report.validation import summary as validated
from tauprobe.report.verdict import BLINDED, blinding, systematic_error, verdict
from tauprobe.results.notebook.view import View

_HINT = "Use .summary() for a DataFrame, .plot(name) for one of .figure_names(), and .write(folder) for the files."


def _view(kind: str, result: dict[str, Any], subject: str) -> partial[View]:
    return partial(View, kind, subject, _HINT, warnings=result["warnings"], notes=result["notes"])


def of_result(result: dict[str, Any]) -> View:
    parameters, diagnostics, main = result["parameters"], result["diagnostics"], model.main_names(result)
    others = [name for name in parameters if name not in main]
    note = "± is the error to quote. Its parts add in quadrature."
    # A result that was pickled by an earlier release has no shares.
    if "shares" in result["data"] and (share := model.contamination(result)):
        note += f" Contaminants are {share} of the selected sample."
    subject = ". ".join(filter(None, [model.title(result), model.assumptions(result)]))
    return _view("Result", result, subject)(
        answers=[_answer(name, parameters[name]) for name in main],
        tables=Listing.of([_parameter_row(result, name) for name in main], note=note),
        folded=[
            *Listing.of(
                [_parameter_row(result, name) for name in others], counted(len(others), "nuisance parameter")
            ),
            *Listing.of(
                [_variant_row(one, main) for one in result["variants"]],
                counted(len(result["variants"]), "variant"),
            ),
        ],
        blinding=blinding(result),
        verdict=verdict(result),
        good=diagnostics["reliable"],
        reasons=diagnostics["reasons"],
    )


def _estimate(one: dict[str, Any]) -> str:
    return with_error(one["value"], one["error"] or one["sigma"])


def _interval(one: dict[str, Any]) -> str:
    return " to ".join(round_to_error(end, one["error"]) for end in one["interval"] if end is not None)


def _answer(name: str, one: dict[str, Any]) -> str:
    return f"{name} = {_estimate(one)}" + (f" (68% interval {ends})" if (ends := _interval(one)) else "")


def _parameter_row(result: dict[str, Any], name: str) -> dict[str, str]:
    one, uncorrected = result["parameters"][name], result["uncorrected"][name]
    return {
        "Parameter": name,
        "Value": _estimate(one),
        "68% interval": _interval(one) or "–",
        "Statistical": two_digits(one["sigma"]),
        "Monte Carlo": two_digits(one["mc_error"]),
        "Systematic": two_digits(result["systematics"] and systematic_error(result, name)),
        "Model": two_digits(one["sigma_model"]),
        "Uncorrected": round_to_error(uncorrected["value"], uncorrected["sigma"] or one["sigma"])
        if result["diagnostics"]["corrected"]
        else "–",
    }


def _variant_row(variant: dict[str, Any], names: list[str]) -> dict[str, str]:
    row = {"Variant": variant["name"], "Objects": "–" if variant["failure"] else f"{variant['objects']:,}"}
    for name in names:
        one = variant["parameters"].get(name)
        row[f"Shift of {name}"] = with_error(one["shift"], one["shift_error"]) if one else "–"
    outcome = "FAILED" if variant["failure"] else "reliable" if variant["reliable"] else "not reliable"
    return row | {"Verdict": outcome}


def of_sweep(sweep: dict[str, Any]) -> View:
    points = sweep["points"]
    name = next(iter(points[0]["parameters"]))
    rows = [
        {
            "Method": point["method"],
            "Queries": f"{point['queries']:,}",
            f"Mean of {name}": round_to_error(one["mean"], one["sd"]),
            "Standard deviation": two_digits(one["sd"]),
            "Reported Monte Carlo error": two_digits(one["mc_error"]),
            "Statistical error": two_digits(one["sigma"]),
        }
        for point in points
        for one in [point["parameters"][name]]
    ]
    largest = {row["Method"]: row for row in rows}
    details = f"{counted(sweep['data']['objects'], 'object')}, {counted(points[0]['repeats'], 'repeat')} of each size"
    return _view("Sweep", sweep, details)(
        answers=[
            f"{method}: {name} scatters by {row['Standard deviation']} with {row['Queries']} queries"
            for method, row in largest.items()
        ],
        tables=Listing.of(rows),
        blinding=BLINDED if sweep["blinded"] else None,
    )


def of_forecast(forecast: dict[str, Any]) -> View:
    """A study with no classifier makes no queries, so only its draws are shown."""
    rows, answers = [], []
    for method, one in forecast["methods"].items():
        row, answer = {"Method": method, "Draws": about(one["draws"])}, f"{about(one['draws'])} draws"
        if forecast["queries"]["stages"]:
            ends = " to ".join(dict.fromkeys(about(one[end]) for end in ("queries_low", "queries_high")))
            answer = f"{about(one['queries'])} queries (90% range {ends})"
            row |= {
                "Queries": about(one["queries"]),
                "90% range": ends,
                "Classifier time": duration(3600 * one["hours"] if one["hours"] else None),
                "Cost": two_digits(None if forecast["queries"]["cost"] is None else one["cost"]),
            }
        rows.append(row)
        answers.append(f"{method}: {answer}")
    subject = "What each sampling method needs to reach the target"
    return _view("Forecast", forecast, subject)(answers=answers, tables=Listing.of(rows))


def of_comparison(comparison: dict[str, Any]) -> View:
    def titled(rows: list[dict[str, str]]) -> list[dict[str, str]]:
        return [{key[0].upper() + key[1:] if key.isascii() else key: row[key] for key in row} for row in rows]

    name, size = comparison["ranked_by"], counted(comparison["survey"]["detected"], "detected object")
    return _view(
        "Comparison",
        comparison,
        f"Classifiers ranked for {size}",
    )(
        answers=[
            f"{ranked.label(row)}: the total error of {name} is {two_digits(row['total_error'])}"
            for row in ranked.leaders(comparison)
        ],
        tables=Listing.of(titled(ranked.ranking(comparison)), note=ranked.explanation(comparison)),
        folded=Listing.of(titled(ranked.biases(comparison)), f"Bias of {name} under each wrong assumption"),
        verdict=ranked.verdict(comparison),
        good=any(row["rank"] for row in ranked.entries(comparison)),
    )


def of_validation(validation: dict[str, Any]) -> View:
    judged = {name: validation["parameters"][name] for name in validated.judged(validation)}
    folded = {
        "Bias and coverage of every parameter": validated.recoveries(
            validation, list(validation["parameters"])
        ),
        counted(len(validation["mocks"]), "mock"): validated.mock_listing(validation),
    }
    return _view("Validation", validation, validated.summary(validation).rstrip("."))(
        answers=[
            f"{name}: bias {with_error(one['bias'], one['bias_error'])}, "
            f"pull width {round_to_error(one['pull_width'], 0.1)}"
            for name, one in judged.items()
        ],
        tables=validated.criteria(validation),
        folded=[replace(one, title=title) for title, tables in folded.items() for one in tables],
        verdict=validated.verdict(validation),
        good=validation["passed"],
    )
