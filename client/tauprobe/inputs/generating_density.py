"""The density that a user's simulated objects were generated from, and a test that it is the one claimed."""

from collections.abc import Iterator

import numpy as np

from tauprobe.arrays import Columns, Floats, length, take
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model

_SIGNIFICANCE = 5.0


def joint_log_density(model: Model, objects: Columns, theta: Floats) -> Floats:
    """ln p(population, every column that is there)."""
    log = np.empty(length(objects))
    for t in range(len(model.populations)):
        if (rows := objects[TRUE_TYPE] == t).any():
            log[rows] = model.log_density(t, protocols.prepared(model, take(objects, rows)), theta)
    return log


def misfits(model: Model, objects: Columns, theta: Floats) -> Iterator[str]:
    """What shows that the objects, all that were generated, do not follow the model at `theta`.

    Under the right density q the score has no mean, and E[f ∂ ln q / ∂x + f′] = 0 for any f (Stein's identity).
    With f = 1, x and x², this tests the centre, width and skew of each column.
    """
    for name, score in zip(
        model.names, MixtureDensity.typed(model, objects).log_and_gradient(theta)[1], strict=True
    ):
        if _has_a_mean(score):
            yield f"another value of {name}"
    for name in (
        name
        for name in protocols.column_roles(model).predicted
        if name in objects and np.ptp(objects[name]) > 0
    ):
        values = objects[name]
        x, step = (values - values.mean()) / values.std(), 1e-4 * values.std()
        above, below = (
            joint_log_density(model, {**objects, name: values + shift}, theta) for shift in (step, -step)
        )
        slope = (above - below) / 2e-4
        for what, terms in ("centre", slope), ("width", x * slope + 1), ("skew", x**2 * slope + 2 * x):
            if _has_a_mean(terms):
                yield f"another {what} of {name}"


def _has_a_mean(terms: Floats) -> bool:
    return bool(abs(terms.mean()) > _SIGNIFICANCE * terms.std() / np.sqrt(len(terms)))
