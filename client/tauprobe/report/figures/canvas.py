"""The style that the figures share, and saving them. Nothing here needs pyplot or a screen."""

import math
import re
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tauprobe.report.prose import path_shortener

DPI = 200
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLACK, GREY = "#1c2128", "#6e7781"
_COLOURS, _MARKERS = (BLUE, RED, GREEN, PINK, ORANGE, SKY), "osD^v"
_STYLE = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.labelsize": 12,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 10.5,
    "lines.markersize": 5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.major.pad": 6,
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
    # Names come from users, so a dollar sign is a dollar sign.
    "text.parse_math": False,
}
_DRAWING_LOCK = threading.Lock()


@contextmanager
def drawn(draw: Callable[[], Figure], blinded: bool = False) -> Iterator[Figure]:
    """The finished figure, marked if it is `blinded`.

    The user's own settings, such as TeX for all text, are ignored until the block ends.
    """
    with _DRAWING_LOCK, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = draw()
        if blinded:
            figure.supxlabel("BLINDED", x=0.99, ha="right", color=RED, size=11, weight="bold")
        # Laid out once here, the figure is not drawn an extra time for each file.
        ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06).execute(figure)
        yield figure


def save(draw: Callable[[], Figure], folder: Path, name: str, blinded: bool = False) -> Path:
    """Write NAME.png and NAME.pdf, and return the first."""
    with drawn(draw, blinded) as figure:
        figure.savefig(folder / f"{name}.png", dpi=DPI)
        figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    return folder / f"{name}.png"


def cells(count: int, height: float = 3.3, max_columns: int = 3) -> tuple[Figure, list[SubplotSpec]]:
    """A figure with room for `count` panels and a legend above them."""
    across = 2 if count == 4 else min(count, max_columns)
    down = math.ceil(count / across)
    size = (7, 1.3 * height + 0.4) if count == 1 else (9.6 if across == 2 else 11.4, down * height + 0.6)
    figure = Figure(figsize=size, dpi=DPI)
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(down, across)
    return figure, [grid[index] for index in range(count)]


def panels(count: int, height: float = 3.3, max_columns: int = 3) -> tuple[Figure, list[Axes]]:
    figure, places = cells(count, height, max_columns)
    return figure, [figure.add_subplot(place) for place in places]


def legend(figure: Figure, axes: Iterable[Axes]) -> None:
    """One legend for all the panels, where it cannot hide a point."""
    entries: dict[str, Any] = {}
    for one in axes:
        handles, labels = one.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        inches, room = [0.7 + 0.085 * len(label) for label in entries], figure.get_figwidth()
        fitting = len(inches) if sum(inches) <= room else int(room / max(inches))
        figure.legend(entries.values(), list(entries), loc="outside upper center", ncols=max(fitting, 1))


def series(index: int) -> dict[str, Any]:
    """The colour and marker of a population or a method."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    """Call it once the limits are known. The labels are plain text, since mathtext is off."""
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    axis, (low, high) = (axes.xaxis, axes.get_xlim()) if which == "x" else (axes.yaxis, axes.get_ylim())
    if high < 3 * low:
        (axes.set_xlim if which == "x" else axes.set_ylim)(low / 1.8, high * 1.8)
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3)))
    decimal = low > 2e-4 and high < 1e5
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:,g}" if decimal else _power_of_ten(value))
    )
    axis.set_minor_formatter(NullFormatter())


def empty_panel(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def safe_label(name: str, longest: int = 28) -> str:
    """A user's name on one short line."""
    text = "".join(letter if letter.isprintable() else " " for letter in path_shortener()(name))
    if len(text) > longest:
        text = f"{text[: longest - 9]}…{text[-8:]}"
    # A legend leaves out a label that starts with an underscore.
    return f" {text}" if text.startswith("_") else text


def symbol(parameter: str) -> str:
    """μ for mu, and p₀ for p0."""
    if parameter == "Om":
        return "Ωₘ"
    if not (match := re.fullmatch(r"([a-z]+)_?([0-9]*)", parameter)):
        return safe_label(parameter)
    letters = match[1]
    with suppress(KeyError):
        letters = unicodedata.lookup(f"GREEK SMALL LETTER {letters.upper()}")
    return safe_label(letters + match[2].translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")))


def _power_of_ten(value: float) -> str:
    # Over a short range the ticks are evenly spaced, and have more than one digit.
    mantissa, exponent = f"{value:.3e}".split("e")
    digits = f"{float(mantissa):g}"
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if digits == "1" else f"{digits}×{power}"
