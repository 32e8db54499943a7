"""What the products of all workflows share: typed fields, a JSON form, views for notebooks, and totals of queries."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tauprobe.fields import Keyed, annotations, typed
from tauprobe.messages import Note
from tauprobe.models.model import TRUE_TYPE
from tauprobe.querying import StageCounts
from tauprobe.results.notebook.view import View

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1

Drawings = Mapping[str, Callable[[], "Figure"]]


@dataclass(frozen=True, repr=False)
class Record(Keyed, ABC):
    """A product's `warnings` are given as all its messages. Those that ask nothing are moved to `notes`.

    Each dict in a public field is converted to the class that the field declares, so its keys are attributes too.
    A subclass needs `repr=False`, or `dataclass` replaces the short repr.
    """

    notes: list[str] = field(default_factory=list, kw_only=True)

    @classmethod
    def _of(cls, **values: Any) -> Self:
        """The constructor, typed for callers that give plain dicts."""
        return cls(**values)

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))
        messages = vars(self)["warnings"]
        vars(self)["notes"] = [*self.notes, *(str(one) for one in messages if isinstance(one, Note))]
        vars(self)["warnings"] = [str(one) for one in messages if not isinstance(one, Note)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Set the fields, with their dicts converted.

        A pickle from an earlier release holds plain dicts, and lacks the fields that were added since.
        """
        for one in fields(self):
            if one.name in state:
                value, public = state[one.name], not one.name.startswith("_")
                vars(self)[one.name] = typed(value, annotations(type(self))[one.name]) if public else value
            elif callable(one.default_factory):
                vars(self)[one.name] = one.default_factory()

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()

    @abstractmethod
    def _view(self) -> View: ...

    @abstractmethod
    def _drawings(self) -> Drawings:
        """The function that draws each figure. The first is the default of `plot`."""

    @abstractmethod
    def summary(self) -> "pd.DataFrame": ...

    @property
    def format(self) -> int:
        """The version of the layout of `to_dict`."""
        return FORMAT

    def figure_names(self) -> list[str]:
        """List the figures that `plot` can draw for this result.

        Returns
        -------
        list of str

        Examples
        --------
        >>> for name in result.figure_names():
        ...     result.plot(name).savefig(f"{name}.pdf")
        """
        return list(self._drawings())

    def plot(self, name: str | None = None) -> "Figure":
        """Draw one of the result's figures. That of a blinded result is marked BLINDED.

        Parameters
        ----------
        name : str, optional
            One of `figure_names()`. The default is the first, which for a survey's run is the Hubble diagram.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which a notebook displays. pyplot does not know it, so it need not be closed.

        Raises
        ------
        InputError
            If the result has no such figure. The message lists those that it has.

        Examples
        --------
        >>> figure = result.plot("budget")
        >>> figure.axes[0].set_title("My survey")
        >>> figure.savefig("budget.pdf")
        """
        from tauprobe.results.notebook.figures import plot

        return plot(self._drawings(), name, self.get("blinded", False))

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain dicts and lists, as `--json` prints it.

        Returns
        -------
        dict
            It holds only the types of strict JSON, so NaN becomes None.

        Examples
        --------
        >>> import json
        >>> text = json.dumps(result.to_dict())
        """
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
