"""What a forecast returns. docs/results.md describes each key."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from tauprobe.fields import Named
from tauprobe.results.files.atomic_write import write_json, writing
from tauprobe.results.notebook.view import View
from tauprobe.results.record import Drawings, Record
from tauprobe.results.schema.common import Provenance, Queries
from tauprobe.results.schema.planning import MethodCost

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Forecast(Record):
    """The cost of a study's target by each sampling method, as a small pilot run predicts it.

    Attributes
    ----------
    methods : dict
        For each method, the `queries` needed, their 90% range from `queries_low` to `queries_high`, `hours` and `cost`.
    queries : dict
        The queries that the pilot itself made.

    Examples
    --------
    >>> forecast = tauprobe.forecast("study.toml")
    >>> forecast.methods.auto.queries
    """

    methods: Named[MethodCost]
    queries: Queries
    warnings: list[str]
    provenance: Provenance

    def summary(self) -> "pd.DataFrame":
        """Tabulate what each method needs.

        Returns
        -------
        pandas.DataFrame
            The queries with their range, the draws, the hours and the cost, indexed by method.

        Examples
        --------
        >>> forecast.summary().loc["auto", "queries"]
        """
        from tauprobe.results.notebook import frames

        return frames.of_forecast(self.to_dict())

    def _view(self) -> View:
        from tauprobe.results.notebook import views

        return views.of_forecast(self.to_dict())

    def _drawings(self) -> Drawings:
        from tauprobe.results.notebook.forecast_figure import draw_forecast

        return {"forecast": partial(draw_forecast, self.to_dict())}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write forecast.json.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.

        Examples
        --------
        >>> forecast.write("out")
        """
        with writing(Path(folder)):
            write_json(Path(folder) / "forecast.json", self.to_dict())
