"""Each sample's detection curve, over the magnitudes of its objects."""

import numpy as np
from matplotlib.figure import Figure

from tauprobe.report.contents import Contents, column, grouped
from tauprobe.report.figures.canvas import BLUE, GREY, legend, panels, safe_label

_MOST_PANELS = 12
_MERGED = 8
"""How many of the table's narrow bins make one bar."""


def draw_detection(contents: Contents) -> Figure:
    samples = grouped(contents.tables["detection"], "sample")
    sizes = {row["sample"]: row["objects"] for row in contents.tables["samples"]}
    largest = sorted(samples, key=lambda name: -sizes[name])[:_MOST_PANELS]
    shown = [name for name in samples if name in largest]
    figure, axes = panels(len(shown), height=2.8)
    for panel, name in zip(axes, shown, strict=True):
        low, high, chance, lower, upper, objects = (
            column(samples[name], key) for key in ("low", "high", "efficiency", "lower", "upper", "objects")
        )
        m, starts = (low + high) / 2, np.arange(0, len(low), _MERGED)
        counts = np.add.reduceat(objects, starts)
        panel.stairs(
            0.7 * counts / counts.max(),
            np.append(low[starts], high[-1]),
            fill=True,
            color=GREY,
            alpha=0.3,
            label="Selected objects (scaled)",
        )
        panel.plot(m, chance, color=BLUE, lw=2, label="Detection curve")
        if np.isfinite(lower).any():
            panel.fill_between(m, lower, upper, color=BLUE, alpha=0.25, lw=0, label="68% band of the fit")
        panel.set(title=safe_label(name), xlabel="Peak magnitude m", xlim=(low[0], high[-1]), ylim=(0, 1.05))
        panel.locator_params("x", nbins=6)
        if (place := panel.get_subplotspec()) and place.is_first_col():
            panel.set_ylabel("Chance of detection")
    legend(figure, axes)
    return figure
