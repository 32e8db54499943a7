"""The tables, the figures and report.html, which embeds its images."""

import base64
import json
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from tauprobe.report import numbers
from tauprobe.report.contents import Contents, write_rows
from tauprobe.report.figures.canvas import DPI, save
from tauprobe.report.overview import estimates, model
from tauprobe.report.overview.latex import latex_table
from tauprobe.report.prose import file_names, path_shortener, with_symbols, with_texts
from tauprobe.report.sections import SECTIONS
from tauprobe.report.verdict import blinding, error_parts, skewed_interval, verdict

_CSS_PIXELS_PER_INCH = 92


def write_report(folder: Path, contents: Contents) -> None:
    for name, rows in contents.tables.items():
        write_rows(folder / f"{name}.csv", rows)
    (folder / "parameters.tex").write_text(latex_table(contents), encoding="utf-8", errors="backslashreplace")
    images = {
        section.name: save(
            partial(section.figure, contents), folder, section.name, contents.result["blinded"]
        ).read_bytes()
        for section in SECTIONS
        if section.figure and section.table in contents.tables
    }
    # A file's name need not be valid Unicode.
    (folder / "report.html").write_text(render(contents, images), encoding="utf-8", errors="backslashreplace")


def render(contents: Contents, images: dict[str, bytes]) -> str:
    result = contents.result
    sections = [
        (section, tables)
        for section in SECTIONS
        if section.table in contents.tables and ((tables := section.listings(contents)) or section.figure)
    ]
    first = "hubble" if "hubble" in contents.tables else "distributions"
    return render_page(
        "report.html.jinja",
        **result,
        title=model.title(result),
        description=model.description(result),
        source=file_names(result["data"]["source"]),
        blinding=blinding(result),
        verdict=verdict(result),
        featured=contents.featured_rows,
        intervals={name: skewed_interval(contents.result, name) for name in contents.result["parameters"]},
        parts={name: error_parts(result, name) for name in contents.featured},
        contamination=(share := model.contamination(result)) and (share, model.contaminants(result)),
        answer=[estimates.main_table(contents)],
        nuisances=estimates.nuisance_tables(contents),
        classifiers=contents.classifiers,
        opening=[pair for pair in sections if pair[0].name == first],
        sections=[pair for pair in sections if pair[0].name != first],
        images={name: embedded(png) for name, png in images.items()},
    )


def render_page(name: str, /, **values: Any) -> str:
    """A page is meant to be passed on, so every text that fills it loses its absolute paths, and has Ωm for Om."""
    shorten = path_shortener(values["provenance"]["study"])

    def for_the_reader(value: Any) -> Any:
        # What is marked as HTML is an image, the study's own keys, or a macro's text that has been here already.
        plain_text = isinstance(value, str) and not hasattr(value, "__html__")
        return with_symbols(shorten(value)) if plain_text else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tauprobe.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=for_the_reader,
    )
    environment.filters.update(
        round_to_error=numbers.round_to_error,
        with_error=numbers.with_error,
        two_digits=numbers.two_digits,
        about=numbers.about,
        duration=numbers.duration,
        thousands="{:,}".format,
        as_json=lambda study: json.dumps(with_texts(study, shorten), indent=2, ensure_ascii=False),
    )
    return environment.get_template(name).render(**values)


def embedded(png: bytes) -> dict[str, Any]:
    """Its width in the page is such that text is the same size in every figure."""
    pixels = int.from_bytes(png[16:20], "big")
    return {"data": base64.b64encode(png).decode(), "width": pixels * _CSS_PIXELS_PER_INCH // DPI}
