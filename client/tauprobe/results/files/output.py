"""The files that `--out` writes for a run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tauprobe.arrays import Columns
from tauprobe.models.survey.section import SurveySection
from tauprobe.report.contents import Contents
from tauprobe.report.page import write_report
from tauprobe.report.systematics import systematics_tables
from tauprobe.report.variants import variants_table
from tauprobe.results.analysis import Analysis
from tauprobe.results.bundle.contents import FOLDER, write_bundle
from tauprobe.results.files.atomic_write import replacing, write_json, writing
from tauprobe.results.files.exports import node_rows, write_exports
from tauprobe.results.files.hubble_table import write_hubble_table
from tauprobe.results.files.tabulate import tabulate


def write_result(figures: dict[str, Any], objects: Columns, analysis: Analysis, folder: Path) -> None:
    """The cosmology comes from `figures` and `objects`, which may be blinded. The `analysis` holds the true fit."""
    with writing(folder), replacing(folder, "result") as draft:
        write_json(draft / "result.json", figures)
        write_bundle(draft / FOLDER, analysis, figures)
        section, distances = analysis.study.model, analysis.shown_distances
        if isinstance(section, SurveySection) and distances is not None:
            write_exports(draft, folder, distances, section, figures)
        write_report(draft, report_contents(figures, objects, analysis))
        if "mu_fitted" in objects:
            write_hubble_table(draft / "hubble.FITRES", objects, analysis)


def report_contents(figures: dict[str, Any], objects: Columns, analysis: Analysis) -> Contents:
    """All the tables from which the report, and `Result.plot`, draw their figures."""
    contents = tabulate(analysis, figures, objects)
    tables = contents.tables | systematics_tables(figures) | variants_table(figures)
    if (distances := analysis.shown_distances) is not None:
        tables["nodes"] = list(node_rows(distances))
    if analysis.posterior is not None and (outlines := list(analysis.posterior.contour_rows())):
        tables["contours"] = outlines
    return replace(contents, tables=tables)
