"""Reading a study from a file or a dict, with `--set` changes and errors that name the key."""

import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from tauprobe.config.absent_parameters import explain_absent_parameters
from tauprobe.config.own_model import PythonSection, checked
from tauprobe.config.schema import MODELS, Study, built_in
from tauprobe.errors import DataError, StudyError, nearest
from tauprobe.inference.checks.consistency import check_consistency
from tauprobe.models.model import Model
from tauprobe.models.survey.section import SurveySection
from tauprobe.tables import read_text

StudySource = str | os.PathLike[str] | Mapping[str, Any]

_ALTERNATIVES = {
    "data": ("file", "simulate", "typical"),
    "integration": ("queries", "target"),
    "classifiers": ("plugin", "models", "url"),
    "validate": ("files", "mocks"),
}
"""Setting one of these from outside the file takes the place of the others."""


@dataclass(frozen=True)
class LoadedStudy:
    study: Study
    base: Path
    label: str
    instance: Model | None = None
    """A model that was passed to the library as an object."""
    notes: tuple[str, ...] = ()
    """What to tell of any keys that were filled in from the study's tables."""
    document: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The study as it was written, with any overrides."""
    is_variant: bool = False
    """A variant's cuts are applied to the catalogue, where those of a study only describe it."""

    @cached_property
    def model(self) -> Model:
        if not isinstance(self.study.model, PythonSection):
            try:
                return built_in(self.study.model)
            except StudyError:
                if isinstance(self.study.model, SurveySection):
                    explain_absent_parameters(self.study.model)
                raise
        model = self.study.model.build(self.base) if self.instance is None else checked(self.instance)
        check_consistency(model)
        return model

    def with_study(self, **changes: Any) -> "LoadedStudy":
        """A copy with some tables replaced. It shares this study's model, so [model] cannot be among them."""
        changed = replace(self, study=self.study.model_copy(update=changes))
        vars(changed)["model"] = self.model
        return changed

    def changed(self, overrides: Mapping[str, Any]) -> "LoadedStudy":
        """The study with these further overrides, and with no variants of its own."""
        document = _copy({key: table for key, table in self.document.items() if key != "variants"})
        study = _validated(document, overrides, type(self.study), self.label)
        return LoadedStudy(study, self.base, self.label, self.instance, document=document, is_variant=True)

    def require_own_draws(self, command: str) -> None:
        if self.study.simulations is not None:
            raise StudyError(
                f"a {command} makes draws of its own, so it cannot use [simulations]; remove that table"
            )

    def path(self, written: str | os.PathLike[str]) -> Path:
        """A path from the study: relative to its file, with ${VAR} expanded."""

        def variable(match: re.Match[str]) -> str:
            if match[1] not in os.environ:
                raise StudyError(f"{self.label} uses {match[0]}, but that environment variable is not set")
            return os.environ[match[1]]

        return self.base / os.path.expanduser(re.sub(r"\$\{(\w+)\}", variable, os.fspath(written)))


def load(
    source: StudySource,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    schema: type[Study] = Study,
) -> LoadedStudy:
    if isinstance(source, Mapping):
        document, base, label = _copy(source), Path.cwd(), "the study"
    elif isinstance(source, str | os.PathLike):
        document, base, label = _read(Path(source)), Path(source).absolute().parent, Path(source).name
    else:
        raise StudyError(f"a study is a path or a dict, not {type(source).__name__}")
    instance = document.get("model") if isinstance(document.get("model"), Model) else None
    if instance is not None:
        document["model"] = {
            "kind": "python",
            "factory": f"{type(instance).__module__}:{type(instance).__qualname__}",
        }
    overrides = {**(overrides or {}), **({} if seed is None else {"seed": seed})}
    return LoadedStudy(
        _validated(document, overrides, schema, label), base, label, instance, document=document
    )


def _validated(
    document: dict[str, Any], overrides: Mapping[str, Any], schema: type[Study], label: str
) -> Study:
    """The overrides are made in the `document` itself."""
    not_found = []
    for written, value in overrides.items():
        for key in _numbered(document, _parts(written), written):
            if not _assign(document, key, _copy(value)):
                not_found.append(key)
    try:
        study = schema.model_validate(document)
    except ValidationError as error:
        raise StudyError(f"{label}: {_explain(error)}") from None
    for key in not_found:
        _require_known(study, key)
    return study


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """`dotted.key=value` pairs. A value is TOML, or else text; an empty one removes the key."""
    overrides: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise StudyError(f"--set takes dotted.key=value, such as model.m_lim=0.1; found {setting!r}")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"] if text else None
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def _read(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
    except DataError as error:
        raise StudyError(str(error)) from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = {
            r"\\": "write a Windows path with forward slashes, or in 'single quotes'",
            "[“”‘’„«»]": "use straight quotes",
            "[−–]": "write a minus sign as a plain hyphen",
            "[\u00a0\u200b\u202f]": "it holds a no-break or invisible space; type the line again",
            r"=\s*-?\d+,\d+\s*(#|$)": "write numbers with a decimal point and no commas",
        }
        hint = next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")
        raise StudyError(
            f"{path.name} is not valid TOML: {error}{f': {line}' if line else ''}{hint}"
        ) from None


def _copy(value: Any) -> Any:
    """The containers are copied, so that changes leave the caller's alone; tables in memory are not."""
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _parts(key: str) -> list[str]:
    return re.sub(r"\[(\d+)\]", r".\1", key).split(".")


def _numbered(node: Any, parts: list[str], key: str, above: tuple[str, ...] = ()) -> list[str]:
    """The keys that `key` stands for, once each item of a list that it gives by name, or as *, is given by number."""
    if not parts or not isinstance(node, dict | list):
        return [".".join([*above, *parts])]
    part, rest = parts[0], parts[1:]
    if isinstance(node, dict):
        return _numbered(node.get(part), rest, key, (*above, part))
    names = [item.get("name") if isinstance(item, dict) else None for item in node]
    if part.isdecimal() and int(part) < len(node):
        places = [int(part)]
    else:
        # The last comes first, so that removing an item does not renumber those still to be removed.
        places = [k for k, name in enumerate(names) if part in ("*", name)][::-1]
    if not places and any(names) and not part.isdecimal():
        listed = ", ".join(str(name) for name in names if name)
        raise StudyError(
            f"cannot set {key}: {'.'.join(above)} has no item '{part}'; give a number, * or one of {listed}"
        )
    found = [one for k in places for one in _numbered(node[k], rest, key, (*above, str(k)))]
    return found or [".".join([*above, *parts])]


def _assign(document: dict[str, Any], key: str, value: Any) -> bool:
    """Sets a dotted key, or removes it if the value is None. False if there was nothing to remove."""
    parts = _parts(key)
    node: Any = document
    if value is not None and parts[0] == "classifiers" and parts[1:] and not document.get("classifiers"):
        raise StudyError(f"cannot set {key}: the study has no [[classifiers]]")
    for depth, part in enumerate(parts):
        above, last = ".".join(parts[:depth]), depth == len(parts) - 1
        index: Any = part
        if isinstance(node, list):
            if not (part.isdecimal() and int(part) < len(node)):
                raise StudyError(
                    f"cannot set {key}: {above} is a list of {len(node)}; number an item, as in {above}.0"
                )
            index = int(part)
        elif not isinstance(node, dict):
            raise StudyError(f"cannot set {key}: {above} is a value, not a table")
        elif value is not None and part in (alternatives := _ALTERNATIVES.get(_table_of(above), ())):
            for other in set(alternatives) - {part}:
                node.pop(other, None)
        if value is None and isinstance(node, dict) and index not in node:
            return False
        if not last:
            node = node[index] if isinstance(node, list) else node.setdefault(index, {})
        elif value is not None:
            node[index] = value
        else:
            del node[index]
    return True


def _require_known(study: Study, key: str) -> None:
    """Refuses to remove a key that no study can have, since the key that was meant would stay in force."""
    node: Any = study
    for part in _parts(key):
        if isinstance(node, BaseModel):
            if part not in (known := list(type(node).model_fields)):
                raise StudyError(f"cannot remove {key}: unknown key '{part}'; {nearest(part, known)}")
            node = getattr(node, part)
        elif isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            node = node[int(part)]
        else:
            return


def _table_of(key: str) -> str:
    """A stage's table is called `classifiers`, be it the study's or a candidate's."""
    return re.sub(r"(compare\.candidates\.\d+\.)?classifiers\.\d+", "classifiers", key)


def _explain(error: ValidationError) -> str:
    # A mistyped key also leaves the right one missing, so the mistyped one is the cause to name.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    location = [str(part) for part in first["loc"]]
    # The kind of model, which pydantic puts in the location, is no key.
    where = ".".join(location[:1] + location[2:] if location[:1] == ["model"] else location)
    if first["type"].startswith("union_tag"):
        return f"model.kind must be candles, survey or python; found {first['ctx'].get('tag', 'none')}"
    if first["type"] == "extra_forbidden":
        return f"unknown key '{where}'; {nearest(location[-1], _keys_beside(location))}"
    if first["type"] == "missing" and where == "data" and "compare" in first["input"]:
        return "'data' is missing; a study with [compare] and no [data] is for `tauprobe compare`"
    if first["type"] == "missing" and not location[-1].isdecimal():
        return f"'{where}' is missing"
    if first["type"] == "value_error":
        return f"{where}: {first['ctx']['error']}".removeprefix(": ")
    message = re.sub(r"a valid dictionary.*", "a table", first["msg"])
    return f"{where}: {message[0].lower()}{message[1:]}; found {first['input']!r:.80}"


def _keys_beside(location: list[str]) -> list[str]:
    section: type[BaseModel] = Study
    if location[0] == "model":
        section, location = MODELS[location[1]], location[2:]
    inside_list_or_dict = False
    for part in location[:-1]:
        if inside_list_or_dict or part not in _fields(section):
            inside_list_or_dict = False
            continue
        annotation = _fields(section)[part].annotation
        inside_list_or_dict = any(typing.get_origin(a) in (list, dict) for a in _within(annotation))
        section = next(a for a in _within(annotation) if isinstance(a, type) and issubclass(a, BaseModel))
    return list(_fields(section))


def _fields(section: type[BaseModel]) -> dict[str, Any]:
    """By their keys in the file."""
    return {field.alias or name: field for name, field in section.model_fields.items()}


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _within(argument)
