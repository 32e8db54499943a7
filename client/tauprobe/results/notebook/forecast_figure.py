"""The queries that each sampling method needs to reach a study's target."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tauprobe.report.contents import column
from tauprobe.report.figures.canvas import BLUE, empty_panel, logarithmic, panels


def draw_forecast(forecast: dict[str, Any]) -> Figure:
    """A study with no classifier makes no queries, so its draws are shown."""
    figure, (panel,) = panels(1, height=2.0)
    key = "queries" if forecast["queries"]["stages"] else "draws"
    known = {method: one for method, one in forecast["methods"].items() if one[key]}
    if not known:
        empty_panel(panel, "No forecast could be made")
        return figure
    rows, places, label = (
        list(known.values()),
        np.arange(len(known)),
        f"{key.capitalize()} to reach the target",
    )
    panel.plot(column(rows, key), places, "o", color=BLUE)
    if key == "queries":
        panel.hlines(places, column(rows, "queries_low"), column(rows, "queries_high"), color=BLUE)
        label += ", with a 90% range"
    panel.set(xscale="log", xlabel=label, ylim=(len(known) - 0.5, -0.5))
    panel.set_yticks(places, list(known))
    logarithmic(panel, "x")
    return figure
