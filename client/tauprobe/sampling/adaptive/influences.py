"""What the adaptive sampler needs to know about the fit. `inference/planning/influence.py` provides it."""

from collections.abc import Callable
from typing import Protocol

from tauprobe.arrays import Columns, Floats
from tauprobe.sampling.sample import Draws


class Influences(Protocol):
    """The influence function of the fitted parameters."""

    def __call__(self, objects: Columns) -> Floats:
        """One number for each object: how much its answer matters."""

    def by_parameter(self, objects: Columns) -> Floats:
        """How each object moves each parameter, in statistical errors, with shape (parameters, n)."""

    def both(self, objects: Columns) -> tuple[Floats, Floats]:
        """Those two, in the time of one."""


Guide = Callable[[Draws, float, bool], Influences]
"""Selected draws, the weight that counts as one object, and whether they suffice for a fit ↦ the influences."""
