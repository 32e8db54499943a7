"""What a user's table of simulations adds to the Monte Carlo error, what the queries add, and which to increase."""

import math
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.report.numbers import about
from tauprobe.results.analysis import Analysis


def error_parts(analysis: Analysis, reported: Floats) -> dict[str, dict[str, float]] | None:
    """They add in quadrature to the `reported` errors. None where our own draws were used."""
    if analysis.outcome.integral.simulations is None:
        return None
    error, names = analysis.outcome.mc_error, analysis.problem.model.names
    scale = reported / np.where(error.of_value > 0, error.of_value, 1)
    parts = {"table": error.of_table, "queries": error.of_queries}
    return {key: dict(zip(names, (part * scale).tolist(), strict=True)) for key, part in parts.items()}


def missed_with_unqueried_rows(analysis: Analysis, target: ErrorTarget) -> tuple[dict[str, Any], list[str]]:
    """The result's keys and warning for a target that was missed with only some of the rows queried."""
    outcome, counts = analysis.outcome, analysis.outcome.integral.simulations or {}
    gap = target.ratio(outcome.fit.sigma, outcome.mc_error.of_table, np.zeros(len(outcome.fit.sigma)))
    if gap >= 1:
        more = math.ceil(outcome.integral.draws * (target.shortfall(outcome) ** 2 - 1))
        advice = (
            f"The table's size alone gives {gap:.2g} times the error that it allows, so more queries would not reach "
            f"it: generate about {about(more)} more objects."
        )
    else:
        more = max(counts["rows_needed"] - counts["rows_queried"], 1)
        advice = (
            f"About {about(more)} more are needed. Raise integration.max_queries and run again: the cache keeps the "
            "answers so far."
        )
    warning = f"The target was not reached by querying {counts['rows_queried']:,} simulated objects. {advice}"
    return {"target_reached": False, "queries_needed": more}, [warning]
