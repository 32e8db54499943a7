"""The [[variants]] of a study: the same analysis with some keys changed. See docs/variants.md."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from tauprobe.section import Section

_SHARED = "blinding", "variants"
"""The tables that no variant may change."""


class VariantSection(Section):
    name: str = Field(min_length=1)
    set: dict[str, Any] = Field(min_length=1)

    @property
    def overrides(self) -> dict[str, Any]:
        """Dotted keys and their values, with None for a key to remove. TOML has no None, so "" stands for it."""
        pairs = (
            pair
            for key, value in self.set.items()
            # TOML reads a dotted key without quotes as nested tables. Each of their values is one setting.
            for pair in ([(key, value)] if "." in key else _leaves(key, value))
        )
        return {key: None if isinstance(value, str) and not value else value for key, value in pairs}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in self.set:
            if (table := key.split(".")[0].split("[")[0]) in _SHARED:
                raise ValueError(f"a variant cannot change `{table}`; remove '{key}' from '{self.name}'")
        return self


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping) and value:
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item)
    else:
        yield key, value


def check_variants(variants: Sequence[VariantSection]) -> None:
    for name, count in Counter(one.name for one in variants).items():
        if count > 1:
            raise ValueError(f"{count} variants are called '{name}'; give each a name of its own")
