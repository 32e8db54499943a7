"""Streams of points in the unit cube, and the objects that a model makes of them."""

from enum import IntEnum

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Draws

_SOBOL_BITS = 30


class Stream(IntEnum):
    """Keeps the uses of one seed independent. The values decide the draws, and so what a cache holds."""

    PLAIN = 0
    SOBOL = 1
    ADAPTIVE = 2
    DATA = 3
    SWEEP = 4
    REDRAW = 5
    MOCKS = 7


def spawn(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """The independent child at `key`, whatever other children were made before it."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *map(int, key)))


def sobol_points(dimensions: int, seed: np.random.SeedSequence, start: int, stop: int) -> Floats:
    """A slice of one scrambled Sobol sequence. Each point is uniform, so a run of any length is unbiased."""
    from scipy.stats import qmc  # It takes half a second, and the simplest studies do without.

    rng = np.random.default_rng(seed)
    # The shift fills in the digits beyond the last scrambled one, and keeps the points off zero.
    shift = rng.uniform(2.0**-20, 1 - 2.0**-20, dimensions) * 2.0**-_SOBOL_BITS
    engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=rng)
    # Taken alone, the first point spares us scipy's warning about lengths that are no power of two.
    first = engine.random(1)
    if not start:
        return np.asarray(np.vstack([first, engine.random(stop - 1)]) + shift)
    return np.asarray(engine.fast_forward(start - 1).random(stop - start) + shift)


def even_points(dimensions: int, power: int) -> Floats:
    """The same 2^power points every time; along each axis they are the midpoint quadrature."""
    if dimensions == 1:
        return np.asarray((np.arange(2**power)[:, None] + 0.5) / 2**power)
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimensions, bits=power, rng=0).random_base2(power) + 0.5 / 2**power)


def draw_population(model: Model, population: int, uniform: Floats, theta: Floats, block: int = 0) -> Draws:
    """One population's objects, with weights that add up to its detected share."""
    objects, weight = model.draw(population, uniform, theta)
    n = len(uniform)
    labelled = {**objects, TRUE_TYPE: np.full(n, population, dtype=np.int8)}
    return Draws(labelled, weight / max(n, 1), np.full(n, block, dtype=np.int32))


def detected(model: Model, theta: Floats, power: int = 11) -> Draws:
    """A quadrature rule for all detected objects, before any classifier."""
    points = even_points(model.dimensions, power)
    return Draws.join([draw_population(model, t, points, theta) for t in range(len(model.populations))])


def detected_shares(model: Model, theta: Floats) -> Floats:
    """Each population's share of the detected objects."""
    quadrature = detected(model, theta)
    mass = np.bincount(quadrature.objects[TRUE_TYPE], quadrature.weight, len(model.populations))
    return np.asarray(mass / mass.sum())
