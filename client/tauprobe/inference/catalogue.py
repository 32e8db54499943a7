"""The selected objects that are fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, length, take
from tauprobe.inference.systematics import Systematics
from tauprobe.models.model import SCORE
from tauprobe.sampling.thinning import evenly

KNOWN_TYPE = "known_type"
"""The column that holds the population of an object whose type is certain, counted from 0; and −1 for any other."""
EVIDENCE = SCORE, KNOWN_TYPE
"""The columns that tell of an object's type, and that no model describes."""


@dataclass(frozen=True)
class Catalogue:
    """Real objects each have weight 1; a typical sample is a quadrature rule whose weights add up to N."""

    objects: Columns
    weight: Floats

    @classmethod
    def of(cls, objects: Columns) -> "Catalogue":
        return cls(objects, np.ones(length(objects)))

    def thinned(self, size: int) -> "Catalogue":
        """At most `size` of the objects, with the same total weight, for a rough sum."""
        if len(self.weight) <= size:
            return self
        rows, weight = evenly(self.weight, size)
        return Catalogue(take(self.objects, rows), weight)

    @property
    def size(self) -> int:
        return round(float(self.weight.sum()))

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that the model describes."""
        return tuple(name for name in self.objects if name not in EVIDENCE)

    @property
    def evidence(self) -> tuple[str, ...]:
        return tuple(name for name in EVIDENCE if name in self.objects)


@dataclass(frozen=True)
class Data:
    """A catalogue, and where it came from."""

    catalogue: Catalogue
    source: str
    funnel: dict[str, int]
    """How many rows were left after each step, so that none is dropped unseen."""
    notes: tuple[str, ...] = ()
    expected_fit: Floats | None = None
    """For a typical sample made with no queries, on the assumption that ε is constant: what its fit must give."""
    kept: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges by which rows were dropped, under the model's names."""
    identifiers: NDArray[np.str_] | None = None
    labels: Columns = field(default_factory=dict)
    """The file's IDSURVEY and FIELD as text, if it has them."""
    systematics: Systematics | None = None
    covariates: Columns = field(default_factory=dict)
    """Columns that are not fitted, but against which the residuals are tested."""
    from_simulation: bool = False
    """Whether every row of the file has a simulation's true values."""
