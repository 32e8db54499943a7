"""The tests of a classifier's scores, as a table."""

from tauprobe.report.checks import chi_square
from tauprobe.report.contents import Contents
from tauprobe.report.listings import Listing

_TESTS = {
    "distribution": "Objects in each bin",
    "types": "Contaminants that the other data suggest in each bin",
}


def score_listings(contents: Contents) -> list[Listing]:
    tests = contents.result["diagnostics"]["scores"]["tests"]
    rows = [
        {"Data against the simulation": _TESTS[name], "Test": chi_square(test)}
        for name, test in tests.items()
    ]
    return Listing.of(
        rows, note="Each test allows the simulation an error of 3% in a bin, and fails at p < 0.001."
    )
