"""A validation's tables, figures and validate.html, which embeds its images."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tauprobe.report.contents import Row, write_rows
from tauprobe.report.figures.canvas import save
from tauprobe.report.figures.distributions import draw_histograms
from tauprobe.report.figures.validation import draw_biases, draw_pulls, draw_redshift
from tauprobe.report.listings import ledger_listing
from tauprobe.report.overview.model import model_name
from tauprobe.report.page import embedded, render_page
from tauprobe.report.validation import summary as tables


def validation_figures(
    validation: dict[str, Any], binned: dict[str, list[Row]]
) -> dict[str, Callable[[], Figure]]:
    measured = {name: one for name, one in validation["parameters"].items() if one["mocks"]}
    judged = [name for name in tables.judged(validation) if name in measured]
    figures = {
        "pulls": judged and partial(draw_pulls, validation, judged),
        "biases": len(measured) > 1 and partial(draw_biases, measured, judged),
        "redshift": binned["redshift"] and partial(draw_redshift, binned["redshift"]),
        "distributions": binned["distributions"]
        and partial(
            draw_histograms, binned["distributions"], "Mocks", validation["data"]["source"] == "typical"
        ),
    }
    return {name: draw for name, draw in figures.items() if callable(draw)}


def write_validation(folder: Path, validation: dict[str, Any], binned: dict[str, list[Row]]) -> None:
    files = {
        "parameters": tables.parameter_rows(validation),
        "criteria": validation["criteria"],
        "mocks": tables.mock_rows(validation),
        "fits": tables.fit_rows(validation),
        **binned,
    }
    for name, rows in files.items():
        if rows:
            write_rows(folder / f"validate-{name}.csv", rows)
    page = render_page(
        "validate.html.jinja",
        **validation,
        title=f"Validation of {model_name(validation['provenance']['study'], validation['parameters'])}",
        verdict=tables.verdict(validation),
        summary=tables.summary(validation),
        recoveries=tables.recoveries(validation, tables.judged(validation)),
        other_recoveries=tables.recoveries(validation, tables.not_judged(validation)),
        tests=tables.criteria(validation),
        fits=tables.mock_listing(validation),
        agreement=tables.agreement(binned["distributions"]),
        ledger=ledger_listing(validation["queries"], 0, ""),
        images={
            name: embedded(save(draw, folder, f"validate-{name}").read_bytes())
            for name, draw in validation_figures(validation, binned).items()
        },
    )
    (folder / "validate.html").write_text(page, encoding="utf-8", errors="backslashreplace")
