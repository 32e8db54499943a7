"""A comparison's errors against threshold, biases against error, and efficiencies."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tauprobe.arrays import Floats
from tauprobe.report import comparison as tables
from tauprobe.report.contents import Row, column, grouped
from tauprobe.report.figures.canvas import (
    BLACK,
    GREY,
    empty_panel,
    legend,
    logarithmic,
    panels,
    safe_label,
    series,
    symbol,
)

_REFERENCES: dict[str, dict[str, Any]] = {
    "perfect": {"color": BLACK, "marker": "*", "ls": "--", "label": "Perfect classifier"},
    "none": {"color": GREY, "marker": "X", "ls": ":", "label": "No classifier"},
}
_MOST_POPULATIONS = 3
_FEWEST_DRAWS = 10
_HOPELESS = 2.0


def draw_thresholds(comparison: dict[str, Any]) -> Figure:
    name, (lines, references) = symbol(comparison["ranked_by"]), _lines(comparison)
    levels = _without_threshold(comparison, references)
    shown = {"sigma": f"Statistical error of {name}"}
    if len(tables.shown_biases(comparison)) == len(tables.BIASES):
        shown["total_error"] = f"Total error of {name}"
    if "figure_of_merit" in references[0]:
        shown["figure_of_merit"] = "Figure of merit"
    figure, axes = panels(len(shown), height=3.6)
    for panel, (key, title) in zip(axes, shown.items(), strict=True):
        for style, rows in lines:
            values = column(rows, key), column(rows, f"{key}_mc_error")
            panel.errorbar(column(rows, "threshold"), *values, elinewidth=1, **style)
        for style, row in levels:
            if row[key] is not None:
                panel.axhline(row[key], lw=1.2, **{**style, "marker": ""})
        panel.set(xlabel="Threshold", ylabel=title)
        _scale(panel, column([*_contenders(comparison), *references], key))
    legend(figure, axes)
    return figure


def draw_biases(comparison: dict[str, Any]) -> Figure:
    name, (lines, references) = symbol(comparison["ranked_by"]), _lines(comparison)
    shown, contenders = tables.shown_biases(comparison), _contenders(comparison)
    lines = [(style, [row for row in rows if row in contenders]) for style, rows in lines]
    figure, axes = panels(len(shown), height=3.8)
    for panel, key in zip(axes, shown, strict=True):
        points = [
            ({**style, "ls": "", "ms": 9}, [row]) for style, row in _without_threshold(comparison, references)
        ]
        for style, rows in (*lines, *points):
            # A rough bias is mostly so large that it would hide the rest.
            bias = np.where([key in row["rough"] for row in rows], np.nan, column(rows, key))
            sigma = column(rows, "sigma")
            panel.errorbar(sigma, bias, column(rows, f"{key}_mc_error"), elinewidth=1, lw=1, **style)
            known = np.flatnonzero(np.isfinite(bias + sigma))
            for end in known[-1:] if len(known) > 1 else ():
                text, place = f"{rows[end]['threshold']:g}", (sigma[end], bias[end])
                panel.annotate(text, place, (4, 4), textcoords="offset points", size=9, color=style["color"])
        panel.margins(0.12)
        across, up = np.array(panel.get_xlim()), panel.get_ylim()
        across[0] = max(across[0], 0)
        panel.fill_between(across, -across, across, color=GREY, alpha=0.13, lw=0, label="Bias below σ")
        panel.axhline(0, color=GREY, lw=0.5, zorder=0)
        panel.set(xlim=across, ylim=(min(up[0], -across[1] / 2), max(up[1], across[1] / 2)))
        panel.set(xlabel=f"Statistical error of {name}", title=tables.BIASES[key].capitalize())
        panel.locator_params("x", nbins=4)
    axes[0].set_ylabel(f"Bias of {name}")
    legend(figure, axes)
    return figure


def draw_efficiencies(comparison: dict[str, Any], efficiency: list[Row]) -> Figure:
    """Against redshift and magnitude, or in a model without them its first columns."""
    available = list(grouped(efficiency, "column"))
    columns = [name for name in ("z", "m") if name in available] or available[:2]
    populations = list(grouped(efficiency, "population"))[:_MOST_POPULATIONS]
    figure, axes = panels(len(columns) * len(populations), height=3.1, max_columns=2)
    order = list(grouped(comparison["candidates"], "name"))
    places = [(population, name) for population in populations for name in columns]
    for panel, (population, name) in zip(axes, places, strict=True):
        for best in tables.leaders(comparison):
            wanted = {
                "name": best["name"],
                "threshold": best["threshold"],
                "population": population,
                "column": name,
            }
            rows = [
                row for row in efficiency if wanted.items() <= row.items() and row["draws"] >= _FEWEST_DRAWS
            ]
            middle, style = (
                (column(rows, "low") + column(rows, "high")) / 2,
                series(order.index(best["name"])),
            )
            panel.plot(
                middle, column(rows, "efficiency"), ms=3, label=safe_label(tables.label(best)), **style
            )
            band = column(rows, "lower"), column(rows, "upper")
            panel.fill_between(middle, *band, color=style["color"], alpha=0.2, lw=0)
        panel.locator_params("x", nbins=6)
        panel.set(
            xlabel=safe_label(name), ylabel=f"Efficiency for {safe_label(population, 18)}", ylim=(-0.05, 1.05)
        )
    legend(figure, axes)
    return figure


def _lines(comparison: dict[str, Any]) -> tuple[list[tuple[dict[str, Any], list[Row]]], list[Row]]:
    """Each candidate's style and rows, by rising threshold; and the references."""
    rows = grouped(tables.entries(comparison), "name")
    lines = [
        ({**series(k), "label": safe_label(name)}, sorted(rows[name], key=lambda row: row["threshold"]))
        for k, name in enumerate(grouped(comparison["candidates"], "name"))
    ]
    return lines, [rows[name][0] for name in _REFERENCES]


def _without_threshold(comparison: dict[str, Any], references: list[Row]) -> list[tuple[dict[str, Any], Row]]:
    """The style and row of each reference, and of each score as evidence, which has its candidate's colour."""
    order, rows = list(grouped(comparison["candidates"], "name")), grouped(tables.entries(comparison), "name")
    found = [(_REFERENCES[row["name"]], row) for row in references]
    # A score that adds nothing would only hide the line for no classifier.
    for one in (one for one in comparison["scores"] if one["overall_rank"]):
        style = {**series(order.index(one["candidate"])), "ls": "-.", "mfc": "none"}
        found.append(({**style, "label": f"{safe_label(one['candidate'], 18)}: score"}, rows[one["name"]][0]))
    return found


def _contenders(comparison: dict[str, Any]) -> list[Row]:
    """Each candidate's best threshold, and the others but for those whose error would hide all differences."""
    leaders = tables.leaders(comparison)
    limit = _HOPELESS * (leaders[0]["total_error"] or np.inf)
    return [row for row in tables.entries(comparison) if row in leaders or (row["sigma"] or np.inf) <= limit]


def _scale(panel: Axes, values: Floats) -> None:
    """To these values; a line may run on beyond them."""
    if np.isnan(values).all():
        empty_panel(panel, "Not constrained")
        return
    low, high = np.nanmin(values), np.nanmax(values)
    if high > 4 * low:
        panel.set_ylim(low / 1.2, high * 1.2)
        logarithmic(panel, "y")
    else:
        margin = max(0.08 * (high - low), 0.005 * high)
        panel.set_ylim(low - margin, high + margin)
