"""The tests of the model, as text and tables."""

from typing import Any

from tauprobe.report.contents import Contents
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import round_to_error, two_digits

VARIABLES = {
    "c": "Colour",
    "c_by_host": "Colour, by host",
    "x1": "x1",
    "host_mass": "Host mass",
    "z": "Redshift",
    "z_by_kind": "Redshift, by its kind",
    "sample": "Sample",
}


def chi_square(test: dict[str, Any]) -> str:
    return f"χ² = {test['chi2']:.1f} for {test['dof']} degrees of freedom (p {_chance(test['p'], '= ')})"


def simulated_fits(fitted: dict[str, Any], used: int) -> str:
    truth = ", ".join(f"{name} = {round(fitted['truth'][name], 4):g}" for name in ("Om", "w0", "wa"))
    return f"{fitted['read']:,} read, {used:,} used; made with {truth}"


def check_listings(contents: Contents) -> list[Listing]:
    diagnostics = contents.result["diagnostics"]
    tests: dict[str, dict[str, str]] = {}
    for test in diagnostics["residual_tests"]:
        blank = dict.fromkeys(("Mean: χ² / dof", "p of the mean", "Width: χ² / dof", "p of the width"), "–")
        row = tests.setdefault(test["against"], {"Against": VARIABLES[test["against"]], **blank})
        row[f"{test['of'].capitalize()}: χ² / dof"] = f"{test['chi2']:.1f} / {test['dof']}"
        row[f"p of the {test['of']}"] = _chance(test["p"])
    note = (
        "Each test allows the model an error of 0.03 in a bin's mean pull and 2.5% in its width, and fails at "
        f"p < 0.001. All together, with no such allowance: {chi_square(diagnostics['goodness_of_fit'])}."
    )
    errors: dict[str, dict[str, str]] = {}
    for test in diagnostics["error_tests"]:
        error = test["ratio"] * test["error"]
        row = errors.setdefault(test["sample"], {"Sample": test["sample"]})
        row[test["column"]] = f"{round_to_error(test['ratio'], error)} ± {two_digits(error)}"
    simulations = contents.result["integration"]["simulations"] or {}
    source = simulations.get("fitted") and simulated_fits(
        simulations["fitted"], contents.result["integration"]["draws"]
    )
    return [
        *Listing.of(list(tests.values()), note=note),
        *Listing.of(
            list(errors.values()),
            "The data's errors over the simulation's",
            f"At the same redshift and magnitude. Above 1, the simulation is too deep. Its rows: {source}.",
        ),
    ]


def _chance(p: float, equals: str = "") -> str:
    return "< 1e-99" if p < 1e-99 else f"{equals}{p:.2g}" if p >= 1e-3 else f"{equals}{p:.0e}"
