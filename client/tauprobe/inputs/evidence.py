"""The columns of a table that tell of an object's type: a classifier's recorded score, and a spectroscopic type."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.config.schema import Study
from tauprobe.errors import DataError, StudyError, nearest
from tauprobe.inference.scores.from_draws import sample_index
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, Model
from tauprobe.models.survey.model import Survey
from tauprobe.row_filter import matching, spelled

_PLACEHOLDERS = -9, -99, -999, -9999
_MANY_REJECTED = 0.005


def without_placeholders(scores: Floats) -> Floats:
    """NaN for −9, −99 and so on; and among probabilities, for any other whole number outside 0 to 1."""
    whole = (scores == np.round(scores)) & ((scores < 0) | (scores > 1))
    rest = scores[~whole & ~np.isnan(scores)]
    probabilities = np.any((rest > 0) & (rest < 1)) and np.all((rest >= 0) & (rest <= 1))
    return np.where(np.isin(scores, _PLACEHOLDERS) | (whole & probabilities), np.nan, scores)


def recorded_scores(source: TableSource, name: str, model: Model, objects: Columns) -> Floats:
    """NaN for a row that has none, and in the samples that the classifier never saw."""
    scores = without_placeholders(source.numbers(name, allow_missing=True))
    return np.where(protocols.exempt(model, objects), np.nan, scores)


def catalogue_scores(source: TableSource, name: str, model: Model, objects: Columns) -> Floats:
    if not source.has(name):
        raise DataError(
            f"data.score: {source.label} has no column '{name}'; {nearest(name, source.table.names)}"
        )
    scores = recorded_scores(source, name, model, objects)
    if np.isnan(scores).all():
        raise DataError(
            f"data.score: no object has a score in the column {name} of {source.label}. Placeholders such as −9 "
            "are not scores, and a sample with classified = false has none"
        )
    return scores


def about_rejected(source: TableSource, passed: Mask) -> None:
    """For a catalogue that was put to the classifiers for its scores alone."""
    if not passed.all():
        source.note(
            (Reason if np.mean(~passed) > _MANY_REJECTED else str)(
                f"The classifiers reject {np.sum(~passed):,} of the catalogue's {len(passed):,} objects, which are "
                "fitted all the same, so they are not the selection that made it. Lower their thresholds, or set "
                f"select = true under [data] to leave those objects out: {source.places(~passed)}."
            )
        )


def simulated_scores(study: Study, source: TableSource, model: Model, objects: Columns) -> Columns:
    """The column of a simulation's recorded scores, unless it has none or a stage is to give them."""
    name = study.data.score
    if name is None or study.scoring_stage is not None or not source.has(name):
        return {}
    scores = recorded_scores(source, name, model, objects)
    if np.isnan(scores).all():
        return {}
    if lacking := [part.label for part in source.by_file() if not part.has(name)]:
        sample = sample_index(objects)
        if np.isin(sample[~source.present(name)], sample[np.isfinite(scores)]).any():
            source.note(
                Reason(
                    f"{', '.join(lacking)} has no column {name}, though other simulated rows of the same sample have "
                    "scores. The simulation's scores then do not stand for the catalogue's. Score every file."
                )
            )
    return {SCORE: scores}


def known_types(
    source: TableSource, tests: Mapping[str, Mapping[str, Any]], model: Model, objects: Columns
) -> Integers:
    """Each row's population by `data.known_types`, or −1."""
    known = np.full(len(source), -1, dtype=np.int8)
    for name, test in tests.items():
        key = f"data.known_types.{name}"
        if name not in model.populations:
            raise StudyError(
                f"{key}: the model has no population '{name}'; {nearest(name, model.populations)}"
            )
        if not test:
            raise StudyError(f"{key} is empty; give a test of a column, as in {{ TYPE = 1 }}")
        rows, population = matching(source, test, key), model.populations.index(name)
        if not rows.any():
            source.note(f"No object passes {key} = {spelled(test)}, so none is known to be {name}.")
        source.refuse(rows & (known >= 0), f"{key} and another of data.known_types both hold for this row")
        if population and isinstance(model, Survey):
            source.refuse(
                rows & ~model.contaminated(objects),
                f"{key} holds for this row, but its sample has contaminated = false. Leave it out with data.keep",
            )
        known[rows] = population
    return known
