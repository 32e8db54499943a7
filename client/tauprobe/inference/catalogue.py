"""The selected objects that are fitted."""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, length


@dataclass(frozen=True)
class Catalogue:
    """Real objects each have weight 1; a typical sample is a quadrature rule whose weights add up to N."""

    objects: Columns
    weight: Floats

    @classmethod
    def of(cls, objects: Columns) -> "Catalogue":
        return cls(objects, np.ones(length(objects)))

    @property
    def size(self) -> int:
        return round(float(self.weight.sum()))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.objects)


@dataclass(frozen=True)
class Data:
    """A catalogue, and where it came from."""

    catalogue: Catalogue
    source: str
    funnel: dict[str, int]
    """How many rows were left after each step, so that none is dropped unseen."""
    notes: tuple[str, ...] = ()
    presumed: Floats | None = None
    """For a typical sample made with no queries, on the guess that ε is constant: what its fit must give."""
