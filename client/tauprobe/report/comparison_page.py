"""A comparison's tables, figures and compare.html, which embeds its images."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tauprobe.report import comparison as tables
from tauprobe.report.contents import Row, write_rows
from tauprobe.report.figures.canvas import save
from tauprobe.report.figures.comparison import draw_biases, draw_efficiencies, draw_thresholds
from tauprobe.report.listings import Listing, ledger_listing
from tauprobe.report.overview.model import model_name
from tauprobe.report.page import embedded, render_page


def comparison_figures(comparison: dict[str, Any], efficiency: list[Row]) -> dict[str, Callable[[], Figure]]:
    figures = {"thresholds": partial(draw_thresholds, comparison), "biases": partial(draw_biases, comparison)}
    if efficiency:
        figures["efficiency"] = partial(draw_efficiencies, comparison, efficiency)
    return dict(figures)


def write_comparison(folder: Path, comparison: dict[str, Any], efficiency: list[Row]) -> None:
    files = {
        "candidates": tables.entry_rows([*comparison["candidates"], *comparison["references"]]),
        "scores": tables.entry_rows(comparison["scores"]),
        "differences": tables.difference_rows(comparison),
        "efficiency": efficiency,
    }
    for name, rows in files.items():
        if rows:
            write_rows(folder / f"compare-{name}.csv", rows)
    fitted = comparison["references"][0]["parameters"]
    page = render_page(
        "compare.html.jinja",
        **comparison,
        title=f"Classifiers compared for {model_name(comparison['provenance']['study'], fitted)}",
        verdict=tables.verdict(comparison),
        explanation=tables.explanation(comparison),
        ranking=_listing(tables.ranking(comparison)),
        biases=_listing(tables.biases(comparison)),
        needs=_listing([row for row in tables.needs(comparison) if row["queries"] != "–"]),
        needs_note=tables.needs_note(comparison),
        ledger=ledger_listing(comparison["queries"], 0, "Spent on this comparison"),
        images={
            name: embedded(save(draw, folder, f"compare-{name}").read_bytes())
            for name, draw in comparison_figures(comparison, efficiency).items()
        },
    )
    (folder / "compare.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _listing(rows: list[dict[str, str]]) -> list[Listing]:
    def title(key: str) -> str:
        return key[0].upper() + key[1:] if key.isascii() else key

    return Listing.of([{title(key): cell for key, cell in row.items()} for row in rows])
