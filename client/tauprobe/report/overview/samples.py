"""A survey's samples, their cuts and their detection curves, as tables of the report."""

from typing import Any

from tauprobe.report.contents import Contents, Row, suffixes
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import percent
from tauprobe.row_filter import RowTest, spelled

_STEPS = {
    "read": "Read",
    "kept": "Filters",
    "detected": "Limits and cuts",
    "selected": "Classifiers",
    "distinct": "Repeats removed",
}


def conditions(tests: dict[str, Any], pairs_are_ranges: bool = False) -> str:
    """A filter on rows in words, such as "0.1 ≤ z < 0.5; IDSURVEY is 4 or 15"."""
    return "; ".join(
        part for name, written in tests.items() for part in _condition(name, _test(written, pairs_are_ranges))
    )


def sample_listings(contents: Contents) -> list[Listing]:
    rows, classifiers = contents.tables["samples"], contents.classifiers
    counts = [
        {
            "Sample": row["sample"],
            "Objects": f"{row['objects']:,}",
            "Contamination": _contamination(row),
            "Redshifts": f"{row['z_min']:.3f} to {row['z_max']:.3f}" if row["objects"] else "–",
            "Median z": f"{row['z_median']:.3f}" if row["objects"] else "–",
            "Classified": ("yes" if row["classified"] else "no") if classifiers else "–",
        }
        for row in rows
    ]
    cuts = [
        {"Sample": row["sample"]}
        | {
            title: row[key].replace("; ", "\n") or "–"
            for title, key in (("Rows", "where"), ("Cuts", "cuts"), ("Detection", "detection"))
        }
        for row in rows
    ]
    note = (
        "Contamination is the share of a sample's selected objects that the fit takes not to be Ia: the mean of "
        "their probabilities."
    )
    stated = any(row[key] for row in rows for key in ("where", "cuts", "detection"))
    return [
        *Listing.of(counts, note=note * (len(contents.result["data"]["shares"]) > 1)),
        *Listing.of(
            cuts * stated, "Cuts", "A row of the catalogue belongs to the first sample that takes it.", True
        ),
        *_steps(contents),
    ]


def _contamination(row: Row) -> str:
    _, *others = (row[f"share_of_{name}"] for name in suffixes(row, "share_of_"))
    if not others or None in others:
        return "–"
    return (
        percent(sum(others)) if sum(others) >= 1e-4 else "< 0.01%" if row["contaminated"] else "none assumed"
    )


def _steps(contents: Contents) -> list[Listing]:
    """How many rows of the catalogue each step left, and the filter and thresholds that all samples share."""
    result = contents.result
    details = {
        "kept": conditions(result["provenance"]["study"]["data"].get("keep", {}), pairs_are_ranges=True),
        "selected": "; ".join(f"{one['name']} ≥ {one['threshold']:g}" for one in contents.classifiers),
    }
    rows = [
        {"Step": _STEPS.get(step, step), "Rows left": f"{count:,}", "Condition": details.get(step) or "–"}
        for step, count in result["data"]["rows"].items()
    ]
    return Listing.of(rows * (len(rows) > 1), "From the file to the fit")


def _test(written: Any, pairs_are_ranges: bool) -> RowTest:
    """A result's JSON has made each range a list, and each infinity a text."""
    if pairs_are_ranges and isinstance(written, list | tuple) and len(written) == 2:
        try:
            return RowTest(start=float(written[0]), stop=float(written[1]))
        except ValueError:
            pass
    return RowTest.of(written)


def _condition(name: str, test: RowTest) -> list[str]:
    def values(items: list[Any]) -> str:
        return ", ".join(item if isinstance(item, str) else spelled(item) for item in items)

    parts = [bounded(name, *test.range, upper="<")] if test.range else []
    if test.values is not None:
        parts.append(f"{name} is {'one of ' * (len(test.values) > 1)}{values(test.values)}")
    if test.exclude is not None:
        parts.append(f"{name} is {'none of' if len(test.exclude) > 1 else 'not'} {values(test.exclude)}")
    if test.bits is not None:
        parts.append(f"{name} has all bits of {test.bits}")
    if test.no_bits is not None:
        parts.append(f"{name} has no bit of {test.no_bits}")
    if test.present is not None:
        parts.append(f"{name} is {'present' if test.present else 'missing'}")
    return parts


def bounded(name: str, low: float, high: float, upper: str = "≤") -> str:
    """As in "-3 ≤ x1 ≤ 3", without an end that is infinite."""
    start, end = (f"{value:g}".replace("-", "−") for value in (low, high))
    return f"{start} ≤ " * (low > float("-inf")) + name + f" {upper} {end}" * (high < float("inf"))
