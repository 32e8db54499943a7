"""The systematics and the exported distances, as tables for the report and the terminal."""

from collections.abc import Sequence
from typing import Any

from tauprobe.report.contents import Contents, Row
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import round_to_error, two_digits, with_error
from tauprobe.report.verdict import systematic_error

_MOST_PULLS, _MOST_IN_SUMMARY = 20, 6


def systematics_tables(result: dict[str, Any]) -> dict[str, list[Row]]:
    if (systematics := result["systematics"]) is None:
        return {}
    budget = [
        {"parameter": name, "group": group, "nuisances": one["nuisances"]}
        | {key: one[key][name] for key in ("alone", "removed")}
        for name in result["parameters"]
        for group, one in systematics["budget"].items()
    ]
    pulls = [{"name": name, **one} for name, one in systematics["nuisances"].items()]
    return {"systematics": budget, "pulls": pulls}


def largest_groups(result: dict[str, Any], name: str) -> list[tuple[str, Row]]:
    return sorted(result["systematics"]["budget"].items(), key=lambda item: -(item[1]["alone"][name] or 0))


def listings(contents: Contents) -> list[Listing]:
    result, names = contents.result, contents.featured
    return [*_with_and_without(result, names), *_budget(result, names[:3]), *_pulls(contents.tables["pulls"])]


def summary_tables(result: dict[str, Any]) -> list[Listing]:
    """For the terminal: the cosmology or the distances, and the groups that matter most."""
    names = next(iter(result["parameter_groups"].values()))
    return [*_with_and_without(result, names), *_budget(result, names[:3], ("alone",), _MOST_IN_SUMMARY)]


def _with_and_without(result: dict[str, Any], names: Sequence[str]) -> list[Listing]:
    rows = []
    for name in names:
        one, without = result["parameters"][name], result["systematics"]["without"][name]
        rows.append(
            {
                "Parameter": name,
                "With systematics": with_error(one["value"], one["sigma_total"]),
                "Without": f"{round_to_error(without['value'], one['sigma'])} ± {two_digits(one['sigma'])}",
                "Systematic error": two_digits(systematic_error(result, name)),
            }
        )
    return Listing.of(rows, note="These errors leave out the Monte Carlo and model errors.")


def _budget(
    result: dict[str, Any],
    names: Sequence[str],
    keys: Sequence[str] = ("alone", "removed"),
    most: int | None = None,
) -> list[Listing]:
    rows = [
        {"Group": group, "Nuisances": f"{one['nuisances']:,}"}
        | {
            f"{name}, {key}": round_to_error(one[key][name], result["parameters"][name]["sigma"])
            for name in names
            for key in keys
        }
        for group, one in largest_groups(result, names[0])[:most]
    ]
    note = (
        "Alone is what a group adds to the statistical error in quadrature, with no others. Removed is what the total "
        "would lose in quadrature if that group were known. Neither adds up exactly, as the data link them."
    )
    return Listing.of(rows, "Budget by group", note)


def _pulls(pulls: list[Row]) -> list[Listing]:
    rows = [
        {
            "Systematic": row["name"],
            "Group": row["group"],
            "Pull": f"{row['pull']:+.2f} ± {row['sigma']:.2f}",
            "Objects missing": f"{row['missing']:,}" if row["missing"] else "–",
        }
        for row in sorted(pulls, key=lambda row: -abs(row["pull"]))[:_MOST_PULLS]
    ]
    note = "In units of each one's prior. An error well below 1 means that the data measure it themselves."
    if len(pulls) > _MOST_PULLS:
        note += f" These are the largest of {len(pulls):,}; pulls.csv has all."
    return Listing.of(rows, "Pulls", note)


def nodes(contents: Contents) -> list[Listing]:
    rows = [
        {
            "Redshift": f"{row['z']:.4f}",
            "μ": f"{row['mu']:.4f}",
            "Less the model's": f"{row['mu'] - row['mu_fitted']:+.4f}",
            "Statistical error": two_digits(row["sigma_statistical"]),
            "Monte Carlo error": two_digits(row["sigma_monte_carlo"]),
            "Systematic error": two_digits(row["sigma_systematic"] or None),
        }
        for row in contents.tables["nodes"]
    ]
    return Listing.of(rows)
