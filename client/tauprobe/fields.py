"""Containers whose members can be read in two ways, as `thing.name` and as `thing["name"]`."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Self, TypeVar, Union, get_args, get_origin, get_type_hints

from tauprobe.errors import nearest

Value = TypeVar("Value")


class Named(dict[str, Value]):
    """A dict whose keys can also be read as attributes. Its keys vary with the study, as parameters' names do.

    The methods of a dict keep their names. A key such as "values" is therefore the attribute `values_`.
    """

    def __getattr__(self, name: str) -> Value:
        key = name if name in self else name.removesuffix("_")
        if key not in self:
            raise AttributeError(f"there is no field '{name}'; {nearest(name, self._keys())}")
        return self[key]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"the attribute '{name}' is read-only. To change the field, assign to [{name!r}]"
        )

    def __dir__(self) -> list[str]:
        names = (key + "_" * hasattr(dict, key) for key in self._keys() if key.isidentifier())
        return [*super().__dir__(), *names]

    def __or__(self, other: dict[str, Any]) -> Self:  # type: ignore[override]
        return type(self)({**self, **other}) if isinstance(other, dict) else NotImplemented

    def _keys(self) -> list[str]:
        return [key for key in self if isinstance(key, str)]


class Fields(Named[Any]):
    """A dict with fixed keys. A subclass lists them as annotations, which give editors and mypy their types."""


class Keyed:
    """A base for dataclasses, whose public fields and properties can then also be read as keys."""

    def keys(self) -> list[str]:
        kind: Any = type(self)
        properties = [name for name in dir(kind) if isinstance(getattr(kind, name, None), property)]
        names = *(one.name for one in fields(kind)), *properties
        return [name for name in names if not name.startswith("_")]

    def items(self) -> list[tuple[str, Any]]:
        return [(key, getattr(self, key)) for key in self]

    def get(self, key: str, default: Any = None) -> Any:
        return getattr(self, key) if key in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(f"there is no field {key!r}; {nearest(str(key), self.keys())}")
        return getattr(self, key)

    def _ipython_key_completions_(self) -> list[str]:
        return self.keys()


def typed(value: Any, annotation: Any = Any) -> Any:
    """A copy of `value` whose dicts, at any depth, have the class that `annotation` declares, or else are `Named`."""
    if get_origin(annotation) in (Union, UnionType):
        annotation = next(one for one in get_args(annotation) if one is not NoneType)
    kind, member = get_origin(annotation) or annotation, (Any, *get_args(annotation))[-1]
    if isinstance(value, list):
        return [typed(item, member) for item in value]
    if not isinstance(value, Mapping):
        return value
    if isinstance(kind, type) and issubclass(kind, Fields):
        return kind({key: typed(item, annotations(kind).get(key, Any)) for key, item in value.items()})
    return Named({key: typed(item, member) for key, item in value.items()})


@cache
def annotations(kind: type) -> dict[str, Any]:
    """Those of the class and of its bases."""
    return get_type_hints(kind)
