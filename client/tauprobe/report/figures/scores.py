"""The calibration of a classifier's scores, and the data's scores against those expected."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tauprobe.report.contents import Contents, Row, column
from tauprobe.report.figures.canvas import BLACK, BLUE, GREY, legend, logarithmic, panels, safe_label


def draw_scores(contents: Contents) -> Figure:
    """Scores crowd near 0 and 1, so each bin has the same width, and the ticks give its edges."""
    rows = contents.tables["scores"]
    places, compared = np.arange(len(rows)) + 0.5, "expected" in rows[0]
    figure, (curve, counts) = panels(2, height=4.0)
    low, high = column(rows, "low"), column(rows, "high")
    if low.min() >= 0 and high.max() <= 1:
        face_value = column(rows, "mean_score")
        curve.plot(places, face_value, color=GREY, ls="--", lw=1.2, label="The score at face value")
    if compared:
        share = column(rows, "share"), column(rows, "share_error")
        curve.errorbar(places, *share, color=BLUE, lw=1.5, elinewidth=1, label="Simulated objects")
    curve.plot(places, column(rows, "probability"), "o", color=BLACK, label="Data")
    curve.set(ylabel=f"Chance of being {safe_label(rows[0]['population'], 18)}", ylim=(-0.05, 1.05))

    objects = column(rows, "objects")
    if compared:
        expected, error, edges = (
            column(rows, "expected"),
            column(rows, "expected_error"),
            np.arange(len(rows) + 1),
        )
        counts.stairs(expected, edges, baseline=None, color=BLUE, lw=1.5)
        counts.stairs(expected + error, edges, baseline=expected - error, fill=True, color=BLUE, alpha=0.2)
    counts.plot(places, np.maximum(objects, 1), "o", color=BLACK)
    shown = np.append(objects, column(rows, "expected") if compared else []).clip(min=1)
    counts.set(ylabel="Objects in the bin", ylim=(shown.min() / 1.6, shown.max() * 1.4))
    logarithmic(counts, "y")
    for panel in curve, counts:
        _mark_edges(panel, rows)
    legend(figure, [curve])
    return figure


def _mark_edges(panel: Axes, rows: list[Row]) -> None:
    edges = [rows[0]["low"], *column(rows, "high")]
    for digits in range(2, 9):
        # Near 1, the digits that tell scores apart are those of 1 − score.
        labels = [
            f"{1 - float(f'{1 - edge:.{digits}g}'):.12g}" if 0.9 < edge < 1 else f"{edge:.{digits}g}"
            for edge in edges
        ]
        if len(set(labels)) == len(set(edges)):
            break
    panel.set_xticks(range(len(edges)), labels, rotation=60, ha="right", rotation_mode="anchor", size=9)
    panel.set(xlabel="Score, at the edges of the bins", xlim=(0, len(rows)))
