"""The [model] table of a survey."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tauprobe.errors import nearest
from tauprobe.models.survey.photoz.section import Photoz
from tauprobe.row_filter import Keep, Where
from tauprobe.section import Range, Section


def _rising(values: list[float]) -> list[float]:
    if len(values) < 2 or any(a >= b for a, b in pairwise(values)):
        raise ValueError(f"needs two or more rising values; found {values}")
    return values


Name = Annotated[str, Field(pattern=r"^[A-Za-z][\w-]*$")]
Rising = Annotated[list[float], AfterValidator(_rising)]
Chance = Annotated[float, Field(ge=0, le=1)]


class Normal(Section):
    mean: float
    sd: float = Field(gt=0)


class Subtype(Section):
    """One Gaussian of the Ia's stretch and colour. Two or more make the populations skewed."""

    name: Name | None = None
    weight: float = Field(default=1.0, gt=0)
    offset: float | None = None
    x1: Normal = Normal(mean=0.0, sd=1.0)
    c: Normal = Normal(mean=0.0, sd=0.08)


class Dependence(Section):
    """A property of the Ia that differs by the host's mass, drifts with redshift, or is shifted in some samples."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    drift: float | None = None
    shifts: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.low is None) != (self.high is None) or (self.value is None) == (self.low is None):
            raise ValueError("give either a value, or both low and high for the two kinds of host")
        return self


def _as_dependence(given: Any) -> Any:
    return given if isinstance(given, dict | Dependence) else {"value": given}


Property = Annotated[Dependence, BeforeValidator(_as_dependence), Field(validate_default=True)]


class Stretch(Section):
    mean: Property = Dependence(value=0.0)
    sd: Property = Dependence(value=1.0)
    skew: Property = Dependence(value=0.0)


class Colour(Section):
    """With dust, the intrinsic colour."""

    mean: Property
    sd: Property

    @classmethod
    def usual(cls, dusty: bool) -> Self:
        return cls.model_validate({"mean": -0.07, "sd": 0.05} if dusty else {"mean": 0.0, "sd": 0.08})


class Dust(Section):
    reddening: Property = Dependence(value=0.1)
    """The mean of E(B−V)."""
    R_V: Property = Dependence(value=2.5)
    R_V_sd: Property = Dependence(value=1.0)


class Outliers(Section):
    """Ia whose magnitudes are displaced by `offset` and scatter by `sigma`. The fraction and the offset are fitted."""

    fraction: float = Field(default=0.01, gt=0, lt=0.5)
    offset: float = 0.0
    sigma: float = Field(default=0.35, gt=0)


class Component(Section):
    """One Gaussian of a contaminant population, `offset` magnitudes fainter than the Ia."""

    weight: float = Field(default=1.0, gt=0)
    offset: float
    sigma: float = Field(gt=0)
    alpha: float = 0.0
    beta: float = 0.0
    x1: Normal
    c: Normal


class Contaminant(Section):
    name: Name
    fraction: float = Field(gt=0, lt=1)
    fraction_drift: float | None = None
    components: list[Component] = Field(min_length=1)


class Detection(Section):
    """Φ((limit − m − colour × c − stretch × x1) / width), a hard limit if it has no width; or a table against m."""

    limit: float | None = None
    width: float = Field(default=0.0, ge=0)
    colour: float = 0.0
    stretch: float | None = None
    fit: bool = False
    m: Rising | None = None
    efficiency: list[Chance] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.m or ()) != len(self.efficiency or ()):
            raise ValueError("m and efficiency must be lists of one length")
        if self.efficiency is not None and (self.limit is not None or not any(self.efficiency)):
            raise ValueError("give either a limit, or a table of m and efficiency that is not all zero")
        if self.limit is None and (self.width or self.colour or self.stretch or self.fit):
            raise ValueError("width, colour, stretch and fit go with a limit")
        if self.fit and not self.width:
            raise ValueError("only a smooth curve can be fitted; give it a width to start from, such as 0.3")
        return self


class Errors(Section):
    """The errors of an object of magnitude `at`; their logarithms rise by `slope` a magnitude."""

    at: float = 23.0
    m: float = Field(default=0.05, gt=0)
    x1: float = Field(default=0.55, gt=0)
    c: float = Field(default=0.048, gt=0)
    correlation_m_c: float = Field(default=0.7, gt=-1, lt=1)
    slope: float = Field(default=0.4, ge=0, le=2)
    scatter: float = Field(default=0.25, ge=0.05)


class HostEfficiency(Section):
    """The chance that a host's redshift is measured."""

    z: Rising
    low_mass: list[Chance]
    high_mass: list[Chance]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not len(self.z) == len(self.low_mass) == len(self.high_mass):
            raise ValueError("z, low_mass and high_mass must be lists of one length")
        return self


class SampleSection(Section):
    name: Name = "survey"
    where: Where = Field(default_factory=dict)
    keep: Keep = Field(default_factory=dict)
    classified: bool = True
    contaminated: bool = True
    detection: Detection = Detection()
    cuts: dict[Literal["x1", "c", "m_err", "x1_err", "c_err"], Range] = Field(default_factory=dict)
    host_efficiency: HostEfficiency | None = None
    spectroscopic: Chance | HostEfficiency = 1.0
    """For simulated data: the chance that a redshift is spectroscopic, and not photometric."""
    errors: Errors | None = None
    redshifts: Range = (0.05, 1.0)
    share: float = Field(default=1.0, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.redshifts[0] > 0 and math.isfinite(self.redshifts[1])):
            raise ValueError(f"redshifts must be positive and finite; found {list(self.redshifts)}")
        return self


class SurveySection(Section):
    kind: Literal["survey"]
    cosmology: Literal["LCDM", "wCDM", "w0waCDM", "bins"] = "LCDM"
    bins: Rising | None = None
    H0: float = Field(default=70.0, gt=0)
    Om: float = Field(default=0.3, gt=0, le=1)
    w0: float = -1.0
    wa: float = 0.0

    M: float = -19.36
    alpha: float = 0.15
    beta: float = 3.1
    sigma_int: float = Field(default=0.1, gt=0)
    mass_step: float | None = None
    x1_drift: float | None = None
    c_drift: float | None = None
    error_scale: float | None = Field(default=None, gt=0)
    errors_at: Literal["true", "fitted"] = "true"
    lensing: float = Field(default=0.055, ge=0)
    peculiar_velocity: float = Field(default=250.0, ge=0)
    subtypes: list[Subtype] = Field(default_factory=lambda: [Subtype()], min_length=1)
    x1: Stretch | None = None
    c: Colour | None = None
    dust: Dust | None = None
    outliers: Outliers | None = None
    photoz: Photoz | None = None
    contaminants: list[Contaminant] = Field(default_factory=list)
    samples: list[SampleSection] = Field(
        default_factory=lambda: [SampleSection()], min_length=1, max_length=100
    )

    fiducial: dict[str, float] = Field(default_factory=dict)
    """Values of parameters by name, which replace those of the other keys."""
    fixed: list[str] = Field(default_factory=list)
    free: list[str] = Field(default_factory=list)
    priors: dict[str, Normal] = Field(default_factory=dict)
    group_width: float | None = Field(default=None, gt=0)

    @property
    def dependences(self) -> dict[str, Dependence]:
        """Those of the tables x1, c and dust, by their keys."""
        tables = {"x1": self.x1, "c": self.c, "dust": self.dust}
        return {f"{name}.{key}": one for name, table in tables.items() for key, one in table or ()}

    @model_validator(mode="before")
    @classmethod
    def _usual_with_dust(cls, table: Any) -> Any:
        """Dust takes over part of the colour law and most of the scatter."""
        dusty = isinstance(table, dict) and table.get("dust") is not None
        return {"M": -19.42, "beta": 2.1, "sigma_int": 0.06, **table} if dusty else table

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if self.dependences and self.subtypes != [Subtype()]:
            raise ValueError("give either subtypes, or the tables x1, c and dust")
        if self.error_scale is not None and not self.dependences:
            raise ValueError("error_scale goes with the tables x1, c or dust")
        names = [sample.name for sample in self.samples]
        for key, one in self.dependences.items():
            if one.drift is not None and key.endswith(".mean"):
                raise ValueError(
                    f"the drift of {key} is the key {key.removesuffix('.mean')}_drift of [model]"
                )
            if unknown := [name for name in one.shifts if name not in names]:
                raise ValueError(
                    f"{key}.shifts: there is no sample '{unknown[0]}'; {nearest(unknown[0], names)}"
                )
            if len(one.shifts) == len(names):
                raise ValueError(
                    f"{key}.shifts lists every sample; leave one out, for the others to differ from"
                )
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.cosmology == "bins") != (self.bins is not None):
            raise ValueError('cosmology = "bins" and bins, the edges in redshift, go together')
        if self.bins is not None and self.bins[0] < 0:
            raise ValueError("the edges of the bins cannot be negative")
        if self.photoz is None and (named := [one.name for one in self.samples if one.spectroscopic != 1]):
            raise ValueError(
                f"the sample '{named[0]}' has photometric redshifts, by its key `spectroscopic`, so add a "
                "[model.photoz] table, which may be empty"
            )
        for what, members in ("samples", self.samples), ("contaminants", self.contaminants):
            if len({member.name for member in members} - {"Ia"}) < len(members):
                raise ValueError(f"the {what} need different names, other than Ia")
        return self
