"""Checks a plugin's options against the signature of its class, and finds the files that they name."""

import inspect
import json
import os
from collections import deque
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, PydanticUserError, TypeAdapter, ValidationError

from tauprobe_service.classifier import Classifier
from tauprobe_service.errors import ModelError, describe, suggest


class FileName(str):
    """A text option that names a file. Its content counts although the plugin did not ask for a `Path`."""


def check_options(plugin: type[Classifier], given: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """The arguments to build `plugin` with: typed, with defaults filled in and paths made absolute."""
    try:
        parameters = inspect.signature(plugin, eval_str=True).parameters.values()
    except (NameError, AttributeError, TypeError) as error:
        raise ModelError(f"the annotations of its options cannot be read: {describe(error)}") from error
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    any_other = next((p for p in parameters if p.kind is p.VAR_KEYWORD), None)
    options = {}
    for name in sorted(given):
        parameter = named.get(name, any_other)
        if parameter is None:
            raise ModelError(f"unknown option {name!r}. {suggest(name, named, 'options')}")
        options[name] = _validate(name, given[name], parameter.annotation)
    for name, parameter in named.items():
        if name not in options:
            if parameter.default is parameter.empty:
                raise ModelError(f"the option {name!r} is required")
            options[name] = parameter.default
    return {name: _locate(name, value, base) for name, value in options.items()}


def files_in(value: object) -> Iterator[Path]:
    """Every file or folder that checked options name."""
    if isinstance(value, Path | FileName):
        yield Path(value)
    elif (named := named_parts(value)) is not None:
        yield from files_in(list(named.values()))
    elif isinstance(value, list | tuple | deque | set | frozenset):
        for item in value:
            yield from files_in(item)


def named_parts(value: object) -> dict[Any, Any] | None:
    """What a dictionary, a pydantic model or a dataclass holds."""
    if isinstance(value, dict | BaseModel):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    return None


def _validate(name: str, value: object, annotation: Any) -> Any:
    if annotation is inspect.Parameter.empty:
        return value
    try:
        # As JSON, strict mode takes text for a path and a list for a tuple, but not `true` for a number.
        return TypeAdapter(annotation).validate_json(json.dumps(value, default=str), strict=True)
    except ValidationError as error:
        raise ModelError(f"option {name} = {value!r}: {error.errors()[0]['msg']}") from None
    except PydanticUserError:
        return value


def _locate(name: str, value: Any, base: Path) -> Any:
    if isinstance(value, Path):
        path = base / os.path.expanduser(os.path.expandvars(value))
        if not os.path.exists(path):
            raise ModelError(f"option {name}: there is no file {path}")
        return path
    if isinstance(value, str) and ("." in value or "/" in value) and os.path.isfile(base / value):
        return FileName(base / value)
    if (named := named_parts(value)) is not None:
        return _with_parts(value, {key: _locate(name, item, base) for key, item in named.items()})
    if type(value) in (list, tuple, deque, set, frozenset):
        return type(value)(_locate(name, item, base) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_locate(name, item, base) for item in value)
    return value


def _with_parts(value: Any, parts: dict[Any, Any]) -> Any:
    """A copy, made without running the class's own checks and conversions a second time."""
    if isinstance(value, BaseModel):
        return value.model_copy(update=parts)
    changed = copy(value)
    if isinstance(changed, dict):
        changed.update(parts)
    else:
        for key, part in parts.items():
            object.__setattr__(changed, key, part)
    return changed
