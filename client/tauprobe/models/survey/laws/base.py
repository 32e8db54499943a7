"""What a survey needs to know about one population.

A law is a mixture of trivariate normals in the true (m, x1, c), which stays one under Gaussian noise. Its
constructor adds its parameters to the `ParameterTable`. Its methods take objects with their `covariates`, the
`values` of all parameters by name, and `magnitude`, which is M + μ(z) for each object.
"""

from abc import ABC, abstractmethod
from collections.abc import Set
from typing import NamedTuple

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.parameters import Values

Gradient = dict[str, Floats]
"""Derivatives of each object's log density, by the parameter's name. That by `M` is the one by `magnitude`."""
BY_DISPLACEMENT, BY_Z_VARIANCE = "by displacement", "by variance of z"
"""Two more names that may be wanted, for objects that have a vector g as `g_m`, `g_x1` and `g_c`. They are the
derivatives by t and by v, where t g is added to the mean and v ggᵀ to the covariance."""
ENTRIES = ("mm", "mx", "mc", "xx", "xc", "cc")


def with_redshift_noise(objects: Columns) -> Columns:
    """With any covariance that is due to the redshift's error added to that of the light-curve fit."""
    if "redshift_mm" not in objects:
        return objects
    return {**objects, **{name: objects[name] + objects[f"redshift_{name}"] for name in ENTRIES}}


class TrivariateNormal(NamedTuple):
    mean: Floats
    """Shape (3, n)."""
    root: Floats
    """An upper triangular L, of shape (3, 3, n), such that LLᵀ is the covariance."""


class PopulationLaw(ABC):
    @abstractmethod
    def weights(self, values: Values) -> list[float]:
        """The weights of the components, which add up to 1."""

    def error_scales(self, values: Values) -> list[float]:
        """For each component, the true size of the noise over the size that the objects' errors state."""
        return [1.0] * len(self.weights(values))

    @abstractmethod
    def component(self, index: int, values: Values, objects: Columns, magnitude: Floats) -> TrivariateNormal:
        """One component's true values, to draw from."""

    @abstractmethod
    def log_density(
        self, values: Values, objects: Columns, magnitude: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        """ln p(measured m, x1, c), and its derivatives by `M` and the `wanted` parameters, if any are.

        The objects hold their covariance as `mm`, `mx`, `mc`, `xx`, `xc` and `cc`, to which the law applies
        `with_redshift_noise`.
        """


class StandardizableLaw(PopulationLaw):
    """The law of the Ia."""

    @abstractmethod
    def standardize(self, values: Values, objects: Columns) -> tuple[Floats, Floats]:
        """Each object's estimate of M + μ, with no correction for selection, and its variance."""
