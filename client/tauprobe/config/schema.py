"""The tables of a study file. docs/study.md describes each key."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tauprobe.config.blinding import BlindingSection
from tauprobe.config.compare import CompareSection
from tauprobe.config.limits import check_limits
from tauprobe.config.own_model import PythonSection
from tauprobe.config.systematics import SystematicSection, check_systematics
from tauprobe.config.validate import ValidateSection
from tauprobe.config.variants import VariantSection, check_variants
from tauprobe.lightcurves.section import LightcurvesSection, Names
from tauprobe.models.candles import Candles, CandlesSection
from tauprobe.models.model import Model
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SurveySection
from tauprobe.querying import Stage
from tauprobe.row_filter import Keep, Passing, Where
from tauprobe.section import Section

Method = Literal["plain", "sobol", "adaptive", "auto"]
ModelSection = CandlesSection | SurveySection | PythonSection
MODELS: dict[str, type[ModelSection]] = {
    "candles": CandlesSection,
    "survey": SurveySection,
    "python": PythonSection,
}
Seed = Annotated[int, Field(ge=0)]
Queries = Annotated[int, Field(ge=10)]


def built_in(section: ModelSection) -> Model:
    """Build a survey or candles model from its [model] table."""
    if isinstance(section, SurveySection):
        return Survey(section)
    assert isinstance(section, CandlesSection)
    return Candles(section)


def _density(value: Any) -> str | dict[str, float] | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, dict) and all(isinstance(item, int | float) for item in value.values()):
        return {name: float(item) for name, item in value.items()}
    raise ValueError('give a column, "fit", or the parameters that were simulated, as in { mu = 0.1 }')


class DataSection(Section):
    file: Any = None
    """A path or, in the library, a table in memory; or a list of them."""
    simulate: int | None = Field(default=None, ge=1)
    typical: int | None = Field(default=None, ge=1)
    seed: Seed = 0
    truth: dict[str, float] = Field(default_factory=dict)
    features: list[str] | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    keep: Keep = Field(default_factory=dict)
    select: bool = False
    score: str | None = Field(default=None, min_length=1)
    known_types: dict[str, Where] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [key for key in ("file", "simulate", "typical") if getattr(self, key) is not None]
        if len(sources) != 1:
            raise ValueError(
                f"give exactly one of file, simulate and typical; found {' and '.join(sources) or 'none'}"
            )
        if self.file is not None and self.truth:
            raise ValueError("truth goes with simulate or typical, not with file")
        if self.file is None and (given := [k for k in ("keep", "score", "known_types") if getattr(self, k)]):
            raise ValueError(f"{given[0]} goes with file, not with {sources[0]}")
        return self


class SimulationsSection(Section):
    """The file is a table of generated values if `density` is given, and otherwise a table of simulated fits."""

    file: Any
    columns: dict[str, str] = Field(default_factory=dict)
    density: Annotated[Any, AfterValidator(_density)] = None
    flag: str | None = None
    passing: Passing | None = None
    generated: int | None = Field(default=None, ge=2)
    truth: dict[str, float] = Field(default_factory=dict)
    types: dict[str, Where] = Field(default_factory=dict)
    keep: Keep = Field(default_factory=dict)
    magnitude_offset: float | None = None
    lightcurves: str | Names | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.density is None and (given := [k for k in ("flag", "generated") if getattr(self, k)]):
            raise ValueError(
                f"{given[0]} belongs to a table of generated values, which also needs density. In a table of "
                "simulated fits, choose rows with keep"
            )
        if self.density is not None and (
            given := [k for k in ("truth", "types", "keep", "magnitude_offset") if getattr(self, k)]
        ):
            raise ValueError(f"{given[0]} belongs to a table of simulated fits, which has no density")
        return self


class Target(Section):
    error: float | None = Field(default=None, gt=0)
    fraction_of_sigma: float | None = Field(default=None, gt=0)
    sigma_precision: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if (self.error, self.fraction_of_sigma, self.sigma_precision) == (None, None, None):
            raise ValueError("give a number, or at least one of error, fraction_of_sigma and sigma_precision")
        return self


def _number_is_error(value: Any) -> Any:
    return value if isinstance(value, dict | Target) else {"error": value}


class IntegrationSection(Section):
    method: Method = "auto"
    queries: Queries | None = None
    target: dict[str, Annotated[Target, BeforeValidator(_number_is_error)]] | None = Field(
        default=None, min_length=1
    )
    max_queries: Queries | None = None
    redraw: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.queries is not None and self.target is not None:
            raise ValueError("give queries or target, not both; max_queries limits a run with a target")
        if self.queries is not None and self.max_queries is not None and self.queries > self.max_queries:
            raise ValueError(f"queries = {self.queries} is more than max_queries = {self.max_queries}")
        return self


class SweepSection(Section):
    queries: list[Queries] | None = Field(default=None, min_length=1)
    repeats: int = Field(default=20, ge=2)
    methods: list[Method] | None = Field(default=None, min_length=1)


class Study(Section):
    seed: Seed = 0
    model: ModelSection = Field(discriminator="kind")
    classifiers: list[Stage] = Field(default_factory=list)
    lightcurves: LightcurvesSection | None = None
    data: DataSection
    integration: IntegrationSection = IntegrationSection()
    sweep: SweepSection = SweepSection()
    simulations: SimulationsSection | None = None
    compare: CompareSection | None = None
    systematics: list[SystematicSection] = Field(default_factory=list)
    blinding: BlindingSection | None = None
    variants: list[VariantSection] = Field(default_factory=list)
    validation: ValidateSection = Field(default=ValidateSection(), alias="validate")
    """pydantic keeps the name `validate` for a method."""

    @property
    def simulated_lightcurves(self) -> str | list[str] | None:
        return self.simulations.lightcurves if self.simulations else None

    @property
    def scoring_stage(self) -> int | None:
        """The stage with `use_score`, counted back from the last, which is −1."""
        stages = self.classifiers
        return next((k - len(stages) for k, stage in enumerate(stages) if stage.use_score), None)

    @property
    def scores_catalogue(self) -> bool:
        """Whether a stage is asked for the catalogue's scores, since no column records them."""
        return self.scoring_stage is not None and self.data.score is None

    @property
    def selects(self) -> bool:
        """Whether the study has any selection effect. A user's own model is assumed to have one."""
        model = self.model
        if self.classifiers or self.simulations is not None or isinstance(model, PythonSection):
            return True
        if isinstance(model, CandlesSection):
            return math.isfinite(model.m_lim)
        return any(one.cuts or one.detection.limit is not None or one.detection.m for one in model.samples)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_limits(self)
        check_variants(self.variants)
        if sum(stage.use_score for stage in self.classifiers) > 1:
            raise ValueError(
                "only one of the [[classifiers]] may have use_score = true; the others can still select"
            )
        samples = self.model.samples if isinstance(self.model, SurveySection) else None
        check_systematics(self.systematics, samples, self.data.file is not None)
        if (
            (self.classifiers or self.compare)
            and samples
            and not any(sample.classified for sample in samples)
        ):
            raise ValueError(
                "every sample has classified = false, so the classifiers would see nothing; remove "
                "[[classifiers]], or set classified = true for the samples that they selected"
            )
        if self.simulations is not None:
            if self.data.file is None and not isinstance(self, ComparisonStudy):
                raise ValueError("[simulations] goes with a catalogue: set data.file")
            if self.simulations.density is None and not isinstance(self.model, SurveySection):
                raise ValueError(
                    "simulations.density is missing; only a survey can use a table of simulated fits"
                )
            if self.integration.method == "sobol" or (self.integration.queries and not self.classifiers):
                raise ValueError(
                    "[simulations] takes the place of our draws, so leave out integration.queries and method. "
                    "With classifiers to query, they may limit the rows that are asked about: plain, adaptive or auto"
                )
        return self


class ComparisonDataSection(DataSection):
    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """A comparison reads only `truth` and `features`, so no source is needed."""
        return self


class ComparisonStudy(Study):
    """What `compare` takes."""

    data: ComparisonDataSection = ComparisonDataSection()
    compare: CompareSection
