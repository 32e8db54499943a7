"""What the variants add to the main result: their queries, and warnings of failures and of large shifts."""

from collections.abc import Iterator, Mapping
from typing import Any

from tauprobe.results.analysis import Analysis

_SIGNIFICANT, _NOTABLE = 3.5, 0.2
"""A shift is warned of if it is this many of its own errors, and also this share of the main fit's error."""


def with_variants(queries: dict[str, Any], analysis: Analysis) -> dict[str, Any]:
    """The totals include the variants' queries. The stages count only those of the main study."""
    if not (each := [one.figures["queries"] for one in analysis.variants]):
        return queries
    added = {key: sum(one[key] for one in each) for key in each[0]}
    totals = {key: (queries[key] or 0) + count for key, count in added.items() if count}
    return queries | totals | {"variants": added}


def about_variants(analysis: Analysis, errors: Mapping[str, float]) -> Iterator[str]:
    """`errors` are those of the main fit."""
    primary = [one.name for one in analysis.problem.model.parameters if one.primary]
    for variant in analysis.variants:
        label, parameters = variant.figures["name"], variant.figures["parameters"]
        if cause := variant.figures["failure"]:
            yield f"The variant '{label}' failed: {cause}"
        offsets = {} if analysis.offsets is None else analysis.offsets.values
        for name in primary:
            shift, error = (parameters.get(name, {}).get(key) for key in ("shift", "shift_error"))
            # Where only one fit is blinded, the shift is withheld.
            shown = error and (not offsets or offsets.get(name) == variant.offsets.get(name))
            if shown and abs(shift) > max(_SIGNIFICANT * error, _NOTABLE * errors[name]):
                yield (
                    f"The variant '{label}' moves {name} by {shift:+.2g}, where chance alone gives {error:.2g}. "
                    "Unless that variant is meant to be wrong, find the cause, or count the shift as a systematic."
                )
                break
