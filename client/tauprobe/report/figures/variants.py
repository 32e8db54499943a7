"""How far each variant moves the main parameters."""

from matplotlib.figure import Figure

from tauprobe.report.contents import Contents
from tauprobe.report.figures.canvas import BLUE, GREY, RED, legend, panels, safe_label, symbol
from tauprobe.report.variants import MOST_PARAMETERS, main_parameters


def draw_variants(contents: Contents) -> Figure:
    result, names = contents.result, main_parameters(contents.result)
    variants = result["variants"]
    figure, axes = panels(len(names), 0.9 + 0.24 * len(variants), max_columns=MOST_PARAMETERS)
    for panel, name in zip(axes, names, strict=True):
        if error := result["parameters"][name]["error"]:
            panel.axvspan(-error, error, color=GREY, alpha=0.15, linewidth=0, label="Error of the main fit")
        panel.axvline(0, color=GREY, linewidth=0.8)
        for place, variant in enumerate(variants):
            one = variant["parameters"].get(name, {})
            if one.get("shift") is None:
                text = "failed" if variant["failure"] else "withheld" if variant["withheld"] else "no shift"
                panel.annotate(text, (0, place), (5, 0), textcoords="offset points", va="center", color=GREY)
                continue
            colour, marker, label = (
                (BLUE, "o", "Reliable") if variant["reliable"] else (RED, "s", "Not reliable")
            )
            panel.errorbar(
                one["shift"], place, xerr=one["shift_error"], color=colour, fmt=marker, label=label
            )
        labels = [safe_label(one["name"]) * (panel is axes[0]) for one in variants]
        panel.set_yticks(range(len(variants)), labels)
        panel.set(xlabel=f"Shift of {symbol(name)}", ylim=(len(variants) - 0.4, -0.6))
        panel.locator_params(axis="x", nbins=5)
        panel.tick_params(left=False, right=False)
    legend(figure, axes)
    return figure
