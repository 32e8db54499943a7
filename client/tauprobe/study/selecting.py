"""The study's classifiers, as the numerics and the data see them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, length
from tauprobe.errors import StudyError
from tauprobe.models.model import TRUE_TYPE
from tauprobe.report.progress import Bars
from tauprobe.sampling.sample import Selector
from tauprobe.study.loading import Loaded

if TYPE_CHECKING:
    from tauprobe.querying import Pipeline
    from tauprobe.tables import Table


class Classifiers:
    def __init__(self, pipeline: "Pipeline", loaded: Loaded, bars: Bars) -> None:
        self._pipeline, self._bars, model = pipeline, bars, loaded.model
        self._aliases = model.aliases
        offered = (*model.required, *model.optional, TRUE_TYPE)
        for name, inputs in zip(pipeline.names, pipeline.inputs, strict=True):
            if missing := [column for column in inputs if self._own(column) not in offered]:
                raise StudyError(
                    f"classifier '{name}' needs {', '.join(missing)}, but the model draws only {', '.join(offered)}. "
                    "Add what is missing to the model, or register the classifier with these names"
                )
        self._asked = tuple(dict.fromkeys(column for inputs in pipeline.inputs for column in inputs))
        seen = tuple(dict.fromkeys(map(self._own, self._asked)))
        thresholds = np.array([stage.threshold for stage in loaded.study.classifiers])
        self.selector = Selector(seen, thresholds, self._score)
        """For draws. Its inputs are all of the model's columns that decide an answer."""

    def judge(self, table: "Table", read: Callable[[tuple[str, ...]], Columns]) -> Mask:
        """Which rows of a real catalogue pass. `read` gives the table's columns under the model's names."""
        if not self.selector.inputs:
            return np.ones(len(table), dtype=bool)
        return self.selector.passes(read(self.selector.inputs))

    def _own(self, column: str) -> str:
        return self._aliases.get(column, column)

    def _score(self, objects: Columns) -> Floats:
        self._bars.expect(length(objects))
        renamed = {name: objects[self._own(name)] for name in self._asked}
        return self._pipeline.ask(renamed or objects).scores
