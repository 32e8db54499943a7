"""A validation in words and tables, for the terminal and the page, from the same dict as `--json`."""

from collections.abc import Callable
from typing import Any

from tauprobe.report.contents import Row, grouped
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import round_to_error, two_digits, with_error
from tauprobe.report.terminal import open_console, show_queries, table_of

_SOURCES = {"files": "from files", "simulation": "cut from the simulation", "model": "drawn from the model"}
_TESTS = {"bias": "bias", "pull_width": "pull width", "coverage": "95% coverage", "failures": "failed mocks"}
_MOST_IN_TABLE = 3
_FEWEST_EXPECTED = 5
"""Bins with fewer objects than this, in the data and scaled mocks alike, are left out of a χ²."""


def show_validation(validation: dict[str, Any]) -> None:
    console = open_console()
    console.print(verdict(validation), style="bold green" if validation["passed"] else "bold red")
    console.print(summary(validation))
    # A number that is folded cannot be read.
    console.width = max(console.width, 72 + max(map(len, validation["parameters"])))
    for listing in (
        *recoveries(validation, judged(validation) + not_judged(validation)),
        *criteria(validation),
    ):
        console.print(table_of(listing.header, listing.rows))
    show_queries(console, validation["queries"])
    if selecting := validation["queries"]["selecting_mocks"]["requested"]:
        console.print(f"Of those, {selecting:,} selected the mocks themselves.")


def verdict(validation: dict[str, Any]) -> str:
    if validation["passed"]:
        scope = " This checks the arithmetic, and not the model." * (validation["source"] == "model")
        if (unreliable := sum(not one["reliable"] for one in validation["mocks"])) > len(
            validation["mocks"]
        ) / 4:
            share = f"{unreliable} of the {len(validation['mocks'])} fits"
            return f"Passed the criteria, but {share} are NOT reliable, so do not trust this pass.{scope}"
        return f"Passed: the fits recover the truth of the mocks.{scope}"
    missed = [_title(test) for test in validation["criteria"] if not test["passed"]]
    return f"FAILED: {', '.join(missed) or 'no parameter could be tested'}."


def summary(validation: dict[str, Any]) -> str:
    mocks = validation["mocks"]
    sizes = [one["objects"] for one in mocks if one["failure"] is None]
    size = " to ".join(dict.fromkeys(f"{count:,}" for count in (min(sizes), max(sizes))))
    reliable, failed = sum(one["reliable"] for one in mocks), len(mocks) - len(sizes)
    return (
        f"{len(mocks):,} mock{'s' * (len(mocks) > 1)} of {size} objects, {_SOURCES[validation['source']]}: "
        f"{reliable:,} reliable, {len(sizes) - reliable:,} not reliable, {failed:,} failed."
    )


def judged(validation: dict[str, Any]) -> list[str]:
    """The parameters that decide whether the validation passes."""
    return list(dict.fromkeys(test["parameter"] for test in validation["criteria"] if test["parameter"]))


def not_judged(validation: dict[str, Any]) -> list[str]:
    return [name for name in validation["parameters"] if name not in judged(validation)]


def recoveries(validation: dict[str, Any], names: list[str]) -> list[Listing]:
    return Listing.of(
        [
            {
                "Parameter": name,
                "Truth": round_to_error(one["truth"], one["error"]),
                "Bias": with_error(one["bias"], one["bias_error"]),
                "Error": two_digits(one["error"]),
                "Pull width": _fixed(one["pull_width"]),
                **{f"In {level}%": _share(share) for level, share in one["coverage"].items()},
            }
            for name in names
            for one in [validation["parameters"][name]]
        ]
    )


def criteria(validation: dict[str, Any]) -> list[Listing]:
    formats: dict[str, Callable[[Any], str]] = {
        "bias": two_digits,
        "pull_width": _fixed,
        "coverage": _share,
        "failures": str,
    }
    rows = []
    for test in validation["criteria"]:
        value, low, high = (formats[test["test"]](test[key]) for key in ("value", "low", "high"))
        allowed, outcome = " to ".join(dict.fromkeys([low, high])), "met" if test["passed"] else "NOT MET"
        rows.append({"Criterion": _title(test), "Found": value, "Allowed": allowed, "Outcome": outcome})
    return Listing.of(rows)


def mock_listing(validation: dict[str, Any]) -> list[Listing]:
    rows = []
    for mock in validation["mocks"]:
        row = {"Mock": mock["name"], "Objects": "–" if mock["failure"] else f"{mock['objects']:,}"}
        for name in judged(validation)[:_MOST_IN_TABLE]:
            one = mock["parameters"].get(name)
            row[name] = with_error(one["value"], one["error"]) if one else "–"
            row[f"Pull of {name}"] = _fixed(one and one["pull"])
        row["Verdict"] = "FAILED" if mock["failure"] else "reliable" if mock["reliable"] else "not reliable"
        rows.append(row | {"Flags": ", ".join(mock["flags"]).replace("_", " ") or "–"})
    return Listing.of(rows)


def agreement(distributions: list[Row]) -> list[Listing]:
    """The reduced χ² between the data's histogram and the mocks', for each column."""
    row = {"Column": "χ² per degree of freedom"}
    for name, bins in grouped(distributions, "column").items():
        used = [one["residual"] for one in bins if max(one["observed"], one["expected"]) >= _FEWEST_EXPECTED]
        row[name] = _fixed(sum(one**2 for one in used) / (len(used) - 1) if len(used) > 1 else None)
    return Listing.of([row] if distributions else [])


def parameter_rows(validation: dict[str, Any]) -> list[Row]:
    return [
        {
            "parameter": name,
            **{key: value for key, value in one.items() if key != "coverage"},
            **{f"coverage_{level}": share for level, share in one["coverage"].items()},
        }
        for name, one in validation["parameters"].items()
    ]


def mock_rows(validation: dict[str, Any]) -> list[Row]:
    return [
        {
            "mock": one["name"],
            **{key: one[key] for key in ("objects", "reliable", "failure")},
            "flags": " ".join(one["flags"]),
            "reasons": " ".join(one["reasons"]),
        }
        for one in validation["mocks"]
    ]


def fit_rows(validation: dict[str, Any]) -> list[Row]:
    return [
        {"mock": mock["name"], "parameter": name, **one}
        for mock in validation["mocks"]
        for name, one in mock["parameters"].items()
    ]


def _title(test: dict[str, Any]) -> str:
    return _TESTS[test["test"]] + (f" of {test['parameter']}" if test["parameter"] else "")


def _fixed(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


def _share(value: float | None) -> str:
    return "–" if value is None else f"{value:.0%}"
