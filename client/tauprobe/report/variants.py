"""The variants of a study, as tables for the report and the terminal."""

from typing import Any

from tauprobe.report.contents import Contents, Row
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import round_to_error, with_error

MOST_PARAMETERS = 3
_NOTE = "A shift is the variant less the main fit. Its error is the scatter that chance alone gives that difference."
_FIGURES = "value", "error", "shift", "shift_error"


def variants_table(result: dict[str, Any]) -> dict[str, list[Row]]:
    """A row for each variant and parameter, and one for each variant that failed."""
    rows = [
        {"variant": one["name"], "objects": one["objects"], "reliable": one["reliable"], "parameter": name}
        | {key: figures.get(key) for key in _FIGURES}
        | {"failure": one["failure"]}
        for one in result["variants"]
        for name, figures in one["parameters"].items() or [(None, {})]
    ]
    return {"variants": rows} if rows else {}


def main_parameters(result: dict[str, Any]) -> list[str]:
    return list(next(iter(result["parameter_groups"].values())))[:MOST_PARAMETERS]


def listings(contents: Contents) -> list[Listing]:
    causes = [
        {"Variant": one["name"], "Why it failed or is not reliable": cause}
        for one in contents.result["variants"]
        for cause in ([one["failure"]] if one["failure"] else one["reasons"])
    ]
    return [*shift_tables(contents.result), *Listing.of(causes, words=True)]


def shift_tables(result: dict[str, Any]) -> list[Listing]:
    """One table for each main parameter."""
    names = main_parameters(result)
    return [
        table
        for name in names
        for table in Listing.of(
            [_row(one, name) for one in result["variants"]], note=_NOTE * (name == names[-1])
        )
    ]


def _row(variant: dict[str, Any], name: str) -> dict[str, str]:
    value, error, shift, shift_error = (variant["parameters"].get(name, {}).get(key) for key in _FIGURES)
    verdict = "failed" if variant["failure"] else "reliable" if variant["reliable"] else "NOT reliable"
    return {
        "Variant": variant["name"],
        "Objects": "–" if variant["objects"] is None else f"{variant['objects']:,}",
        name: round_to_error(value, error),
        "Shift": "+" * bool(shift and shift > 0) + with_error(shift, shift_error),
        "In errors": f"{shift / shift_error:+.1f}" if shift_error else "–",
        "Verdict": "withheld" if variant["withheld"] else verdict,
    }
