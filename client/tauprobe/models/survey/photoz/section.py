"""The [model.photoz] table. docs/photoz.md describes each key."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator

from tauprobe.arrays import Floats
from tauprobe.row_filter import Where
from tauprobe.section import Section

Curve = Literal["scatter", "dm_dz", "dx1_dz", "dc_dz"]
USUAL: dict[Curve, float] = {"scatter": 0.02, "dm_dz": 0.55, "dx1_dz": 0.9, "dc_dz": -0.7}
"""For a law that is neither given nor measured: the means over a simulated survey in griz, fitted with SALT3."""
USUAL_TAIL_FRACTION, USUAL_TAIL_WIDTH = 0.08, 4.0

_Scatter = Annotated[float, Field(gt=0, le=0.3)]


class Photoz(Section):
    """A key of the law that is None is measured where that is possible, and otherwise takes its usual value."""

    where: Where = Field(default_factory=dict)
    joint_fit: bool | None = None
    """Whether the redshift was fitted with the light curve, so that the errors of m, x1 and c include its own."""
    calibration: Any = None
    """A path, a list of them or, in the library, a table in memory."""

    z: list[float] | None = Field(default=None, min_length=1, max_length=1000)
    scatter: _Scatter | list[_Scatter] | None = None
    """The standard deviation of the core of the errors, over 1 + z."""
    dm_dz: float | list[float] | None = None
    dx1_dz: float | list[float] | None = None
    dc_dz: float | list[float] | None = None
    tail_fraction: float | None = Field(default=None, gt=0, lt=0.5)
    tail_width: float | None = Field(default=None, gt=1, le=30)
    stated: Literal["nothing", "errors", "covariances"] | None = None
    """What is taken from each row in place of the law."""

    bias: float = Field(default=0.0, ge=-0.2, le=0.2)
    bias_slope: float | None = Field(default=None, ge=-0.5, le=0.5)

    def at(self, name: Curve, z: Floats) -> Floats:
        """One curve of the law, which is flat beyond its ends."""
        given = getattr(self, name)
        if isinstance(given, list):
            return np.asarray(np.interp(z, self.z or [], given))
        return np.full(len(z), USUAL[name] if given is None else given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.z is not None and np.any(np.diff(self.z) <= 0):
            raise ValueError(f"z needs rising values; found {self.z}")
        for name in USUAL:
            if isinstance(given := getattr(self, name), list) and len(given) != len(self.z or ()):
                raise ValueError(f"{name} is a list, so it needs a list z of the same length")
        return self

    @field_serializer("calibration")
    def _named(self, file: Any) -> Any:
        if isinstance(file, list):
            return [self._named(one) for one in file]
        return file if isinstance(file, str | None) else "a table in memory"
