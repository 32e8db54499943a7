"""The tables, the figures and report.html, which embeds its images."""

import base64
import json
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from tauprobe.report import listings, numbers
from tauprobe.report.contents import Contents, write_rows
from tauprobe.report.figures.canvas import DPI, save
from tauprobe.report.sections import SECTIONS
from tauprobe.report.verdict import blinding, error_parts, verdict

_CSS_PIXELS_PER_INCH = 92


def write_report(folder: Path, contents: Contents) -> None:
    for name, rows in contents.tables.items():
        write_rows(folder / f"{name}.csv", rows)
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
    sections = [
        (section, section.listings(contents)) for section in SECTIONS if section.table in contents.tables
    ]
    return template("report.html.jinja").render(
        **contents.result,
        featured=contents.featured_rows,
        blinding=blinding(contents.result),
        verdict=verdict(contents.result),
        parts={name: error_parts(contents.result, name) for name in contents.featured},
        answer=listings.estimates(contents),
        classifiers=contents.classifiers,
        sections=[(section, tables) for section, tables in sections if section.figure or tables],
        images={name: embedded(png) for name, png in images.items()},
    )


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tauprobe.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        round_to_error=numbers.round_to_error,
        with_error=numbers.with_error,
        two_digits=numbers.two_digits,
        about=numbers.about,
        duration=numbers.duration,
        thousands="{:,}".format,
        as_json=partial(json.dumps, indent=2, ensure_ascii=False),
    )
    return environment.get_template(name)


def embedded(png: bytes) -> dict[str, Any]:
    """Its width in the page is such that text is the same size in every figure."""
    pixels = int.from_bytes(png[16:20], "big")
    return {"data": base64.b64encode(png).decode(), "width": pixels * _CSS_PIXELS_PER_INCH // DPI}
