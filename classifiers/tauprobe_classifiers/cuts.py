"""Ranges on columns."""

import numpy as np
from numpy.typing import NDArray

from tauprobe_service import Classifier, Columns, ModelError


class Cuts(Classifier):
    """Scores 1 where every `column = [low, high]` holds, ends included, and 0 elsewhere."""

    thread_safe = True

    def __init__(self, /, **ranges: list[float]) -> None:
        if not ranges:
            raise ModelError("give at least one range, such as options = { m = [-inf, 0.1] }")
        for name, ends in ranges.items():
            if len(ends) != 2 or not ends[0] <= ends[1]:
                raise ModelError(
                    f"option {name} = {ends} must be [low, high], with low <= high. "
                    "Use -inf or inf for an open end."
                )
        self.inputs = list(ranges)
        self._ranges = ranges

    def score(self, columns: Columns) -> NDArray[np.bool_]:
        inside = [
            (columns[name] >= low) & (columns[name] <= high) for name, (low, high) in self._ranges.items()
        ]
        return np.asarray(np.all(inside, axis=0))
