"""The figures that `plot()` returns. They are those of the reports, made so that a notebook displays them."""

import io
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from tauprobe.errors import InputError, nearest
from tauprobe.report.figures.canvas import DPI, drawn

_SCREEN_DPI = 90


def plot(drawings: Mapping[str, Callable[[], Figure]], name: str | None, blinded: bool) -> Figure:
    """The figure of that name, or with no name the first."""
    if not drawings:
        raise InputError("This result has no figures. See its warnings.")
    if name is not None and name not in drawings:
        advice = nearest(str(name), list(drawings))
        choices = f" The choices are {', '.join(drawings)}" if advice.endswith("?") else ""
        raise InputError(f"This result has no figure {name!r}; {advice}{choices}")
    with drawn(drawings[next(iter(drawings)) if name is None else name], blinded) as figure:
        # This is the size on a screen. `savefig` keeps the resolution that the figure was made with.
        figure.set_dpi(_SCREEN_DPI)
        # The layout then makes room for whatever the user adds, such as a title.
        figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    # IPython displays a plain Figure only once pyplot is in use, and these figures are made without pyplot.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> tuple[bytes, dict[str, Any]]:
    figure.savefig(image := io.BytesIO(), format="png", dpi=DPI)
    return image.getvalue(), {"width": round(figure.get_figwidth() * _SCREEN_DPI)}
