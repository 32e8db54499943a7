"""The interface that every population model has. `protocols.py` holds what a model may add."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, length

TRUE_TYPE = "true_type"
"""The column that holds a drawn object's population, counted from 0."""
SCORE = "classifier_score"
"""The column that holds a score that is used as evidence of the type. It is NaN for an object that has none."""


@dataclass(frozen=True)
class Parameter:
    """One fitted parameter.

    Parameters
    ----------
    name : str
    value : float
        The fiducial value, at which the draws are made and the fit starts.
    scale : float
        A change that visibly moves the distribution of a single object, such as the scatter of m for a distance.
        It sets numerical steps, and how far one set of draws is trusted.
    lower, upper : float
        The bounds of the fit.
    primary : bool
        Queries are spent on the primary parameters, unless a target names others.
    prior : tuple of float, optional
        The mean and standard deviation of a Gaussian prior.

    Examples
    --------
    >>> tauprobe.Parameter("sigma", value=0.1, scale=0.05, lower=0.01, primary=False)
    """

    __module__ = "tauprobe"  # so that a pickle of a user's model names only what is public

    name: str
    value: float
    scale: float
    lower: float = -math.inf
    upper: float = math.inf
    primary: bool = True
    prior: tuple[float, float] | None = None


class Model(ABC):
    """Populations of objects, and a detection step that is known and so costs no queries.

    `theta` is always an array in the order of `parameters`, and a population is its index in `populations`.

    Examples
    --------
    Standard candles at one distance, all of which are detected. examples/own_model has a fuller model.

    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> class Candles(tauprobe.Model):
    ...     parameters = (tauprobe.Parameter("mu", value=0.0, scale=0.1),)
    ...     populations, dimensions, required = ("Ia",), 1, ("m",)
    ...
    ...     def draw(self, population, uniform, theta):
    ...         return {"m": norm.ppf(uniform[:, 0], theta[0], 0.1)}, np.ones(len(uniform))
    ...
    ...     def log_density(self, population, objects, theta):
    ...         return norm.logpdf(objects["m"], theta[0], 0.1)
    >>> tauprobe.run({"model": Candles(), "data": {"simulate": 500}}).parameters.mu.value
    """

    parameters: tuple[Parameter, ...]
    populations: tuple[str, ...]
    dimensions: int
    """How many uniform numbers `draw` takes for one object."""
    required: tuple[str, ...]
    """The columns that a catalogue must hold. Given these and the population, no other depends on theta."""
    optional: tuple[str, ...] = ()
    """The columns that a catalogue may hold as well: the paper's x."""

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
        """`log_density` and its gradient by theta (Fisher's score), of shape (parameters, n).

        This takes finite differences; override it for speed.
        """
        gradient = np.empty((len(theta), length(objects)))
        for k, parameter in enumerate(self.parameters):
            above, below = theta.copy(), theta.copy()
            above[k] = min(theta[k] + 1e-4 * parameter.scale, parameter.upper)
            below[k] = max(theta[k] - 1e-4 * parameter.scale, parameter.lower)
            rise = self.log_density(population, objects, above) - self.log_density(population, objects, below)
            gradient[k] = rise / (above[k] - below[k])
        return self.log_density(population, objects, theta), gradient

    def detects(self, objects: Columns) -> Mask:
        """Which of a catalogue's objects the detection step can let through."""
        return np.ones(length(objects), dtype=bool)

    def without_detection(self) -> Self:
        """The model whose density integrates to 1 over all objects, if `log_density` holds a detection curve."""
        return self

    # The rest only gather `parameters` into arrays.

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
