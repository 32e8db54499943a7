"""Standard candles at one distance, as in Kim (2020).

An object of population T has m ~ N(μ + M_T, σ_T) and independent Gaussian features x, and is detected
where m ≤ m_lim. With two populations, the fraction p0 of the first is fitted along with μ.
"""

import math
from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.models.model import TRUE_TYPE, Model, Parameter
from tauprobe.models.protocols import ColumnRoles
from tauprobe.section import Section

# The logarithm of a fraction is needed on both bounds of p0.
_SMALLEST_FRACTION = 1e-6
# Beyond this many standard deviations the normal's tail nears the smallest float.
_DEEPEST_TAIL = 25.0


class Feature(Section):
    mean: float
    sd: float = Field(gt=0)


class Population(Section):
    name: str | None = None
    fraction: float = Field(default=1.0, gt=0, le=1)
    M: float
    sigma: float = Field(gt=0)
    features: dict[str, Feature] = Field(default_factory=dict)
    efficiency: float | None = Field(default=None, ge=0, le=1)


class CandlesSection(Section):
    kind: Literal["candles"]
    mu: float = 0.0
    m_lim: float = Field(default=math.inf, allow_inf_nan=True)
    populations: list[Population] = Field(min_length=1, max_length=2)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        first, last = self.populations[0], self.populations[-1]
        if len(self.populations) == 2 and not math.isclose(first.fraction + last.fraction, 1, abs_tol=1e-6):
            raise ValueError(f"the two fractions, {first.fraction:g} and {last.fraction:g}, must add up to 1")
        if len(self.populations) == 2 and first.name is not None and first.name == last.name:
            raise ValueError(f"both populations are called {first.name!r}")
        if lacking := set(first.features) ^ set(last.features):
            raise ValueError(f"both populations need the same features; only one has {sorted(lacking)}")
        if reserved := {"m", TRUE_TYPE} & set(first.features):
            raise ValueError(f"a feature cannot be called {reserved.pop()!r}, which is a column already")
        if not any((self.mu + p.M - self.m_lim) / p.sigma < _DEEPEST_TAIL for p in self.populations):
            raise ValueError(
                f"nothing is detected: m_lim = {self.m_lim:g} is far brighter than "
                f"mu + M = {self.mu + first.M:g}; check the three values"
            )
        return self


class Candles(Model):
    required = ("m",)

    def __init__(self, section: CandlesSection) -> None:
        self._m_lim = section.m_lim
        self._populations = section.populations
        first = section.populations[0]
        self.parameters = (Parameter("mu", section.mu, scale=first.sigma),)
        if len(section.populations) == 2:
            lower, upper = _SMALLEST_FRACTION, 1 - _SMALLEST_FRACTION
            p0 = min(max(first.fraction, lower), upper)
            self.parameters += (Parameter("p0", p0, 0.35, lower, upper, primary=False),)
        self.populations = tuple(p.name or f"population {i}" for i, p in enumerate(section.populations))
        self.optional = tuple(first.features)
        names = "m", *self.optional
        self.column_roles = ColumnRoles(predicted=names, readable=names, kinds={"m": "magnitude"})
        self.dimensions = 1 + len(self.optional)
        self.efficiencies = tuple(p.efficiency for p in section.populations)
        self.resolution = min(p.sigma for p in section.populations) / 64

    def draw(self, population: int, uniform: Floats, theta: Floats) -> tuple[Columns, Floats]:
        kind = self._populations[population]
        mean = theta[0] + kind.M
        depth = (self._m_lim - mean) / kind.sigma
        if depth > -_DEEPEST_TAIL:
            deviate = ndtri(uniform[:, 0] * ndtr(depth))
        else:
            deviate = ndtri_exp(np.log(uniform[:, 0]) + log_ndtr(depth))
        objects = {"m": np.minimum(mean + kind.sigma * deviate, self._m_lim)}
        for axis, name in enumerate(self.optional, start=1):
            objects[name] = kind.features[name].mean + kind.features[name].sd * ndtri(uniform[:, axis])
        return objects, np.full(len(uniform), self._fraction(population, theta) * ndtr(depth))

    def log_density(self, population: int, objects: Columns, theta: Floats) -> Floats:
        kind = self._populations[population]
        total = _log_normal(objects["m"], theta[0] + kind.M, kind.sigma)
        for name, feature in kind.features.items():
            if name in objects:
                total += _log_normal(objects[name], feature.mean, feature.sd)
        return total + math.log(self._fraction(population, theta))

    def log_density_and_score(
        self, population: int, objects: Columns, theta: Floats
    ) -> tuple[Floats, Floats]:
        kind = self._populations[population]
        gradient = np.empty((len(theta), len(objects["m"])))
        gradient[0] = (objects["m"] - (theta[0] + kind.M)) / kind.sigma**2
        gradient[1:] = (-1 if population else 1) / self._fraction(population, theta)
        return self.log_density(population, objects, theta), gradient

    def detects(self, objects: Columns) -> Mask:
        return objects["m"] <= self._m_lim

    def starting_point(self, objects: Columns) -> Floats:
        theta = self.fiducial
        theta[0] = np.quantile(objects["m"], 0.25) - self._populations[0].M
        return theta

    def settings_for(self, values: Mapping[str, float]) -> str:
        """The keys of a study that give these fiducial values."""
        keys = {"mu": values.get("mu")}
        if "p0" in values:
            keys |= {"populations.0.fraction": values["p0"], "populations.1.fraction": 1 - values["p0"]}
        return ", ".join(f"model.{key} = {value:.7g}" for key, value in keys.items() if value is not None)

    def _fraction(self, population: int, theta: Floats) -> float:
        if len(self._populations) == 1:
            return self._populations[0].fraction
        return float(1 - theta[1] if population else theta[1])


def _log_normal(x: Floats, mean: float, sd: float) -> Floats:
    return (x - mean) ** 2 * (-0.5 / sd**2) - math.log(sd * math.sqrt(2 * math.pi))
