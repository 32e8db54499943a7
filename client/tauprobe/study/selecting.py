"""The study's classifiers, as the numerics and the data see them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, length, take
from tauprobe.errors import StudyError
from tauprobe.lightcurves.photometry import INPUTS, Photometry
from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.rendering import COLUMNS, Renderer
from tauprobe.models.model import TRUE_TYPE
from tauprobe.report.progress import Bars
from tauprobe.sampling.sample import passing
from tauprobe.sampling.selector import Selector
from tauprobe.study.loading import Loaded

if TYPE_CHECKING:
    from tauprobe.querying import Pipeline
    from tauprobe.tables import Table


class Classifiers:
    def __init__(self, pipeline: "Pipeline", loaded: Loaded, bars: Bars) -> None:
        self._pipeline, self._loaded, self._bars, model = pipeline, loaded, bars, loaded.model
        self._aliases = model.aliases
        offered = (*model.required, *model.optional, TRUE_TYPE)
        for name, inputs in zip(pipeline.names, pipeline.inputs, strict=True):
            if loaded.study.lightcurves is None and set(inputs) & set(INPUTS):
                raise StudyError(
                    f"classifier '{name}' reads light curves. Add a [lightcurves] table that says how the "
                    "objects are observed, with at least cadence and depth"
                )
            if missing := [column for column in inputs if self._own(column) not in (*offered, *INPUTS)]:
                raise StudyError(
                    f"classifier '{name}' needs {', '.join(missing)}, but the model draws only {', '.join(offered)}. "
                    "Add what is missing to the model, or register the classifier with these names"
                )
        declared = dict.fromkeys(column for inputs in pipeline.inputs for column in inputs)
        self._asked = tuple(column for column in declared if column not in INPUTS)
        self._shown = tuple(dict.fromkeys(map(self._own, self._asked)))
        self._renderer = _renderer(loaded, offered, needed=len(self._asked) < len(declared))
        rendered = [name for name in COLUMNS if name in offered] if self._renderer else []
        thresholds = np.array([stage.threshold for stage in loaded.study.classifiers])
        self.selector = Selector(tuple(dict.fromkeys([*self._shown, *rendered])), thresholds, self._score)
        """For draws. Its inputs are all of the model's columns that decide an answer."""

    def judge(self, table: "Table", read: Callable[[tuple[str, ...]], Columns]) -> Mask:
        """Which rows of a real catalogue pass. `read` gives the table's columns under the model's names."""
        if not self.selector.inputs or not len(table):
            return np.ones(len(table), dtype=bool)
        section = self._loaded.study.lightcurves
        if section is None or self._renderer is None:
            return self.selector.passes(read(self.selector.inputs))
        if section.file is None:
            raise StudyError(
                f"select = true puts the rows of {table.source} to classifiers that read light curves. "
                'Name the file that holds theirs under [lightcurves], as in file = "survey_HEAD.FITS"'
            )
        observed = read_lightcurves(self._loaded.path(section.file), section)
        for note in observed.notes:
            self._pipeline.warn(note)
        curves = observed.of_catalogue(table, section.id or self._loaded.study.data.columns.get("id"))
        self._bars.expect(len(table))
        return passing(self._ask(read(self._shown), curves), self.selector.thresholds)

    def _own(self, column: str) -> str:
        return self._aliases.get(column, column)

    def _score(self, objects: Columns) -> Floats:
        self._bars.expect(length(objects))
        if self._renderer is None:
            return self._ask(objects)
        scores, step = np.empty((length(objects), len(self._pipeline.names))), self._renderer.objects_at_once
        for start in range(0, len(scores), step):
            some = take(objects, slice(start, start + step))
            scores[start : start + step] = self._ask(some, self._renderer.render(some))
        return scores

    def _ask(self, objects: Columns, curves: Photometry | None = None) -> Floats:
        renamed = {name: objects[self._own(name)] for name in self._asked}
        return self._pipeline.ask(
            {**renamed, **({} if curves is None else curves.columns())} or objects
        ).scores


def _renderer(loaded: Loaded, offered: tuple[str, ...], needed: bool) -> Renderer | None:
    section = loaded.study.lightcurves
    if section is None or not loaded.study.classifiers:
        return None
    if not needed:
        raise StudyError(
            "[lightcurves] has no effect, since no classifier reads light curves. Remove it, or add a stage "
            'such as plugin = "alert-cut"'
        )
    if "m" not in offered:
        raise StudyError("[lightcurves] needs a model that draws m, the peak magnitude")
    if "z" in offered and section.redshift is not None:
        raise StudyError("the model draws each object's redshift, so leave lightcurves.redshift out")
    if "z" not in offered and section.redshift is None:
        raise StudyError("the model draws no redshift, so give the objects' as lightcurves.redshift")
    return Renderer(section, loaded.model.populations, loaded.path)
