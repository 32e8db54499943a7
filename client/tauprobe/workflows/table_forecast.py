"""How many rows of a simulated table each method would query, from a pilot."""

import math
from typing import NamedTuple

import numpy as np

from tauprobe.report.numbers import about
from tauprobe.workflows.session import Session
from tauprobe.workflows.simulations import PreparedTable, queries_every_row
from tauprobe.workflows.table_queries import SMALL_TABLE, first_round

_FACTOR = 1.8
"""By which the need of an adaptive run on a table may differ from what its first round says."""


class Range(NamedTuple):
    """A forecast of draws or rows, and the ends between which nine runs in ten should fall."""

    likely: float
    low: float
    high: float


def forecast_table(session: Session, pilot: int | None) -> tuple[dict[str, Range], list[float], list[str]]:
    """The rows for each method, the share of them that each stage sees, and warnings.

    The pilot's rows are the first of the real run, and by default they are its first round.
    """
    study, prepared = session.loaded.study, PreparedTable.of(session)
    table, section = prepared.table, study.integration
    rows = len(table.open)
    limited = section.model_copy(update={"method": "adaptive", "max_queries": pilot or first_round(rows)})
    queries = prepared.queries(limited, study.seed)
    queries.query()
    adaptive = whole = Range(rows, rows, rows)
    if rows > SMALL_TABLE:
        likely = queries.needed()
        adaptive = Range(likely, max(likely / _FACTOR, queries.sampler.asked), min(likely * _FACTOR, rows))
    automatic = study.model_copy(update={"integration": section.model_copy(update={"method": "auto"})})
    needed = {
        "plain": whole,
        "adaptive": adaptive,
        "auto": whole if queries_every_row(automatic) else adaptive,
    }

    warnings = list(prepared.simulations.notes)
    if rows and section.target is not None and (gap := queries.table_shortfall()) >= 1:
        warnings.append(
            f"The table's size alone gives {gap:.2g} times the error that the target allows, so no number of queries "
            f"will reach it. Generate about {about(math.ceil(prepared.size * (gap**2 - 1)))} more objects. The figure "
            "for adaptive is what brings the error within a tenth of this table's."
        )
    scores = queries.sampler.answers[:, len(table.thresholds) - len(study.classifiers) :]
    share_asked = np.isfinite(scores).sum(axis=0) / max(len(scores), 1)
    return needed, share_asked.tolist(), warnings
