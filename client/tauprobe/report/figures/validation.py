"""The pulls of a validation's mocks, each parameter's bias, and the bias of the distances against redshift."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tauprobe.report.contents import Row, column
from tauprobe.report.figures.canvas import BLACK, BLUE, GREY, RED, legend, panels, safe_label, symbol
from tauprobe.report.prose import with_symbols

_MOST_PANELS = 12


def draw_pulls(validation: dict[str, Any], names: list[str]) -> Figure:
    figure, axes = panels(len(names := names[:_MOST_PANELS]), height=2.8)
    for panel, name in zip(axes, names, strict=True):
        mocks = [
            one for one in validation["mocks"] if one["parameters"].get(name, {}).get("pull") is not None
        ]
        pulls = np.array([one["parameters"][name]["pull"] for one in mocks])
        reliable = np.array([one["reliable"] for one in mocks])
        end = max(4.0, np.ceil(np.abs(pulls).max()))
        edges = np.linspace(-end, end, 17 if len(pulls) < 200 else 33)
        sound, every = np.histogram(pulls[reliable], edges)[0], np.histogram(pulls, edges)[0]
        if reliable.any():
            panel.stairs(sound, edges, fill=True, color=BLUE, alpha=0.6, label="Reliable fits")
        if not reliable.all():
            panel.stairs(every, edges, baseline=sound, fill=True, color=RED, alpha=0.6, label="Not reliable")
        x = np.linspace(-4, 4, 161)
        normal = len(pulls) * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        panel.plot(x, normal, color=BLACK, lw=1.2, label="Unit normal")
        width = f"\nwidth {pulls.std(ddof=1):.2f}" if len(pulls) > 1 else ""
        panel.text(0.04, 0.95, f"mean {pulls.mean():+.2f}{width}", va="top", transform=panel.transAxes)
        panel.set(xlabel=f"Pull of {symbol(name)}", ylabel="Mocks", xlim=(-end, end))
        panel.set_ylim(0, 1.3 * max(every.max(), normal.max()))
        panel.locator_params("y", integer=True)
    legend(figure, axes)
    return figure


def draw_biases(parameters: dict[str, Row], judged: list[str]) -> Figure:
    names = sorted(parameters, key=lambda name: name not in judged)
    figure, (panel,) = panels(1, height=0.6 + 0.19 * len(names))
    rows, place = [parameters[name] for name in names], np.arange(len(names))
    bias, error = (column(rows, key) / column(rows, "error") for key in ("bias", "bias_error"))
    for chosen, colour, label in (True, BLUE, "Decides the outcome"), (False, GREY, "Other parameters"):
        if (own := np.isin(names, judged) == chosen).any():
            panel.errorbar(bias[own], place[own], xerr=error[own], fmt="o", color=colour, label=label)
    panel.axvline(0, color=BLACK, lw=0.8)
    end = max(1.0, 1.1 * np.max(np.abs(bias) + error))
    panel.set(xlabel="Bias, in units of one mock's error", xlim=(-end, end), ylim=(len(names) - 0.4, -0.6))
    panel.set_yticks(place, [safe_label(with_symbols(name)) for name in names])
    legend(figure, [panel])
    return figure


def draw_redshift(rows: list[Row]) -> Figure:
    figure, (panel,) = panels(1, height=2.8)
    z = column(rows, "z")
    panel.axhline(0, color=BLACK, lw=0.8)
    panel.plot(
        z, column(rows, "uncorrected_bias"), "s", mfc="none", color=RED, label="Without the correction"
    )
    panel.errorbar(
        z, column(rows, "bias"), column(rows, "bias_error"), fmt="o", color=BLUE, label="Corrected"
    )
    panel.set(xlabel="Redshift", ylabel="Distance modulus − truth (mag)", xlim=(0, None))
    legend(figure, [panel])
    return figure
