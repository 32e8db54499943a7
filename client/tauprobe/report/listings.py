"""The tables of report.html, with their cells formatted as text."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from tauprobe.report.contents import Contents, Row, suffixes
from tauprobe.report.numbers import about, duration, percent, round_to_error, two_digits, with_error
from tauprobe.report.table_queries import rows_queried
from tauprobe.report.verdict import systematic_error


@dataclass(frozen=True)
class Listing:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""

    @classmethod
    def of(cls, rows: list[dict[str, str]], title: str = "", note: str = "") -> list["Listing"]:
        """No listing without rows, and no column that holds only dashes."""
        if not rows:
            return []
        header = [key for key in rows[0] if any(row[key] != "–" for row in rows)]
        return [cls(header, [[row[key] for key in header] for row in rows], title, note)]


def estimates(contents: Contents) -> list[Listing]:
    """The cosmology first, and then a table for each group of nuisance parameters."""
    rows = {
        row["parameter"]: {
            "Parameter": row["parameter"],
            "Corrected" if contents.corrected else "Value": with_error(
                row["value"], row["error"] or row["sigma"]
            ),
            **_parts(contents, row),
            **(_correction(row) if contents.corrected else {}),
        }
        for row in contents.tables["parameters"]
    }
    groups = contents.result["parameter_groups"]
    tables = [
        table
        for heading, names in groups.items()
        for table in Listing.of([rows[name] for name in names], heading.capitalize() * (len(groups) > 1))
    ]
    return [replace(tables[0], note=_note(contents)), *tables[1:]]


def _parts(contents: Contents, row: Row) -> dict[str, str]:
    result = contents.result
    return {
        "Statistical": two_digits(row["sigma"]),
        "Monte Carlo": two_digits(row["mc_error"]),
        "Systematic": two_digits(result["systematics"] and systematic_error(result, row["parameter"])),
        "Model": two_digits(row["sigma_model"]),
    }


def _correction(row: Row) -> dict[str, str]:
    return {
        "Uncorrected": with_error(row["uncorrected"], row["uncorrected_sigma"]),
        "Correction": round_to_error(row["correction"], row["sigma"]),
        "Correction / σ": round_to_error(_ratio(row["correction"], row["sigma"]), 1),
    }


def _note(contents: Contents) -> str:
    note = "± is the error to quote. The parts beside it add in quadrature, and σ is the statistical part."
    if not contents.corrected:
        return f"{note} The study has no selection, so nothing was corrected."
    note += (
        " The uncorrected fit takes the catalogue for a fair sample, and gives no error for a parameter that ends "
        "on a bound or that it cannot measure."
    )
    sbar, simulations = contents.result["selection"]["sbar"], contents.result["integration"]["simulations"]
    if simulations and simulations.get("fitted"):
        return note
    return f"{note} At the fiducial parameters the selected fraction is {with_error(sbar['value'], sbar['mc_error'])}."


def budget(contents: Contents) -> list[Listing]:
    rows = [
        {
            "Parameter": row["parameter"],
            "Error": two_digits(row["error"]),
            **_parts(contents, row),
            "Monte Carlo share of variance": percent(_ratio(row["mc_error"], row["error"], power=2)),
            "Target": two_digits(row["target"]),
            "σ known to": percent(_ratio(row["sigma_mc_error"], row["sigma"])),
            "Target for σ": percent(row["sigma_target"]),
        }
        for row in contents.tables["parameters"]
    ]
    return Listing.of(rows, note=rows_queried(contents.result["integration"]))


def digits(contents: Contents) -> list[Listing]:
    stages, sampled = len(contents.classifiers), contents.result["integration"]["method"] != "plain"
    rows = [
        {
            "Parameter": row["parameter"],
            "Digits": f"+{row['further_digits']}" if row["further_digits"] else "this run",
            "Monte Carlo error": two_digits(row["mc_error"]),
            "Simulated objects" if contents.simulated else "Draws": about(row["draws"]),
            "Queries, all stages": about(
                row["queries"] if stages > 1 and not contents.recorded_stages else None
            ),
            "Classifier time": duration(row["seconds"] if stages else None),
            "Cost": about(row["cost"]) if (row["cost"] or 0) >= 10 else two_digits(row["cost"]),
            "Plain draws": about(row["plain_draws"] if sampled and not contents.simulated else None),
        }
        for row in contents.tables.get("digits", ())
        if row["parameter"] in contents.featured
    ]
    note = "Totals, if the error goes on falling as 1/√n."
    if not contents.simulated:
        note += (
            " sobol and adaptive often do better, and tauprobe forecast predicts the cost of a given target."
        )
    return Listing.of(rows, "What each further digit would cost", note)


def funnel(contents: Contents) -> list[Listing]:
    def by_population(row: Row) -> dict[str, str]:
        names = suffixes(row, "efficiency_for_")
        return {f"for {name}": percent(row[f"efficiency_for_{name}"]) for name in names if len(names) > 1}

    rows = [
        {
            "Stage": row["stage"],
            "Threshold": "–" if place < contents.recorded_stages else f"{row['threshold']:g}",
            "Objects": f"{row['requested']:,}",
            "Passed": f"{row['passed']:,}",
            "Efficiency": percent(row["efficiency"]),
            **by_population(row),
            "Price": "–" if row["cost_per_query"] is None else f"{row['cost_per_query']:g}",
            "Cost with no cache": _money(row["cost_without_cache"]),
        }
        for place, row in enumerate(contents.tables["funnel"])
    ]
    note = "For a survey, the efficiency is within the catalogue's range of redshift."
    return Listing.of(rows, note=note if contents.simulated and "hubble" in contents.tables else "")


def ledger(contents: Contents) -> list[Listing]:
    result, flags = contents.result, contents.recorded_stages
    if original := result["provenance"].get("original_queries"):
        return [
            *ledger_listing(result["queries"], flags, "This replay"),
            *ledger_listing(original, flags, "The original run"),
        ]
    return ledger_listing(result["queries"], flags, "")


def ledger_listing(queries: dict[str, Any], flags: int, title: str) -> list[Listing]:
    stages = queries["stages"][flags:]
    total = {**queries, "name": "All", "seconds": sum(stage["seconds"] for stage in stages)}
    counts = "requested", "cached", "sent", "checks", "retried", "requests"
    rows = [
        {
            "Stage": stage["name"],
            **{key.capitalize(): f"{stage[key]:,}" for key in counts},
            "Time": duration(stage["seconds"] or None),
            "Cost": _money(stage["cost"]),
        }
        for stage in [*stages, *[total] * (len(stages) > 1)]
    ]
    return Listing.of(rows, title)


def _ratio(above: float | None, below: float | None, power: int = 1) -> float | None:
    return None if above is None or not below else (above / below) ** power


def _money(cost: float | None) -> str:
    return "–" if cost is None else f"{cost:,.2f}" if cost >= 0.1 else two_digits(cost)
