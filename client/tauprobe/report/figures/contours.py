"""Credible regions: those of the posterior for a survey's cosmology, and otherwise ellipses from the Hessian."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from tauprobe.report.contents import Contents, column, grouped
from tauprobe.report.figures.canvas import BLACK, BLUE, GREY, RED, legend, panels, symbol
from tauprobe.report.numbers import round_to_error

_RADII = {"95%": 2.486, "68%": 1.515}
"""In two dimensions."""
_CONSTANT = {"w0": -1.0, "wa": 0.0}
"""A cosmological constant."""


def draw_contours(contents: Contents) -> Figure:
    return _of_posterior(contents) if "contours" in contents.tables else _ellipses(contents)


def _of_posterior(contents: Contents) -> Figure:
    rows, fitted = contents.tables["contours"], contents.result["parameters"]
    pairs = list(dict.fromkeys((row["first"], row["second"]) for row in rows))
    figure, axes = panels(len(pairs))
    for panel, pair in zip(axes, pairs, strict=True):
        by_level = grouped([row for row in rows if (row["first"], row["second"]) == pair], "level")
        for alpha, level in zip((0.18, 0.4), _RADII, strict=True):
            for outline in grouped(by_level.get(level, []), "outline").values():
                x, y = column(outline, "x"), column(outline, "y")
                panel.fill(x, y, facecolor=(BLUE, alpha), edgecolor=BLUE, lw=0.8, label=f"Posterior, {level}")
        panel.plot(*(fitted[name]["value"] for name in pair), "o", color=BLACK, label="Best fit")
        for name, line in zip(pair, (panel.axvline, panel.axhline), strict=True):
            if name in _CONSTANT:
                line(_CONSTANT[name], color=GREY, lw=0.9, ls="--", label="ΛCDM")
        panel.set(xlabel=symbol(pair[0]), ylabel=symbol(pair[1]))
        panel.locator_params(nbins=5)
    legend(figure, axes)
    return figure


def _ellipses(contents: Contents) -> Figure:
    """With the scatter that Monte Carlo noise gives their centre."""
    entries = {(row["first"], row["second"]): row for row in contents.tables["covariance"]}
    fitted = {name: rows[0] for name, rows in grouped(contents.tables["parameters"], "parameter").items()}
    known = [name for name in dict.fromkeys([*contents.featured, *fitted]) if (name, name) in entries]
    chosen = known[: min(max(len(set(known) & set(contents.featured)), 2), 3)]
    pairs = list(combinations(chosen, 2))
    figure, axes = panels(len(pairs))
    angle = np.linspace(0, 2 * np.pi, 200)
    for panel, pair in zip(axes, pairs, strict=True):
        centre = np.array([[fitted[name]["value"]] for name in pair])
        shapes = {}
        for kind in "statistical", "monte_carlo":
            variances, directions = np.linalg.eigh([[entries[a, b][kind] for a in pair] for b in pair])
            shapes[kind] = directions * np.sqrt(np.abs(variances)) @ np.array([np.cos(angle), np.sin(angle)])
        for alpha, (level, radius) in zip((0.18, 0.4), _RADII.items(), strict=True):
            panel.fill(
                *(centre + radius * shapes["statistical"]),
                color=BLUE,
                alpha=alpha,
                lw=0,
                label=f"Hessian, statistical, {level}",
            )
        panel.plot(
            *(centre + _RADII["68%"] * shapes["monte_carlo"]), color=RED, lw=1.6, label="Monte Carlo, 68%"
        )
        naive = np.array([[fitted[name]["uncorrected"]] for name in pair], dtype=float)
        naive = naive if contents.corrected else np.full_like(naive, np.nan)
        # Far away, it would shrink the contours to a dot.
        if np.all(np.abs(naive - centre) < 12 * np.abs(shapes["statistical"]).max(axis=1, keepdims=True)):
            panel.plot(*naive, "s", color=GREY, mfc="white", label="Uncorrected")
        elif np.isfinite(naive).all():
            where = ", ".join(
                f"{symbol(name)} = {round_to_error(fitted[name]['uncorrected'], fitted[name]['sigma'])}"
                for name in pair
            )
            panel.set_title(f"Uncorrected, off the axes:\n{where}", size=10, color=GREY)
        panel.set(xlabel=symbol(pair[0]), ylabel=symbol(pair[1]))
        panel.locator_params(nbins=5)
    legend(figure, axes)
    return figure
