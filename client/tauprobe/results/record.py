"""What the products of all workflows share: their JSON form, and the totals of their queries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from tauprobe.messages import Note
from tauprobe.models.model import TRUE_TYPE
from tauprobe.querying import StageCounts

FORMAT = 1


@dataclass(frozen=True)
class Record:
    """A product's `warnings` are given as all its messages. Those that ask nothing are moved to `notes`."""

    notes: list[str] = field(default_factory=list, kw_only=True)

    def __post_init__(self) -> None:
        messages = vars(self)["warnings"]
        vars(self)["notes"] = [*self.notes, *(str(one) for one in messages if isinstance(one, Note))]
        vars(self)["warnings"] = [str(one) for one in messages if not isinstance(one, Note)]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Its keys, but for `format`, are attributes too."""
        last = sorted(fields(self), key=lambda one: one.name == "notes")
        shown = {one.name: getattr(self, one.name) for one in last if one.repr}
        return {"format": FORMAT, **plain(shown)}


def plain(value: Any) -> Any:
    """The same in the types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def query_totals(stages: Sequence[StageCounts]) -> dict[str, Any]:
    summed = ("requested", "cached", "sent", "checks", "retried", "requests")
    costs = [stage.cost for stage in stages if stage.cost is not None]
    return {
        **{key: sum(getattr(stage, key) for stage in stages) for key in summed},
        "cost": sum(costs) if costs else None,
        "stages": [{**asdict(stage), "sees_true_type": TRUE_TYPE in stage.inputs} for stage in stages],
    }
