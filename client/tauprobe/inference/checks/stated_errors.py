"""The catalogue's errors against those of simulated fits, at the same redshift and magnitude.

A simulation that is too deep has smaller errors than the data, and selects fainter objects.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.normaliser import reweight
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample

_COLUMNS = "m_err", "x1_err", "c_err"
_FEWEST = 20


@dataclass(frozen=True)
class ErrorTest:
    sample: str
    column: str
    ratio: float
    """Of the data's errors to the simulation's, as a geometric mean."""
    error: float
    """Of ln `ratio`."""
    slope: float
    """Of the logarithm of the simulation's errors against magnitude."""


def check_errors(problem: Problem, sample: Sample, fit: Fit) -> Iterator[ErrorTest]:
    model, data, counts = problem.model, problem.catalogue.objects, problem.counts
    hubble = protocols.hubble_diagram(model, data, fit.theta)
    # Where only some rows of a table were queried, the negative weights are the surrogate's correction.
    draws = sample.selected if sample.subsample else sample.selected.take(sample.selected.weight > 0)
    group, own_group = protocols.groups(model, draws.objects), protocols.groups(model, data)
    share = reweight(model, draws, sample.centre, fit.theta)
    share = share / np.bincount(group, share, len(counts))[group]

    def centred(of_draws: Floats, of_data: Floats) -> tuple[Floats, Floats]:
        mean = np.bincount(group, share * of_draws, len(counts))
        return of_draws - mean[group], of_data - mean[own_group]

    m, own_m = centred(draws.objects["m"], data["m"])
    for index in np.unique(data["sample"]) if hubble is not None else ():
        rows = np.flatnonzero(data["sample"] == index)
        if min(len(rows), np.sum(draws.objects["sample"] == index)) < _FEWEST:
            continue
        weight = share * _sizes(own_group[rows], len(counts))[group] / len(rows)
        for column in _COLUMNS:
            y, own_y = centred(np.log(draws.objects[column]), np.log(data[column]))
            slope = float(weight @ (m * y) / (weight @ m**2))
            simulated, measured = y - slope * m, (own_y - slope * own_m)[rows]
            variance = measured.var() / len(rows) + np.sum((weight * simulated) ** 2)
            assert hubble is not None
            name = str(hubble.sample[rows[0]])
            yield ErrorTest(name, column, float(np.exp(measured.mean())), float(np.sqrt(variance)), slope)


def _sizes(group: Integers, groups: int) -> Floats:
    return np.bincount(group, minlength=groups).astype(float)
