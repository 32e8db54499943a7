"""The array types that pass between the parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Columns = Mapping[str, NDArray[Any]]
"""Objects as named one-dimensional arrays of equal length."""


def length(objects: Columns) -> int:
    return len(next(iter(objects.values())))


def take(objects: Columns, rows: Integers | Mask | slice) -> Columns:
    return {name: column[rows] for name, column in objects.items()}


def join(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
