"""The files that `--out` writes for a run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tauprobe.arrays import Columns
from tauprobe.inference.fitting.nodes import node_distances
from tauprobe.models.survey.section import SurveySection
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
        contents, tables = (
            tabulate(analysis, figures, objects),
            systematics_tables(figures) | variants_table(figures),
        )
        if isinstance(section := analysis.study.model, SurveySection):
            with threadpool_limits(1):
                distances = node_distances(
                    analysis.problem,
                    analysis.outcome.integral.sample,
                    analysis.outcome.fit,
                    analysis.marginal,
                )
            if distances is not None:
                if analysis.offsets is not None:
                    distances = analysis.offsets.on_nodes(
                        (analysis.marginal or analysis.outcome.fit).theta, distances
                    )
                write_exports(draft, folder, distances, section, figures)
                tables["nodes"] = list(node_rows(distances))
        write_report(draft, replace(contents, tables=contents.tables | tables))
        if "mu_fitted" in objects:
            write_hubble_table(draft / "hubble.FITRES", objects, analysis)
