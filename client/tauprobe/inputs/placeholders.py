"""Numbers that stand for a missing value, in the columns of any model."""

import numpy as np

from tauprobe.arrays import Columns
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason

_NEVER_MEASURED = (-9, -99, -999, -9999, 99, 999, 9999)
_PLACEHOLDERS = (*_NEVER_MEASURED, 0, -1, 9, 9.99, -9.99, 99.9, -99.9, 99.99, -99.99, 999.9, -999.9)
_FAR, _ABSURD = 10.0, 100.0
"""In standard deviations of the other rows."""


def check_placeholders(source: TableSource, objects: Columns) -> None:
    """A model may give any of these numbers a meaning, so one is refused only far from the column's other values."""
    for name, values in objects.items():
        suspect = np.isin(values, _PLACEHOLDERS)
        if len(values) > 1 and values[0] in _NEVER_MEASURED and np.all(values == values[0]):
            source.refuse(
                suspect, f"{source.written(name)} is {values[0]:g} in every row, so it has no values"
            )
        others = values[~suspect]
        if len(np.unique(others[:1000])) < 5:
            continue
        far = suspect & (np.abs(values - others.mean()) > _FAR * others.std())
        source.refuse(
            far,
            f"{source.written(name)} = {values[np.argmax(far)]:g} is a placeholder, since the other rows run from "
            f"{others.min():g} to {others.max():g}. Fill it in, or leave such rows out with data.keep",
        )
        low, middle, high = np.percentile(values, [10, 50, 90])
        if high > low and (absurd := np.abs(values - middle) > _ABSURD * (high - low) / 2.56).any():
            source.note(
                Reason(
                    f"{source.places(absurd)}: {source.written(name)} = {values[np.argmax(absurd)]:g} is far from the "
                    f"other rows, most of which lie between {low:g} and {high:g}, and may decide the fit. Check it."
                )
            )
