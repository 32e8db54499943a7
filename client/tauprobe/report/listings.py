"""The tables of report.html, with their cells formatted as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tauprobe.report.contents import Contents, Row, suffixes
from tauprobe.report.numbers import about, duration, percent, two_digits
from tauprobe.report.table_queries import rows_queried


@dataclass(frozen=True)
class Listing:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""
    words: bool = False
    """Whether the cells are text, which is aligned left and wrapped, and not numbers."""

    @classmethod
    def of(
        cls, rows: list[dict[str, str]], title: str = "", note: str = "", words: bool = False
    ) -> list["Listing"]:
        """No listing without rows, and no column that holds only dashes."""
        if not rows:
            return []
        header = [key for key in rows[0] if any(row[key] != "–" for row in rows)]
        return [cls(header, [[row[key] for key in header] for row in rows], title, note, words)]


def budget(contents: Contents) -> list[Listing]:
    """How well the Monte Carlo sum is known. The main table has the parts of the error."""
    rows = [
        {
            "Parameter": row["parameter"],
            "Monte Carlo error": two_digits(row["mc_error"]),
            "Its target": two_digits(row["target"]),
            "Its share of the variance": percent(ratio(row["mc_error"], row["error"], power=2)),
            "σ known to": percent(ratio(row["sigma_mc_error"], row["sigma"])),
            "Target for σ": percent(row["sigma_target"]),
        }
        for row in contents.featured_rows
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


def ratio(above: float | None, below: float | None, power: int = 1) -> float | None:
    return None if above is None or not below else (above / below) ** power


def _money(cost: float | None) -> str:
    return "–" if cost is None else f"{cost:,.2f}" if cost >= 0.1 else two_digits(cost)
