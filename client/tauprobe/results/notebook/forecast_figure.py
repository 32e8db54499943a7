"""The queries that each sampling method needs to reach a study's target."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tauprobe.report.contents import column
from tauprobe.report.figures.canvas import BLUE, empty_panel, logarithmic, panels


def draw_forecast(forecast: dict[str, Any]) -> Figure:
    figure, (panel,) = panels(1, height=2.0)
    known = {method: one for method, one in forecast["methods"].items() if one["queries"]}
    if not known:
        empty_panel(panel, "No queries are forecast")
        return figure
    likely, low, high = (
        column(list(known.values()), key) for key in ("queries", "queries_low", "queries_high")
    )
    places = np.arange(len(known))
    panel.hlines(places, low, high, color=BLUE)
    panel.plot(likely, places, "o", color=BLUE)
    panel.set(
        xscale="log", xlabel="Queries to reach the target, with a 90% range", ylim=(len(known) - 0.5, -0.5)
    )
    panel.set_yticks(places, list(known))
    logarithmic(panel, "x")
    return figure
