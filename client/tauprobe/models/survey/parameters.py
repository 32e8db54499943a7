"""Every number of a survey model under its name, and which of them are fitted."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tauprobe.errors import StudyError, nearest
from tauprobe.models.model import Parameter
from tauprobe.models.survey.section import SurveySection

Values = Mapping[str, float]
"""The values of all parameters, fitted or not."""


class ParameterTable:
    """Each part of the model adds its own parameters."""

    def __init__(self, fiducial: Values) -> None:
        self._fiducial = fiducial
        self._all: dict[str, Parameter] = {}
        self._fitted: set[str] = set()
        self._headings: dict[str, str] = {}
        self.heading = ""
        """The heading of the parameters that are added next."""

    @property
    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self._all.items()}

    def by_heading(self, names: Collection[str]) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in names:
            groups.setdefault(self._headings[name], []).append(name)
        return groups

    def chosen(self, values: Values, names: Collection[str]) -> tuple[Parameter, ...]:
        """These parameters, starting from these values, or the nearest that are allowed."""
        return tuple(
            replace(one, value=min(max(values[name], one.lower), one.upper))
            for name, one in self._all.items()
            if name in names
        )

    def add(
        self,
        name: str,
        value: float,
        scale: float,
        lower: float = -np.inf,
        upper: float = np.inf,
        fitted: bool = True,
        primary: bool = False,
        prior: tuple[float, float] | None = None,
    ) -> str:
        """A `prior` holds unless the study gives another."""
        if name in self._all:
            raise StudyError(
                f"two parameters of the model are called {name}; rename a subtype, contaminant or sample"
            )
        value = self._fiducial.get(name, value)
        if not lower <= value <= upper:
            raise StudyError(f"model: {name} = {value:g} is outside its range, [{lower:g}, {upper:g}]")
        self._all[name], self._headings[name] = (
            Parameter(name, value, scale, lower, upper, primary, prior),
            self.heading,
        )
        if fitted:
            self._fitted.add(name)
        return name

    def free(self, section: SurveySection) -> tuple[Parameter, ...]:
        """The parameters that are fitted, given the study's `fixed`, `free` and `priors`."""
        for key in "fiducial", "fixed", "free", "priors":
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
                f"{sample.name}_{key}" for key in ("limit", "width", "colour", "stretch")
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
        return tuple(
            replace(parameter, prior=priors.get(parameter.name, parameter.prior)) for parameter in free
        )
