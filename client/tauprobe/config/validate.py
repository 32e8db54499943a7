"""The [validate] table of a study. docs/validate.md describes each key."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from tauprobe.section import Range, Section


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) or value is None else [value]


class Criteria(Section):
    """What a validation must show to pass. Each limit is widened by `significance` times its sampling error."""

    parameters: list[str] | None = Field(default=None, min_length=1)
    significance: float = Field(default=3.0, ge=0, le=8)
    bias: float = Field(default=0.0, ge=0)
    """In units of one mock's error."""
    pull_width: Range = (0.8, 1.2)
    coverage: float = Field(default=0.9, ge=0, le=0.95)
    """Of the 95% intervals."""
    failures: int = Field(default=0, ge=0, le=10_000)


class ValidateSection(Section):
    files: Annotated[list[Any] | None, BeforeValidator(_as_list)] = Field(default=None, min_length=1)
    """Patterns or, in the library, tables in memory. An inner list names the several files of each mock."""
    lightcurves: Annotated[list[str] | None, BeforeValidator(_as_list)] = Field(default=None, min_length=1)
    columns: dict[str, str] | None = None
    select: bool = True
    mocks: int | None = Field(default=None, ge=2, le=10_000)
    size: int | None = Field(default=None, ge=10, le=10_000_000)
    truth: dict[str, float] = Field(default_factory=dict)
    workers: int | None = Field(default=None, ge=1, le=10_000)
    criteria: Criteria = Criteria()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set
        if self.files is None and (keys := sorted(given & {"lightcurves", "columns", "select"})):
            raise ValueError(f"{keys[0]} describes the mocks in files, but files is not given")
        if self.files is not None and (keys := [key for key in ("mocks", "size") if getattr(self, key)]):
            raise ValueError(f"give files or {keys[0]}, not both: each file is one whole mock")
        return self
