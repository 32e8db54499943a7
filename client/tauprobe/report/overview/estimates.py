"""The fitted parameters as tables: the main one, and those of the nuisance parameters."""

from collections.abc import Iterable

from tauprobe.report.contents import Contents, Row, grouped
from tauprobe.report.listings import Listing, ratio
from tauprobe.report.numbers import round_to_error, two_digits, with_error
from tauprobe.report.overview.model import is_survey, main_names, nuisance_groups, selected_fraction
from tauprobe.report.verdict import skewed_interval, systematic_error


def main_table(contents: Contents) -> Listing:
    note = "± is the error to quote. The parts beside it add in quadrature, and σ is the statistical part."
    if contents.corrected:
        note += " The uncorrected fit ignores all selection."
    if fraction := selected_fraction(contents.result):
        note += f" {fraction}."
    return Listing.of(_rows(contents, main_names(contents.result)), note=note)[0]


def nuisance_tables(contents: Contents) -> list[Listing]:
    groups, note = nuisance_groups(contents.result), ""
    if is_survey(contents.result["provenance"]["study"]):
        note = (
            "A contaminant's fraction is its share of all supernovae at z = 0.5, before any selection. The table of "
            "samples has its share of the selected ones."
        )
    return [
        table
        for heading, names in groups.items()
        for table in Listing.of(
            _rows(contents, names),
            heading.capitalize() * (len(groups) > 1),
            note * (heading == "contaminants"),
        )
    ]


def _rows(contents: Contents, names: Iterable[str]) -> list[dict[str, str]]:
    rows = grouped(contents.tables["parameters"], "parameter")
    return [_cells(contents, rows[name][0]) for name in names]


def _cells(contents: Contents, row: Row) -> dict[str, str]:
    result = contents.result
    cells = {
        "Parameter": row["parameter"],
        "Corrected" if contents.corrected else "Value": with_error(
            row["value"], row["error"] or row["sigma"]
        ),
        "68% interval": skewed_interval(result, row["parameter"]) or "–",
        "Statistical": two_digits(row["sigma"]),
        "Monte Carlo": two_digits(row["mc_error"]),
        "Systematic": two_digits(result["systematics"] and systematic_error(result, row["parameter"])),
        "Model": two_digits(row["sigma_model"]),
    }
    if not contents.corrected:
        return cells
    return cells | {
        "Uncorrected": with_error(row["uncorrected"], row["uncorrected_sigma"])
        if row["uncorrected_sigma"]
        else round_to_error(row["uncorrected"], row["sigma"]),
        "Correction": round_to_error(row["correction"], row["sigma"]),
        "Correction / σ": round_to_error(ratio(row["correction"], row["sigma"]), 1),
    }
