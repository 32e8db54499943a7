"""The largest sizes that a study may ask for. docs/study.md lists them.

The fixed limits lie beyond any run that could finish, and catch a slip of a few zeros as the study is read. A size
within its limit may still need more memory than the machine has, which `require_memory` checks before work starts.
"""

import os
from collections.abc import Iterator, Sized
from typing import Any

from pydantic import BaseModel

from tauprobe.errors import StudyError
from tauprobe.models.model import Model
from tauprobe.models.survey.model import Survey

LIMITS = {
    # Objects that are made.
    "data.simulate": 10**8,
    "compare.draws": 10**8,
    "integration.queries": 10**10,
    "sweep.queries.*": 10**10,
    "sweep.repeats": 10**5,
    # Totals that only scale the weights.
    "data.typical": 10**12,
    "compare.detected": 10**12,
    # Caps and counts for which nothing is allocated. A huge cap is a way to say "no limit".
    "integration.max_queries": 10**18,
    "simulations.generated": 10**18,
    "classifiers.*.batch_size": 10**18,
    "compare.candidates.*.classifiers.*.batch_size": 10**18,
    # The lengths of lists and tables.
    "classifiers": 100,
    "compare.candidates": 1000,
    "compare.candidates.*.classifiers": 100,
    "compare.candidates.*.thresholds": 10_000,
    "model.bins": 1000,
    "model.contaminants": 100,
    "model.contaminants.*.components": 1000,
    "model.populations.*.features": 1000,
    "model.subtypes": 100,
    "sweep.queries": 1000,
    "systematics": 10_000,
}
"""By key, where * stands for each item of a list."""
_BYTES_EACH = {
    "data.simulate": (500, 60),
    "compare.draws": (1500, 300),
    "integration.queries": (1200, 0),
    "sweep.queries": (1200, 0),
}
"""The least memory that an object takes, for a survey and for other models, some of which keep only sums."""


def check_limits(study: BaseModel) -> None:
    """Raises ValueError, for pydantic to report, if a size is beyond its limit."""
    for pattern, limit in LIMITS.items():
        for key, value in _values(study, pattern.split("."), ()):
            if isinstance(value, Sized):
                if len(value) > limit:
                    raise ValueError(f"{key} has {len(value):,} entries, and the limit is {limit:,}")
            elif value > limit:
                raise ValueError(f"{key} = {value:,} is more than the limit of {limit:,}")


def _values(node: Any, parts: list[str], above: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each key that matches the pattern `parts`, with its value."""
    if node is None:
        return
    if not parts:
        yield ".".join(above), node
        return
    children = enumerate(node) if parts[0] == "*" else [(parts[0], getattr(node, parts[0], None))]
    for name, child in children:
        yield from _values(child, parts[1:], (*above, str(name)))


def require_memory(key: str, count: int | None, model: Model) -> None:
    """Refuses the study's `key` = `count` if that many objects cannot fit in this machine's memory."""
    in_survey, otherwise = _BYTES_EACH[key]
    needed = (count or 0) * (in_survey if isinstance(model, Survey) else otherwise)
    if needed > (memory := physical_memory()):
        raise StudyError(
            f"{key} = {count:,} needs more than {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory / 1e9:,.0f} GB. Ask for fewer"
        )


def physical_memory() -> float:
    """In bytes. Infinite where the system does not tell."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
