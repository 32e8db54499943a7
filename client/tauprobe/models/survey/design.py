"""What the likelihood takes as given for each object: its sample, redshift, host and the shape of its errors.

Draws borrow these from the catalogue's own rows, so no model of the supernova rate enters the fit. Rows of one
sample at nearly the same distance form a group, which shares a normaliser S̄. The bias from the spread within a
group is second order in its width, and the default width keeps that well below the statistical error.
"""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.noise import ErrorLaw, covariance, typical_covariance
from tauprobe.models.survey.section import Errors, SampleSection, SurveySection

_FEWEST_IN_A_GROUP = 8
_GENERATED_REDSHIFTS = 4096
_RATE_INDEX = 1.5
"""Simulated supernovae have a volumetric rate that rises as (1 + z) to this power."""


@dataclass(frozen=True)
class Design:
    rows: Columns
    """sample, z, z_hel and host."""
    count: Floats
    """Detected objects that each row stands for or, if `generated`, objects before detection."""
    shape: Floats
    """The Cholesky factor of each row's covariance over m_err², with shape (3, 3, n)."""
    laws: tuple[ErrorLaw, ...]
    edges: tuple[Floats, ...]
    """The redshifts that bound each sample's groups; empty for a sample with no objects."""
    generated: bool

    def groups(self, objects: Columns) -> Integers:
        return _groups(self.edges, objects)

    def covers(self, objects: Columns) -> Mask:
        low, high = np.array([(e[0], e[-1]) if len(e) else (np.inf, 0) for e in self.edges]).T[
            :, objects["sample"]
        ]
        return np.asarray((objects["z"] >= low) & (objects["z"] <= high))

    def error_law(self, objects: Columns) -> tuple[Floats, Floats, Floats]:
        """Intercept, slope and scatter for each object."""
        intercept = np.empty(len(objects["z"]))
        for index, law in enumerate(self.laws):
            rows = objects["sample"] == index
            intercept[rows] = law.intercept(objects["z"][rows])
        slope, scatter = np.array([(law.slope, law.scatter) for law in self.laws]).T[:, objects["sample"]]
        return intercept, slope, scatter


def from_catalogue(section: SurveySection, distances: Distances, objects: Columns, weight: Floats) -> Design:
    order = np.lexsort((objects["z"], objects["sample"]))
    objects, weight = take(objects, order), weight[order]
    width = section.group_width or 0.1 * (2000 / weight.sum()) ** 0.25
    laws, edges = [], []
    for index, sample in enumerate(section.samples):
        rows = objects["sample"] == index
        learn = sample.errors is None and rows.any()
        laws.append(
            ErrorLaw.learned(take(objects, rows), weight[rows])
            if learn
            else ErrorLaw.given(sample.errors or Errors())
        )
        edges.append(_edges(objects["z"][rows], weight[rows], distances, width))
    # Like rows stand together, so that evenly spread points share them out evenly.
    group = _groups(tuple(edges), objects)
    order = np.lexsort((objects["z"], objects["host"] > 0.5, group))
    objects, weight = take(objects, order), weight[order]
    shape = np.linalg.cholesky((covariance(objects) / objects["m_err"] ** 2).T).transpose(1, 2, 0)
    given = {name: objects[name] for name in ("sample", "z", "z_hel", "host")}
    return Design(given, weight, shape, tuple(laws), tuple(edges), generated=False)


def from_rates(section: SurveySection, distances: Distances) -> Design:
    """For simulating a catalogue. Half of all hosts are massive."""
    parts: list[Columns] = []
    counts, shapes = [], []
    for index, sample in enumerate(section.samples):
        low, high = sample.redshifts
        z = np.repeat(low + (high - low) * (np.arange(_GENERATED_REDSHIFTS) + 0.5) / _GENERATED_REDSHIFTS, 2)
        host = np.tile([0.0, 1.0], _GENERATED_REDSHIFTS)
        found = np.where(host > 0, *host_efficiencies(sample, z)[::-1])
        counts.append(distances.volume(z) * (1 + z) ** (_RATE_INDEX - 1) * found)
        parts.append({"sample": np.full(len(z), index, dtype=np.int8), "z": z, "z_hel": z, "host": host})
        errors = sample.errors or Errors()
        shapes.append(
            np.repeat(np.linalg.cholesky(typical_covariance(errors))[..., None] / errors.m, len(z), axis=2)
        )
    laws = tuple(ErrorLaw.given(sample.errors or Errors()) for sample in section.samples)
    edges = tuple(np.array(sample.redshifts) for sample in section.samples)
    return Design(
        join(parts), np.concatenate(counts), np.concatenate(shapes, axis=2), laws, edges, generated=True
    )


def host_efficiencies(sample: SampleSection, z: Floats) -> tuple[Floats, Floats]:
    """For hosts of low and of high mass."""
    if (table := sample.host_efficiency) is None:
        return np.ones_like(z), np.ones_like(z)
    return np.interp(z, table.z, table.low_mass), np.interp(z, table.z, table.high_mass)


def _groups(edges: tuple[Floats, ...], objects: Columns) -> Integers:
    group, first = np.zeros(len(objects["z"]), dtype=np.intp), 0
    for index, own in enumerate(edges):
        rows = objects["sample"] == index
        group[rows] = first + np.searchsorted(own[1:-1], objects["z"][rows], side="right")
        first += max(len(own) - 1, 0)
    return group


def _edges(z: Floats, weight: Floats, distances: Distances, width: float) -> Floats:
    if not len(z):
        return z
    distance, before = distances.at(z), np.cumsum(weight) - weight
    edges, start = [z[0]], 0
    while True:
        enough = np.searchsorted(before, before[start] + _FEWEST_IN_A_GROUP - 1e-6)
        start = int(
            max(
                np.searchsorted(distance, distance[start] + width), np.searchsorted(z, z[enough - 1], "right")
            )
        )
        if start == len(z) or weight[start:].sum() < _FEWEST_IN_A_GROUP:
            return np.array([*edges, z[-1]])
        edges.append((z[start - 1] + z[start]) / 2)
