"""What each group of systematics adds to the error, beside the statistical one."""

from matplotlib.figure import Figure

from tauprobe.report.contents import Contents
from tauprobe.report.figures.canvas import BLACK, GREEN, GREY, empty_panel, panels, safe_label, symbol
from tauprobe.report.numbers import round_to_error
from tauprobe.report.systematics import largest_groups
from tauprobe.report.verdict import systematic_error

_MOST_GROUPS, _MOST_PANELS = 12, 3


def draw_systematics(contents: Contents) -> Figure:
    names, result = contents.featured[:_MOST_PANELS], contents.result
    height = 0.9 + 0.2 * min(len(result["systematics"]["budget"]), _MOST_GROUPS)
    figure, axes = panels(len(names), height, max_columns=2)
    for panel, name in zip(axes, names, strict=True):
        panel.set_xlabel(f"Error on {symbol(name)}")
        if (systematic := systematic_error(result, name)) is None:
            empty_panel(panel, "The fit gives no errors")
            continue
        sigma = result["parameters"][name]["sigma"]
        bars = [
            ("Statistical", sigma, BLACK),
            ("All systematics", systematic, GREY),
            *((safe_label(group), one["alone"][name], GREEN) for group, one in largest_groups(result, name)),
        ][: 2 + _MOST_GROUPS]
        labels, sizes, colours = zip(*bars, strict=True)
        drawn = panel.barh(range(len(bars)), sizes, color=colours, height=0.7)
        panel.bar_label(drawn, [round_to_error(size, sigma) for size in sizes], padding=4, size=10)
        panel.set_yticks(range(len(bars)), labels)
        panel.set(xlim=(0, 1.25 * max(sizes)), ylim=(len(bars) - 0.4, -0.6))
        panel.locator_params(axis="x", nbins=5)
        panel.tick_params(left=False, right=False, top=False)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
