"""Finds out whether a model's scores hardly vary, which is the usual sign of a faulty export or fit.

No real objects are at hand, and a model's features may have any scale. So the model is tried on made-up objects of
three kinds: values of many orders of magnitude, numbers stored in the model (a scaler's means, support vectors, the
thresholds of trees), and mixtures of those with the objects that have had the lowest and highest scores so far.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_service import Classifier

Floats = NDArray[np.float64]

_NARROW = 0.05
"""Scores that all lie within an interval of this width are nearly constant."""
_OBJECTS, _ROUNDS = 512, 12


def narrow_score_range(classifier: Classifier, stored: Iterable[NDArray[Any]]) -> tuple[float, float] | None:
    """The lowest and highest score found, if they are close. None if they are not, or if no object could be scored.

    `stored` are the arrays that the model holds. They are read only if the first made-up objects all score alike.
    """
    rng, width = np.random.default_rng(0), len(classifier.inputs)
    objects, scores = np.empty((0, width)), np.empty(0)
    for fresh in _fresh_objects(rng, width, stored):
        tables = [fresh]
        if len(scores):
            extremes = objects[rng.choice([scores.argmin(), scores.argmax()], len(fresh))]
            tables.append(np.where(rng.random(fresh.shape) < max(1 / width, 0.2), fresh, extremes))
        for table in tables:
            found = _scores(classifier, table)
            objects = np.vstack([objects, table[np.isfinite(found)]])
            scores = np.append(scores, found[np.isfinite(found)])
        if len(scores) and np.ptp(scores) >= _NARROW:
            return None
    return (float(scores.min()), float(scores.max())) if len(scores) else None


def _fresh_objects(rng: np.random.Generator, width: int, stored: Iterable[NDArray[Any]]) -> Iterator[Floats]:
    """Batches of one kind each, since a single value outside a model's domain can fail a whole batch."""
    shape = _OBJECTS, width
    yield 10 ** rng.uniform(-3, 3, shape)
    arrays = [each[np.isfinite(each)] for each in stored if each.dtype.kind == "f"]
    arrays = [each.astype(np.float64) for each in arrays if each.size]
    rows = [each.reshape(-1, width) for each in arrays if each.size % width == 0]
    vectors = np.array([each for each in arrays if each.size == width and each.all()])
    for _ in range(_ROUNDS):
        yield rng.choice([-1, 1], shape) * 10 ** rng.uniform(-8, 6, shape)
        if rows:
            yield np.array([rng.choice(rows[k]) for k in rng.integers(len(rows), size=_OBJECTS)])
        if len(vectors):
            # A min-max scaler stores a and b, and maps the middle of its training set to a x + b = 1/2.
            a, b = rng.choice(vectors, (2, _OBJECTS))
            yield (rng.normal(0.5, 0.1, shape) - b) / a
        if arrays:
            values = np.concatenate([rng.choice(each, 64) for each in arrays])
            yield rng.choice(values, shape) * rng.normal(1, 1e-3, shape)


def _scores(classifier: Classifier, table: Floats) -> Floats:
    """NaN for every object if the model refuses the batch."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(
                classifier.score(dict(zip(classifier.inputs, table.T, strict=True))), np.float64
            )
    except Exception:
        return np.full(len(table), np.nan)
