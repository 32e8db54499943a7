"""One `[[classifiers]]` table of a study."""

import math
import os
import re
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from tauprobe.errors import StudyError

TOLERANCE = 1e-5
"""Scores within this are the same. Single-precision models differ by that much from batch to batch."""

ModelThreshold: TypeAlias = float | Literal["unknown"] | None
"""What a model declares: its own threshold, that it has a rule which no threshold matches, or nothing."""


class Stage(BaseModel):
    """Where a classifier is, how to ask it, and which scores pass. docs/endpoints.md describes each key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    plugin: str | None = Field(None, min_length=1)
    options: dict[str, Any] = Field(default_factory=dict)
    models: str | None = Field(None, min_length=1)
    url: str | tuple[str, ...] | None = None
    name: str | None = Field(None, min_length=1)
    threshold: float = Field(0.5, allow_inf_nan=False)
    use_score: bool = False

    inputs: tuple[str, ...] | None = Field(None, min_length=1)
    output: str | None = Field(None, min_length=1)
    column: int | None = Field(None, ge=0)
    score_range: tuple[float, float] = (0.0, 1.0)
    random: bool = False
    tolerance: float = Field(TOLERANCE, ge=0, allow_inf_nan=False)
    cost_per_query: float | None = Field(None, ge=0, allow_inf_nan=False)

    token_env: str | None = None
    ca_file: str | None = Field(None, min_length=1)
    requests_per_second: float | None = Field(None, gt=0, allow_inf_nan=False)
    concurrency: int = Field(2, ge=1, le=256)
    batch_size: int | None = Field(None, ge=1)
    timeout: float = Field(60.0, gt=0, le=86_400)
    retries: int | None = Field(None, ge=0, le=1000)

    @property
    def urls(self) -> tuple[str, ...]:
        """One for each replica."""
        return (self.url,) if isinstance(self.url, str) else tuple(self.url or ())

    @field_validator("url", mode="before")
    @classmethod
    def _check_url(cls, url: object) -> object:
        urls = url if isinstance(url, list | tuple) else [url]
        if url is not None and not (urls and all(each and isinstance(each, str) for each in urls)):
            raise ValueError('it should look like "http://127.0.0.1:8101", or be a list of such replicas')
        return url

    @model_validator(mode="after")
    def _check(self) -> Self:
        sources = [key for key in ("plugin", "models", "url") if getattr(self, key) is not None]
        if len(sources) != 1:
            found = " and ".join(sources) or "none"
            raise ValueError(f"a classifier needs exactly one of plugin, models and url; found {found}")
        if self.plugin is None and self.name is None:
            raise ValueError(f'{sources[0]} needs name = "...", the model to ask')
        if self.plugin is None and self.options:
            raise ValueError(f"options go with plugin, not with {sources[0]}")
        for key in ("token_env", "ca_file"):
            if self.url is None and getattr(self, key) is not None:
                raise ValueError(f"{key} goes with url, not with {sources[0]}")
        if self.token_env is not None and not re.fullmatch(r"[A-Za-z_]\w*", self.token_env):
            raise ValueError("token_env is the name of an environment variable, such as BROKER_TOKEN")
        if self.inputs is not None and len(set(self.inputs)) < len(self.inputs):
            raise ValueError(f"inputs names a column twice: {', '.join(self.inputs)}")
        low, high = self.score_range
        if math.isnan(low) or math.isnan(high) or low >= high:
            raise ValueError(f"score_range must be [lowest, highest]; found [{low:g}, {high:g}]")
        if not low <= self.threshold <= high:
            raise ValueError(
                f"threshold {self.threshold:g} is outside the scores' range [{low:g}, {high:g}]; "
                "set score_range if the scores are not probabilities"
            )
        return self


def with_model_threshold(stage: Stage, declared: ModelThreshold, title: str, warnings: list[str]) -> Stage:
    """The stage with the model's own threshold, unless the study gives one."""
    if declared is None or "threshold" in stage.model_fields_set:
        return stage
    if isinstance(declared, str):
        warnings.append(
            f"{title} selects by a rule of its own that no threshold on its score matches. This run selects "
            f"scores of at least {stage.threshold:g}, which may be other objects; set threshold in its stage"
        )
        return stage
    low, high = stage.score_range
    if not low <= declared <= high:
        raise StudyError(
            f"{title} has its own threshold of {declared:g}, outside the scores' range [{low:g}, {high:g}]; "
            "set score_range or threshold in its stage"
        )
    return stage.model_copy(update={"threshold": declared})


def model_name(stage: Stage) -> str:
    """The model's name in the server's routes."""
    return stage.name or re.sub(r"[^A-Za-z0-9_.-]", "-", str(stage.plugin).rpartition(":")[2])


def title_of(name: str, urls: Sequence[str]) -> str:
    """How messages name a classifier."""
    others = f" and {len(urls) - 1} more" if len(urls) > 1 else ""
    return f"classifier '{name}'" + (f" at {urls[0]}{others}" if urls else "")


def expanded(stage: Stage) -> Stage:
    """The stage with `${VAR}` replaced in its URL, paths and options."""

    def variable(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise StudyError(
                f"classifier '{model_name(stage)}' uses {match[0]}, but that environment variable is not set"
            )
        return os.environ[match[1]]

    def expand(value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return re.sub(r"\$\{(\w+)\}", variable, os.fspath(value))
        if isinstance(value, dict):
            return {key: expand(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [expand(item) for item in value]
        return value

    return stage.model_copy(
        update={key: expand(getattr(stage, key)) for key in ("url", "models", "ca_file", "options")}
    )
