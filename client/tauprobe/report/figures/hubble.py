"""The Hubble diagram with its residuals, and distances fitted in bins."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tauprobe.arrays import Floats
from tauprobe.report.contents import Contents, column, grouped, suffixes
from tauprobe.report.figures.canvas import (
    BLACK,
    BLUE,
    GREY,
    RED,
    cells,
    legend,
    logarithmic,
    panels,
    safe_label,
    series,
)

_BINS = 14
_OPEN = {"mfc": "none", "mew": 0.5}
"""The markers of objects with a photometric redshift."""


def draw_hubble(contents: Contents) -> Figure:
    rows = contents.tables["hubble"]
    figure, (place,) = cells(1)
    figure.set_size_inches(9.6, 8)
    grid = place.subgridspec(3, 1, height_ratios=(5, 3, 3))
    bottom = figure.add_subplot(grid[2])
    top, middle = (figure.add_subplot(grid[row], sharex=bottom) for row in (0, 1))
    likely = f"probability_{suffixes(rows[0], 'probability_')[0]}"
    ia = [row for row in rows if row[likely] >= 0.5]
    others = [row for row in rows if row[likely] < 0.5]
    point_style = {
        "ls": "",
        "ms": 2.5,
        "mew": 0,
        "alpha": min(0.7, 25 / len(rows) ** 0.5),
        "rasterized": True,
    }
    groups = []
    for k, (name, members) in enumerate(grouped(ia, "sample").items()):
        inexact = [row for row in members if row.get("photometric")]
        groups.append((safe_label(name), [row for row in members if not row.get("photometric")], series(k)))
        groups.append((f"{safe_label(name)}, photometric z", inexact, series(k) | _OPEN))
    for label, members, style in [*groups, ("Probably not Ia", others, {"color": GREY, "marker": "X"})]:
        if members:
            z, mu = column(members, "z"), column(members, "mu")
            top.plot(z, mu, **point_style | style)
            top.plot([], [], ls="", label=label, **style)
            middle.plot(z, mu - column(members, "mu_fitted"), **point_style | style)

    z, fitted = column(rows, "z"), column(rows, "mu_fitted")
    shown = np.argsort(z)[np.unique(np.linspace(0, len(z) - 1, 3000).astype(int))]
    top.plot(z[shown], fitted[shown], color=BLACK, lw=1, label="Best fit")
    weight, residual = column(rows, likely) / column(rows, "mu_error") ** 2, column(rows, "mu") - fitted
    if contents.corrected:
        biased = residual + column(rows, "mu_bias")
        _binned_means(bottom, z, biased, weight, "Mean, uncorrected", color=GREY, mfc="white", marker="s")
    if "photometric" in rows[0]:
        photometric = column(rows, "photometric") > 0
        for label, own, style in (
            ("Mean, spectroscopic z", ~photometric, {"color": BLACK, "marker": "o"}),
            ("Mean, photometric z", photometric, {"color": RED, "marker": "o", "mfc": "white"}),
        ):
            if np.any(weight[own] > 0):
                _binned_means(bottom, z[own], residual[own], weight[own], label, **style)
    else:
        label = "Mean, corrected" if contents.corrected else "Mean"
        _binned_means(bottom, z, residual, weight, label, color=BLACK, marker="o")
    for panel in middle, bottom:
        panel.axhline(0, color=BLACK, lw=0.6, zorder=0)
    for panel in top, middle:
        panel.tick_params(labelbottom=False)
    top.set_ylabel("Distance modulus μ")
    # Contaminants may lie magnitudes away, and would flatten the rest.
    limit = min(1.0, 1.1 * np.abs(residual).max()) or 1.0
    middle.set(ylabel="Residual (mag)", ylim=(-limit, limit))
    if beyond := int(np.sum(np.abs(residual) > limit)):
        middle.text(
            0.01,
            0.95,
            f"{beyond:,} beyond the axis",
            va="top",
            size=10,
            color=GREY,
            transform=middle.transAxes,
        )
    bottom.set(ylabel="Mean residual (mag)", xlabel="Redshift")
    logarithmic(bottom, "x")
    legend(figure, (top, bottom))
    return figure


def _binned_means(
    panel: Axes, z: Floats, residual: Floats, weight: Floats, label: str, **style: object
) -> None:
    root = np.sqrt(z)
    index = np.minimum((root - root.min()) / (np.ptp(root) or 1) * _BINS, _BINS - 1).astype(int)
    total = np.bincount(index, weight)
    filled = total > 0.5 * np.median(weight[weight > 0])
    at, mean = (np.bincount(index, weight * values)[filled] / total[filled] for values in (z, residual))
    panel.errorbar(at, mean, total[filled] ** -0.5, ls="", elinewidth=1, label=label, **style)  # type: ignore[arg-type]


def draw_distances(contents: Contents) -> Figure:
    rows = contents.tables["distances"]
    figure, (panel,) = panels(1)
    z, fiducial = column(rows, "z"), column(rows, "fiducial")
    shift = column(rows, "mu") - fiducial
    if contents.corrected:
        panel.plot(
            z, column(rows, "uncorrected") - fiducial, "s", color=GREY, mfc="white", label="Uncorrected"
        )
    panel.errorbar(
        z, shift, column(rows, "sigma"), ls="", marker="_", color=BLUE, capsize=4, label="Statistical error"
    )
    panel.errorbar(
        z, shift, column(rows, "mc_error"), ls="", color=RED, elinewidth=5, label="Monte Carlo error"
    )
    panel.axhline(0, color=BLACK, lw=0.6, zorder=0)
    panel.set(xlabel="Redshift", ylabel="μ less the fiducial cosmology's")
    legend(figure, [panel])
    return figure
