"""What a sweep returns. docs/results.md describes each key."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from tauprobe.results.files.atomic_write import replacing, write_json, writing
from tauprobe.results.notebook.view import View
from tauprobe.results.record import Drawings, Record
from tauprobe.results.schema.common import DataSummary, Provenance, Queries
from tauprobe.results.schema.planning import SweepPoint

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Sweep(Record):
    """The scatter of a study's fit over repeats of its integration, for each method and number of queries.

    Attributes
    ----------
    points : list of dict
        For each method and size, each parameter's `mean` and `sd` over the repeats, and its reported `mc_error`.

    Examples
    --------
    >>> sweep = tauprobe.sweep("study.toml")
    >>> [(point.queries, point.parameters.Om.sd) for point in sweep.points]
    """

    points: list[SweepPoint]
    queries: Queries
    data: DataSummary
    warnings: list[str]
    provenance: Provenance
    blinded: bool = False

    def summary(self) -> "pd.DataFrame":
        """Tabulate the scatter of each parameter.

        Returns
        -------
        pandas.DataFrame
            The columns of sweep.csv, indexed by parameter, with a row for each method and size.

        Examples
        --------
        >>> sweep.summary().loc["Om", ["queries", "sd", "mc_error"]]
        """
        from tauprobe.results.notebook import frames

        return frames.of_sweep(self.to_dict())

    def _view(self) -> View:
        from tauprobe.results.notebook import views

        return views.of_sweep(self.to_dict())

    def _drawings(self) -> Drawings:
        from tauprobe.report.figures.sweep import draw_sweep, sweep_rows

        return {"sweep": partial(draw_sweep, sweep_rows(self.to_dict()))}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write sweep.json, sweep.csv and the figure.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.

        Examples
        --------
        >>> sweep.write("out")
        """
        from tauprobe.report.contents import write_rows
        from tauprobe.report.figures.canvas import save
        from tauprobe.report.figures.sweep import draw_sweep, sweep_rows

        rows = sweep_rows(sweep := self.to_dict())
        with writing(Path(folder)), replacing(Path(folder), "sweep") as draft:
            write_json(draft / "sweep.json", sweep)
            write_rows(draft / "sweep.csv", rows)
            save(lambda: draw_sweep(rows), draft, "sweep", self.blinded)
