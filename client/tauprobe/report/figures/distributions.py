"""The catalogue beside the selected distribution that the best fit expects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tauprobe.arrays import Floats
from tauprobe.report.contents import Contents, Row, column, grouped, suffixes
from tauprobe.report.figures.canvas import BLACK, GREY, cells, legend, safe_label, series


def draw_distributions(contents: Contents) -> Figure:
    typical = contents.result["data"]["source"] == "typical"
    return draw_histograms(contents.tables["distributions"], "Fitted model", typical)


def draw_histograms(distributions: list[Row], expected: str, typical: bool) -> Figure:
    """`expected` names what the data are set against. A bin with an open end is counted in the axis's label."""
    columns = grouped(distributions, "column")
    figure, places = cells(len(columns), height=3.6)
    for place, (name, table) in zip(places, columns.items(), strict=True):
        grid = place.subgridspec(2, 1, height_ratios=(3.2, 1), hspace=0)
        above = figure.add_subplot(grid[0])
        below = figure.add_subplot(grid[1], sharex=above)
        rows = [row for row in table if None not in (row["low"], row["high"])]
        edges = np.append(column(rows, "low"), rows[-1]["high"])
        _counts(above, rows, edges, expected, typical)
        _residuals(below, column(rows, "residual"), edges)
        beyond = round(sum(row["observed"] for row in table if row not in rows))
        note = f"  ({beyond:,} beyond the axis)" if beyond and not typical else ""
        below.set(xlabel=safe_label(name) + note, xlim=(edges[0], edges[-1]))
        if place.is_first_col():
            above.set_ylabel("Objects per bin")
            below.set_ylabel("Residual (σ)", fontsize=10)
    legend(figure, figure.axes)
    return figure


def _counts(panel: Axes, rows: list[Row], edges: Floats, label: str, typical: bool) -> None:
    observed, expected, error = (column(rows, key) for key in ("observed", "expected", "expected_error"))
    populations = suffixes(rows[0], "expected_from_")
    panel.stairs(expected + error, edges, baseline=expected - error, fill=True, color=GREY, alpha=0.3, lw=0)
    panel.stairs(expected, edges, baseline=None, color=GREY, lw=2, label=label)
    for index, name in enumerate(populations if len(populations) > 1 else ()):
        part = column(rows, f"expected_from_{name}")
        panel.stairs(
            part, edges, baseline=None, color=series(index)["color"], ls="--", lw=1.2, label=safe_label(name)
        )
    panel.errorbar(
        (edges[:-1] + edges[1:]) / 2,
        observed,
        None if typical else np.sqrt(observed),
        fmt="o",
        color=BLACK,
        ms=3.5,
        elinewidth=1,
        label="Typical sample" if typical else "Data",
    )
    panel.set_ylim(bottom=0)
    panel.tick_params(labelbottom=False)


def _residuals(panel: Axes, residual: Floats, edges: Floats) -> None:
    limit = max(3.5, 1.25 * np.abs(residual).max())
    panel.axhspan(-1, 1, color=GREY, alpha=0.18, lw=0)
    panel.axhline(0, color=GREY, lw=0.8)
    panel.plot((edges[:-1] + edges[1:]) / 2, residual, "o", color=BLACK, ms=3)
    panel.set_ylim(-limit, limit)
    panel.locator_params("x", nbins=6)
    panel.locator_params("y", nbins=4, symmetric=True, integer=True)
