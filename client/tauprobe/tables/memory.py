"""Tables that are already in memory. pandas and astropy are never imported for these."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from tauprobe.errors import DataError
from tauprobe.tables.columns import Column, from_array
from tauprobe.tables.table import Table


def from_object(data: Any) -> Table:
    if _is_instance(data, "pandas", "DataFrame"):
        named_index = [(name, data.index.get_level_values(i)) for i, name in enumerate(data.index.names)]
        index = [(name, level) for name, level in named_index if name is not None and name not in data]
        return _from_pairs("the DataFrame", [*index, *data.items()])
    if _is_instance(data, "astropy.table", "Table"):
        return from_astropy(data, "the astropy Table")
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_pairs("the array", [(name, data[name]) for name in data.dtype.names])
    if isinstance(data, Mapping):
        return _from_pairs("the mapping of columns", list(data.items()))
    raise DataError(
        f"The data are of type {type(data).__name__}. Give a path, a pandas DataFrame, an astropy Table "
        "or a mapping of names to columns."
    )


def from_astropy(data: Any, source: str) -> Table:
    comments = data.meta.get("comments") or ()
    lines = [comments] if isinstance(comments, str) else comments
    return _from_pairs(source, list(data.columns.items()), tuple(str(line).strip() for line in lines))


def _is_instance(data: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _from_pairs(source: str, pairs: list[tuple[Any, Any]], comments: tuple[str, ...] = ()) -> Table:
    if not pairs:
        raise DataError(f"There are no columns in {source}. Give at least one.")
    names = tuple(str(name).strip() for name, _ in pairs)
    columns = tuple(_column(values, f"{source}: column {name!r}") for name, values in pairs)
    for name, column in zip(names, columns, strict=True):
        if len(column) != len(columns[0]):
            raise DataError(
                f"{source}: column {name!r} has {len(column)} values and {names[0]!r} has "
                f"{len(columns[0])}. Give columns of equal length."
            )
    return Table(source, names, columns, comments=comments)


def _column(values: Any, label: str) -> Column:
    if hasattr(values, "isna"):
        # pandas would give its nullable integers as floats, which cannot hold a long identifier.
        plain = isinstance(values.dtype, np.dtype)
        array = np.asarray(values if plain else values.astype(object))
        return from_array(array, None if array.dtype.kind == "f" else np.asarray(values.isna()))
    if hasattr(values, "unmasked") and isinstance(values, np.ndarray):
        values = np.ma.array(np.asarray(values.unmasked), mask=values.mask)  # type: ignore[attr-defined]
    if isinstance(values, list | tuple | range):
        return _from_entries([None if entry is np.ma.masked else entry for entry in values])
    array = values if isinstance(values, np.ndarray) else np.asarray(values)
    if array.ndim == 0:
        raise DataError(f"{label} is of type {type(values).__name__}. Give a list or an array of values.")
    return from_array(array)


def _from_entries(entries: list[Any]) -> Column:
    # Left to choose a type, numpy would round long integers that stand beside a float.
    if all(isinstance(entry, float) for entry in entries):
        return from_array(np.array(entries, dtype=np.float64))
    return from_array(np.fromiter(entries, dtype=object, count=len(entries)))
