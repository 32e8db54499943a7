"""A [[systematics]] table. docs/systematics.md describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from tauprobe.errors import nearest
from tauprobe.models.survey.section import SampleSection
from tauprobe.section import Section

_SOURCES = ("file", "derivatives", "offset", "drift")


class Shift(Section):
    m: float = 0.0
    x1: float = 0.0
    c: float = 0.0
    z: float = 0.0


def _number_is_m(value: Any) -> Any:
    return value if isinstance(value, dict | Shift | None) else {"m": value}


class SystematicSection(Section):
    name: str | None = Field(default=None, min_length=1)
    group: str | None = Field(default=None, min_length=1)
    scale: float = 1.0
    sample: str | None = None
    redshifts: Literal["photometric", "spectroscopic"] | None = None
    """The one kind of object that is shifted."""
    file: Any = None
    """A path, a list of them or, in the library, a table in memory."""
    columns: dict[str, str] | None = None
    derivatives: str | None = None
    offset: Annotated[Shift | None, BeforeValidator(_number_is_m)] = None
    drift: Annotated[Shift | None, BeforeValidator(_number_is_m)] = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [key for key in _SOURCES if getattr(self, key) is not None]
        if len(sources) != 1:
            raise ValueError(
                f"give exactly one of file, derivatives, offset and drift; found {' and '.join(sources) or 'none'}"
            )
        if self.columns is not None and self.file is None:
            raise ValueError(f"columns goes with file, not with {sources[0]}")
        return self

    @field_serializer("file")
    def _named(self, file: Any) -> Any:
        if isinstance(file, list):
            return [self._named(one) for one in file]
        return file if isinstance(file, str | None) else "a table in memory"


def check_systematics(
    entries: list[SystematicSection], samples: list[SampleSection] | None, from_file: bool
) -> None:
    """Against the rest of the study. Only a survey has `samples`."""
    names = [sample.name for sample in samples or ()]
    for k, entry in enumerate(entries):
        if samples is None:
            raise ValueError(
                '[[systematics]] shift the m, x1 and c of a survey, so they need model.kind = "survey"'
            )
        if entry.sample is not None and entry.sample not in names:
            raise ValueError(
                f"systematics.{k}: there is no sample '{entry.sample}'; {nearest(entry.sample, names)}"
            )
        if not from_file and entry.offset is None and entry.drift is None:
            raise ValueError(f"systematics.{k} is matched to the rows of a catalogue: set data.file")
