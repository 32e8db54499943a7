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
    yield f"z above {low:g}", {"data.keep.z": {"start": low}}
    yield f"z below {high:g}", {"data.keep.z": {"stop": high}}
    yield "narrow colour cut", {"model.samples.*.cuts.c": [-_COLOUR_CUT, _COLOUR_CUT]}
    if "mass_step" in model:
        yield "no mass step", {"model.fixed": ["mass_step"]}

    # The parts of one survey, such as its deep and shallow fields, begin with the same test.
    surveys: dict[str, tuple[str, list[Any], list[str]]] = {}
    for sample in model["samples"]:
        column, codes = next(iter(sample.get("where", {}).items()), ("", None))
        if isinstance(codes, list):
            surveys.setdefault(repr(codes), (column, codes, []))[2].append(sample["name"])
    for column, codes, names in surveys.values() if len(surveys) > 1 else ():
        yield f"without {' and '.join(names)}", {f"data.keep.{column}": {"exclude": codes}}

    recorded = {
        f"model.samples.{sample['name']}.keep.{column}": {"start": _STRICT}
        for sample in model["samples"]
        for column in sample.get("keep", {})
        if column.upper().startswith("PROB_")
    }
    if recorded:
        yield f"threshold {_STRICT:g}", recorded
    else:
        yield (
            f"classifier at {_STRICT:g}",
            {"classifiers.0.threshold": _STRICT},
        )
