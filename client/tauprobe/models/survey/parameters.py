"""Every number of a survey model under its name, and which of them are fitted."""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.errors import StudyError, nearest
from tauprobe.models.model import Parameter
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.section import Component, Subtype, SurveySection

_FITTED_DISTANCES = {"LCDM": ("Om",), "wCDM": ("Om", "w0"), "w0waCDM": ("Om", "w0", "wa"), "bins": ()}


@dataclass(frozen=True)
class Gaussian:
    """One component of a population, as the name of the parameter in each role.

    m = M + μ + offset − alpha x1 + beta c + N(0, sigma), with x1 and c independent normals.
    """

    weight: str
    offset: str
    sigma: str
    alpha: str
    beta: str
    x1_mean: str
    x1_sd: str
    c_mean: str
    c_sd: str


class ParameterTable:
    def __init__(self, section: SurveySection) -> None:
        self._all: dict[str, Parameter] = {}
        self._fitted: set[str] = set()
        self._distances(section)
        self._add("M", section.M, 0.15, fitted=section.bins is None)
        self._add("alpha", section.alpha, 0.15)
        self._add("beta", section.beta, 1.5)
        self._add("sigma_int", section.sigma_int, 0.06, lower=1e-3)
        for name, scale in ("mass_step", 0.25), ("x1_drift", 2.0), ("c_drift", 0.2):
            self._add(name, getattr(section, name) or 0.0, scale, fitted=getattr(section, name) is not None)
        self.components = [self._subtypes(section.subtypes)]
        for contaminant in section.contaminants:
            self._add(f"{contaminant.name}_fraction", contaminant.fraction, 0.35, 1e-6, 1 - 1e-6)
            self.components.append(self._contaminants(contaminant.name, contaminant.components))
        for sample in section.samples:
            if (curve := sample.detection).limit is not None:
                self._add(f"{sample.name}_limit", curve.limit, 0.5, fitted=curve.fit)
                self._add(
                    f"{sample.name}_width", curve.width, 0.2, 0.02 if curve.width else 0, fitted=curve.fit
                )
                self._add(f"{sample.name}_colour", curve.colour, 2.0, fitted=curve.fit)
        self.free = self._choose(section)

    def values(self, theta: Floats) -> dict[str, float]:
        fitted = zip((parameter.name for parameter in self.free), theta.tolist(), strict=True)
        return {name: parameter.value for name, parameter in self._all.items()} | dict(fitted)

    def _distances(self, section: SurveySection) -> None:
        for name, scale, lower, upper in (
            ("Om", 0.3, 1e-3, 1.0),
            ("w0", 0.7, -5.0, 1.0),
            ("wa", 2.5, -15.0, 5.0),
        ):
            fitted = name in _FITTED_DISTANCES[section.cosmology]
            self._add(name, getattr(section, name), scale, lower, upper, fitted, primary=True)
        edges = np.array(section.bins or [], dtype=float)
        self.bin_centres = (edges[1:] + edges[:-1]) / 2
        distances = Distances(section.H0, section.Om, section.w0, section.wa).at(self.bin_centres)
        self.bin_names = tuple(f"mu_{k + 1}" for k in range(len(distances)))
        for name, distance in zip(self.bin_names, distances.tolist(), strict=True):
            self._add(name, distance, 0.15, primary=True)

    def _subtypes(self, subtypes: list[Subtype]) -> list[Gaussian]:
        components = []
        for k, subtype in enumerate(subtypes):
            prefix = "" if len(subtypes) == 1 else f"{subtype.name or f'Ia{k + 1}'}_"
            # Weights and offsets are relative to the first subtype's.
            weight = self._add(f"{prefix}weight", subtype.weight, subtype.weight, lower=1e-6, fitted=k > 0)
            offset = self._add(
                f"{prefix}offset", subtype.offset or 0.0, 0.15, fitted=k > 0 and subtype.offset is not None
            )
            components.append(
                Gaussian(weight, offset, "sigma_int", "alpha", "beta", *self._shape(prefix, subtype, True))
            )
        return components

    def _contaminants(self, name: str, parts: list[Component]) -> list[Gaussian]:
        components = []
        for k, part in enumerate(parts):
            prefix = f"{name}_" if len(parts) == 1 else f"{name}{k + 1}_"
            roles = (
                self._add(f"{prefix}weight", part.weight, part.weight, lower=1e-6, fitted=False),
                self._add(f"{prefix}offset", part.offset, part.sigma, fitted=False),
                self._add(f"{prefix}sigma", part.sigma, part.sigma / 3, lower=part.sigma / 100, fitted=False),
                self._add(f"{prefix}alpha", part.alpha, 0.3, fitted=False),
                self._add(f"{prefix}beta", part.beta, 3.0, fitted=False),
            )
            components.append(Gaussian(*roles, *self._shape(prefix, part, False)))
        return components

    def _shape(self, prefix: str, part: Subtype | Component, fitted: bool) -> list[str]:
        names = []
        for column, normal, usual in ("x1", part.x1, 1.0), ("c", part.c, 0.08):
            spread = max(normal.sd, usual)
            names.append(self._add(f"{prefix}{column}_mean", normal.mean, spread, fitted=fitted))
            names.append(
                self._add(
                    f"{prefix}{column}_sd", normal.sd, spread / 3, min(usual / 100, normal.sd), fitted=fitted
                )
            )
        return names

    def _add(
        self,
        name: str,
        value: float,
        scale: float,
        lower: float = -np.inf,
        upper: float = np.inf,
        fitted: bool = True,
        primary: bool = False,
    ) -> str:
        if name in self._all:
            raise StudyError(
                f"two parameters of the model are called {name}; rename a subtype, contaminant or sample"
            )
        if not lower <= value <= upper:
            raise StudyError(f"model: {name} = {value:g} is outside its range, [{lower:g}, {upper:g}]")
        self._all[name] = Parameter(name, value, scale, lower, upper, primary)
        if fitted:
            self._fitted.add(name)
        return name

    def _choose(self, section: SurveySection) -> tuple[Parameter, ...]:
        for key in "fixed", "free", "priors":
            for name in getattr(section, key):
                if name not in self._all:
                    raise StudyError(
                        f"model.{key}: there is no parameter '{name}'; {nearest(name, list(self._all))}"
                    )
        if both := set(section.fixed) & {*section.free, *section.priors}:
            raise StudyError(f"model: {both.pop()} cannot be fixed, and also be free or have a prior")
        chosen = {*self._fitted, *section.free, *section.priors} - set(section.fixed)
        if section.bins is not None and (clash := chosen & {"Om", "w0", "wa"}):
            raise StudyError(
                f'model: {clash.pop()} cannot be fitted with cosmology = "bins", where it only shapes each bin'
            )
        for sample in section.samples:
            if not sample.detection.width and chosen & {
                f"{sample.name}_{key}" for key in ("limit", "width", "colour")
            }:
                raise StudyError(
                    f"model: the hard limit of '{sample.name}' cannot be fitted; give its detection a width"
                )
        if not chosen:
            raise StudyError("model.fixed leaves no parameter to fit")
        free = [parameter for name, parameter in self._all.items() if name in chosen]
        if not any(parameter.primary for parameter in free):
            free[0] = replace(free[0], primary=True)
        priors = {name: (prior.mean, prior.sd) for name, prior in section.priors.items()}
        return tuple(replace(parameter, prior=priors.get(parameter.name)) for parameter in free)
