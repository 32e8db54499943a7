"""The mean and the width of the pulls against each variable, as observed and as the fit expects them."""

import math

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tauprobe.report.checks import VARIABLES
from tauprobe.report.contents import Contents, Row, column, grouped
from tauprobe.report.figures.canvas import BLACK, DPI, GREY, legend, safe_label, series

_ACROSS = 3


def draw_residuals(contents: Contents) -> Figure:
    variables = grouped(contents.tables["residuals"], "against")
    down = math.ceil(len(variables) / _ACROSS)
    figure = Figure(figsize=(11.4, 3.9 * down + 0.5), dpi=DPI)
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(down, min(len(variables), _ACROSS))
    for index, (name, rows) in enumerate(variables.items()):
        pair = grid[index].subgridspec(2, 1, hspace=0)
        above = figure.add_subplot(pair[0], sharey=figure.axes[0] if index else None)
        below = figure.add_subplot(pair[1], sharex=above, sharey=figure.axes[1] if index else None)
        for panel, moment in (above, "mean"), (below, "width"):
            _panel(panel, name, rows, moment)
        above.tick_params(labelbottom=False)
        below.set_xlabel(VARIABLES[name])
        if grid[index].is_first_col():
            above.set_ylabel("Mean pull")
            below.set_ylabel("R.m.s. pull")
    legend(figure, figure.axes)
    return figure


def _panel(panel: Axes, name: str, rows: list[Row], moment: str) -> None:
    parts = grouped(rows, "label") if name in ("c_by_host", "z_by_kind") else {"Data": rows}
    # The panels share one legend, so the kinds of redshift have other colours than the kinds of host.
    for index, (label, part) in enumerate(parts.items(), start=2 * (name == "z_by_kind")):
        colour, centre = series(index)["color"] if len(parts) > 1 else BLACK, column(part, "centre")
        style = {"ls": "", "marker": "_", "ms": 22, "mew": 2} if name == "sample" else {"lw": 2}
        panel.plot(
            centre,
            column(part, f"expected_{moment}"),
            color=colour if len(parts) > 1 else GREY,
            alpha=0.6,
            label="Expected" if len(parts) == 1 and name != "sample" else None,
            **style,
        )
        values, errors = column(part, moment), column(part, f"{moment}_error")
        panel.errorbar(
            centre, values, errors, fmt="o", color=colour, ms=4, elinewidth=1, label=label.capitalize()
        )
    if name == "sample":
        labels = [safe_label(row["label"], 14) for row in rows]
        tilted = sum(map(len, labels)) > 28
        panel.set_xticks(
            column(rows, "centre"), labels, rotation=35 * tilted, ha="right" if tilted else "center"
        )
        panel.set_xlim(-0.6, len(rows) - 0.4)
    panel.margins(y=0.15)
    panel.locator_params("y", nbins=4)
