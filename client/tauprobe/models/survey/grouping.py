"""Which objects share a normaliser S̄.

Pooling objects whose S̄ responds differently to the parameters would add false information. So a group never
spans two samples, two bins of distance, both kinds of redshift or, where there is a mass step, both kinds of host.
Within such a stratum it is a narrow range of distance, and the bias that is left is second order in its width.
"""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.photoz.columns import is_photometric

_FEWEST = 8
_PHOTOMETRIC = 256
"""Added to the kind of a photometric object. It is above the number of samples times that of the kinds of host."""


@dataclass(frozen=True)
class Grouping:
    bins: Floats
    """The edges between the bins of distance."""
    edges: dict[int, Floats]
    """For each stratum that has objects, the redshifts that bound its groups."""
    merged: Integers | None = None
    """The wider group that each of those belongs to, where a table of simulations is too sparse for them."""

    @classmethod
    def of(
        cls, objects: Columns, weight: Floats, bins: Floats, distances: Distances, width: float
    ) -> "Grouping":
        strata, order = cls(bins, {})._strata(objects), np.argsort(objects["z"], kind="stable")
        members = {int(stratum): order[strata[order] == stratum] for stratum in np.unique(strata)}
        return cls(
            bins,
            {
                key: _edges(objects["z"][rows], weight[rows], distances, width)
                for key, rows in members.items()
            },
        )

    def groups(self, objects: Columns) -> Integers:
        strata, group, first = self._strata(objects), np.zeros(len(objects["z"]), dtype=np.intp), 0
        for stratum, edges in self.edges.items():
            rows = np.flatnonzero(strata == stratum)
            group[rows] = first + np.searchsorted(edges[1:-1], objects["z"][rows], side="right")
            first += len(edges) - 1
        return group if self.merged is None else self.merged[group]

    def covers(self, objects: Columns) -> Mask:
        strata, covered = self._strata(objects), np.zeros(len(objects["z"]), dtype=bool)
        for stratum, edges in self.edges.items():
            covered |= (strata == stratum) & (objects["z"] >= edges[0]) & (objects["z"] <= edges[-1])
        return covered

    def _strata(self, objects: Columns) -> Integers:
        """With no mass step every `host` is one half, so all are of one kind."""
        kind = 2 * objects["sample"].astype(np.intp) + (objects["host"] > 0.5)
        kind += _PHOTOMETRIC * is_photometric(objects)
        return np.asarray(
            kind * (len(self.bins) + 1) + np.searchsorted(self.bins, objects["z"], side="right")
        )


def _edges(z: Floats, weight: Floats, distances: Distances, width: float) -> Floats:
    distance, before = distances.at(z), np.cumsum(weight) - weight
    edges, start = [z[0]], 0
    while True:
        enough = np.searchsorted(before, before[start] + _FEWEST - 1e-6)
        start = int(
            max(
                np.searchsorted(distance, distance[start] + width), np.searchsorted(z, z[enough - 1], "right")
            )
        )
        if start == len(z) or weight[start:].sum() < _FEWEST:
            return np.array([*edges, z[-1]])
        edges.append((z[start - 1] + z[start]) / 2)
