"""The size of the selection correction beside the error and its parts."""

from matplotlib.figure import Figure

from tauprobe.report.contents import Contents
from tauprobe.report.figures.canvas import BLACK, BLUE, GREY, RED, empty_panel, logarithmic, panels, symbol
from tauprobe.report.numbers import two_digits

_TERMS = (
    ("correction", "Selection correction", RED),
    ("error", "Error to quote", BLACK),
    ("sigma", "Statistical part", GREY),
    ("mc_error", "Monte Carlo part", BLUE),
    ("sigma_model", "Model part", GREY),
)


def draw_budget(contents: Contents) -> Figure:
    figure, axes = panels(len(contents.featured), height=2.2, max_columns=2)
    for panel, row in zip(axes, contents.featured_rows, strict=True):
        sizes = [abs(row[key] or 0) for key, _, _ in _TERMS]
        panel.set_xlabel(f"Effect on {symbol(row['parameter'])}")
        if not any(sizes):
            empty_panel(panel, "The fit gives no errors")
            continue
        left = max(min(filter(None, sizes)) / 5, max(sizes) * 1e-6)
        right = max(sizes) * (max(sizes) / left) ** 0.3
        panel.set(xlim=(left, right), ylim=(len(_TERMS) - 0.4, -0.6))
        logarithmic(panel, "x")
        for place, (size, (key, _, colour)) in enumerate(zip(sizes, _TERMS, strict=True)):
            end, text = max(size, left), "unknown" if row[key] is None else two_digits(size)
            # Not bars: on a logarithmic axis their lengths would depend on where it starts.
            panel.plot([left, end], [place, place], ":", color=GREY, lw=0.8)
            if size:
                panel.plot(end, place, "o", color=colour, ms=11, clip_on=False)
            panel.annotate(text, (end, place), (10, 0), textcoords="offset points", va="center")
        panel.set_yticks(range(len(_TERMS)), [label for _, label, _ in _TERMS])
        panel.tick_params(which="both", left=False, right=False, top=False)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
