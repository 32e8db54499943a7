"""What the samplers and the fit need to know about a population model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, length

TRUE_TYPE = "true_type"
"""The column that holds a drawn object's population, counted from 0."""


@dataclass(frozen=True)
class Parameter:
    """One fitted parameter.

    `value` is the fiducial. `scale` is a change that visibly moves the distribution of a single object,
    such as the scatter of m for a distance: it sets numerical steps, and how far one set of draws is
    trusted. Queries are spent on the `primary` parameters unless a target names others. `prior` is the
    mean and standard deviation of a Gaussian one.
    """

    name: str
    value: float
    scale: float
    lower: float = -math.inf
    upper: float = math.inf
    primary: bool = True
    prior: tuple[float, float] | None = None


class Source(Protocol):
    """A user's table. Columns are asked for by the model's names."""

    generated: bool
    """Whether it holds simulated objects as they were generated, and not a catalogue."""

    def __len__(self) -> int: ...
    def has(self, name: str) -> bool: ...
    def numbers(self, name: str, allow_missing: bool = False) -> Floats: ...
    def text(self, name: str) -> NDArray[np.str_]: ...
    def refuse(self, rows: Mask, cause: str) -> None:
        """Raise an error that names the first of these rows, if there are any."""

    def note(self, text: str) -> None:
        """Add a warning to the result."""


@dataclass(frozen=True)
class HubbleDiagram:
    """Each object's distance if it is an Ia, with no correction for selection, and the model's at its redshift."""

    z: Floats
    z_hel: Floats
    sample: NDArray[np.str_]
    mu: Floats
    mu_error: Floats
    fitted: Floats
    bins: Mapping[str, float]
    """The redshift of each parameter that is a distance."""


class Model(ABC):
    """Populations of objects, and a detection step that is known and so costs no queries.

    `theta` is always an array in the order of `parameters`, and a population is its index in `populations`.
    """

    parameters: tuple[Parameter, ...]
    populations: tuple[str, ...]
    dimensions: int
    """How many uniform numbers `draw` takes for one object."""
    required: tuple[str, ...]
    """The columns that a catalogue must hold. Given these and the population, no other depends on theta."""
    optional: tuple[str, ...] = ()
    """The columns that a catalogue may hold as well: the paper's x."""
    aliases: Mapping[str, str] = MappingProxyType({})
    """Other names that files and classifiers use, each with the model's own name for the column."""
    column_kinds: Mapping[str, Literal["magnitude", "error"]] = MappingProxyType({})
    """The columns in which a catalogue's −9 and −999 mean a missing value."""
    conditions: tuple[str, ...] = ()
    """Columns that are taken as given, and against which the efficiency is worth showing."""
    noisy: bool = False
    """Whether measured values differ from the generated ones that a table of simulations holds."""
    efficiencies: tuple[float | None, ...] = ()
    """Each population's chance of passing the classifiers, where the user declares it."""
    resolution: float | None = None
    """With one required column: a step in it so small that a cubic through four points gives any density
    between them. Sums over many objects then collapse onto a grid with that step."""

    @abstractmethod
    def draw(self, population: int, uniform: Floats, theta: Floats) -> tuple[Columns, Floats]:
        """Turn points of the unit cube, shape (n, dimensions), into detected objects and their weights.

        The mean of weight × f(object) must estimate the integral of f times `exp(log_density)`. For
        exact draws every weight is the chance that an object is of this population and is detected.
        """

    @abstractmethod
    def log_density(self, population: int, objects: Columns, theta: Floats) -> Floats:
        """ln p(population, object, detected | theta), marginal over the optional columns left out."""

    def log_density_and_score(
        self, population: int, objects: Columns, theta: Floats
    ) -> tuple[Floats, Floats]:
        """`log_density` and its gradient, of shape (parameters, n). Override it for speed."""
        score = np.empty((len(theta), length(objects)))
        for k, parameter in enumerate(self.parameters):
            above, below = theta.copy(), theta.copy()
            above[k] = min(theta[k] + 1e-4 * parameter.scale, parameter.upper)
            below[k] = max(theta[k] - 1e-4 * parameter.scale, parameter.lower)
            rise = self.log_density(population, objects, above) - self.log_density(population, objects, below)
            score[k] = rise / (above[k] - below[k])
        return self.log_density(population, objects, theta), score

    def detects(self, objects: Columns) -> Mask:
        """Which of a catalogue's objects the detection step can let through."""
        return np.ones(length(objects), dtype=bool)

    def exempt(self, objects: Columns) -> Mask:
        """Which objects are kept without being put to the classifiers."""
        return np.zeros(length(objects), dtype=bool)

    def read(self, source: Source) -> Columns:
        """The required columns of a table."""
        return {name: source.numbers(name) for name in self.required}

    def given(self, objects: Columns, weight: Floats) -> Self:
        """The model for one catalogue, if it takes something from it, such as the redshifts."""
        return self

    def covers(self, objects: Columns) -> Mask:
        """Which of a user's simulated objects belong to one of the groups."""
        return np.ones(length(objects), dtype=bool)

    def without_detection(self) -> Self:
        """The model whose density integrates to 1 over all objects, if `log_density` holds a detection curve."""
        return self

    def prepare(self, objects: Columns) -> Columns:
        """Work that theta does not change, done once. The densities are given what this returns."""
        return objects

    def hubble_diagram(self, objects: Columns, theta: Floats) -> HubbleDiagram | None:
        return None

    def guess(self, objects: Columns) -> Floats:
        """Rough parameters for a catalogue, to start from when the fiducial ones are far off."""
        return self.fiducial

    def groups(self, objects: Columns) -> Integers:
        """For each object, which normaliser S̄ it shares with others, counted from 0."""
        return np.zeros(length(objects), dtype=np.intp)

    @property
    def compared(self) -> tuple[str, ...]:
        """The columns whose distribution the model predicts, and does not take as given."""
        return *self.required, *self.optional

    @property
    def readable(self) -> tuple[str, ...]:
        """All that `read` may ask for."""
        return *self.required, *self.optional

    @property
    def prior(self) -> tuple[Floats, Floats]:
        """Means and inverse variances, which are 0 where there is no prior."""
        mean, sd = np.array([p.prior or (0.0, math.inf) for p in self.parameters]).T
        return mean, sd**-2.0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def fiducial(self) -> Floats:
        return np.array([parameter.value for parameter in self.parameters])

    @property
    def scales(self) -> Floats:
        return np.array([parameter.scale for parameter in self.parameters])

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.array([p.lower for p in self.parameters]), np.array([p.upper for p in self.parameters])

    @property
    def declared(self) -> Floats | None:
        """The declared efficiencies, if every population has one."""
        if not self.efficiencies or None in self.efficiencies:
            return None
        return np.array(self.efficiencies, dtype=float)
