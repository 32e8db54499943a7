"""The variants that a referee usually asks for, for `init` to write as comments."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tauprobe.arrays import Floats

_COLOUR_CUT = 0.2
_STRICT = 0.9


def usual_variants(study: Mapping[str, Any], z: Floats) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and the `set` of each, for a study as TOML reads it and its catalogue's redshifts."""
    model, (low, high) = study["model"], (float(f"{end:.2g}") for end in np.quantile(z, [0.05, 0.9]))
    yield f"z above {low:g}", {"data.keep.z.start": low}
    yield f"z below {high:g}", {"data.keep.z.stop": high}
    ends = [
        [-_COLOUR_CUT, _COLOUR_CUT],
        *(one["cuts"]["c"] for one in model["samples"] if "c" in one["cuts"]),
    ]
    yield (
        "narrow colour cut",
        {"model.samples.*.cuts.c": [max(end[0] for end in ends), min(end[1] for end in ends)]},
    )
    if "mass_step" in model:
        yield "no mass step", {"model.fixed": ["mass_step"]}

    score = study["data"].get("score")
    scored = [one["name"] for one in model["samples"] if one.get("contaminated", True)]
    # The parts of one survey, such as its deep and shallow fields, begin with the same test.
    surveys: dict[str, tuple[str, list[Any], list[str]]] = {}
    for sample in model["samples"]:
        column, codes = next(iter(sample.get("where", {}).items()), ("", None))
        if isinstance(codes, list):
            surveys.setdefault(repr(codes), (column, codes, []))[2].append(sample["name"])
    for column, codes, names in surveys.values() if len(surveys) > 1 else ():
        # Without the last contaminated sample, there is no score to use and no simulated contaminant.
        unused = ["data.score"] * bool(score) + ["model.contaminants"] * (
            "simulations" in study and "contaminants" in model
        )
        removed = dict.fromkeys(unused if {*scored} <= {*names} else [], "")
        yield f"without {' and '.join(names)}", {f"data.keep.{column}.exclude": codes} | removed

    recorded = {
        f"model.samples.{sample['name']}.keep.{column}.start": _STRICT
        for sample in model["samples"]
        for column in sample.get("keep", {})
        if column.upper().startswith("PROB_")
    }
    if score and "simulations" in study:
        recorded = {f"model.samples.{name}.keep.{score}.start": _STRICT for name in scored}
    if recorded:
        yield f"threshold {_STRICT:g}", recorded
    else:
        yield (
            f"classifier at {_STRICT:g}",
            {"classifiers.0.threshold": _STRICT},
        )
