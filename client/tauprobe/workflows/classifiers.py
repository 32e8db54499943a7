"""The study's classifiers, as the numerics and the data see them."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, length, take
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import StudyError
from tauprobe.lightcurves.photometry import INPUTS, Photometry
from tauprobe.lightcurves.rendering import COLUMNS, Renderer
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE
from tauprobe.models.survey.photoz.columns import DEGENERACY, SCATTER, TRUE_Z, at_true_redshift
from tauprobe.report.progress import Bars
from tauprobe.sampling.executor import Executor, batches, task_size
from tauprobe.sampling.sample import passing, with_score
from tauprobe.sampling.selector import Selector
from tauprobe.workflows.table_rows import Read, TableRows, further_columns, own_curves, refuse_truth

if TYPE_CHECKING:
    from tauprobe.querying.pipeline import Pipeline
    from tauprobe.tables import Table

_RENDERED = (
    "The catalogue is selected on real light curves, but corrected with rendered ones, whose noise is not that of "
    "the fits. This is an approximation: docs/lightcurves.md gives its measured size. To avoid it, name the "
    "survey's simulated fits and photometry in simulations.file and simulations.lightcurves."
)
_UNTRIMMED = " lightcurves.window trims only the rendered ones, unless lightcurves.peak is set."


class Classifiers:
    def __init__(self, pipeline: "Pipeline", loaded: LoadedStudy, bars: Bars, executor: Executor) -> None:
        self._pipeline, self._loaded, self._bars, model = pipeline, loaded, bars, loaded.model
        self._aliases = protocols.column_roles(model).aliases
        offered = (*model.required, *model.optional, TRUE_TYPE)
        declared = dict.fromkeys(column for inputs in pipeline.inputs for column in inputs)
        self._further = tuple(name for name in declared if self._own(name) not in (*offered, *INPUTS))
        """Columns that only a table can have."""
        self._refuse_unknown_inputs(offered)
        self._asked = {
            name: name if name in self._further else self._own(name)
            for name in declared
            if name not in INPUTS
        }
        """Each column that a classifier declares, other than a light curve's, with the model's name for it."""
        self._shown = tuple(dict.fromkeys(self._asked.values()))
        self._reads_curves = len(self._asked) < len(declared)
        self._renderer = _renderer(loaded, offered, self._reads_curves)
        self._rendered = tuple(name for name in COLUMNS if name in offered) if self._renderer else ()
        self._bands = ""
        """Those of the light curves that were read first."""
        self._warn_of_rendering()
        # A survey's own light curves show the type, and more than any of the model's columns.
        hidden = (INPUTS[0], TRUE_TYPE) if self._reads_curves and not self._renderer else ()
        # A table's rows keep no true redshift, and are rendered as they were fitted.
        self._at_true_z = (
            self._renderer is not None and SCATTER in offered and loaded.study.simulations is None
        )
        latent = (TRUE_Z, *DEGENERACY) if self._at_true_z else ()
        inputs = tuple(dict.fromkeys([*self._shown, *self._rendered, *hidden, *latent]))
        thresholds = np.array(pipeline.thresholds)
        self.selector = Selector(inputs, thresholds, self._score, executor, loaded.study.scoring_stage)
        """For draws. Its inputs are all that decides an answer."""

    def for_study(self, loaded: LoadedStudy) -> Self:
        """The same running classifiers, for a study that differs only in its catalogue and that catalogue's files."""
        other = copy.copy(self)
        other._loaded = loaded
        return other

    def judge(self, table: "Table", read: Read) -> Mask:
        """Which rows of a real catalogue pass."""
        if not self.selector.inputs:
            return np.ones(len(table), dtype=bool)
        return passing(self._of_catalogue(table, read), self.selector.thresholds)

    def judge_and_score(self, table: "Table", read: Read) -> tuple[Mask, Floats]:
        """Which rows pass, and their scores from the stage with `use_score`, by one query each."""
        scores = self._of_catalogue(table, read)
        return passing(scores, self.selector.thresholds), with_score({}, scores, self.selector.evidence)[
            SCORE
        ]

    def _of_catalogue(self, table: "Table", read: Read) -> Floats:
        if not len(table):
            return np.empty((0, len(self.selector.thresholds)))
        return self.rows(table, read, simulated=False).score(np.arange(len(table)))

    def rows(self, table: "Table", read: Read, simulated: bool) -> TableRows:
        """Reads all that the classifiers need of a table's rows, and asks nothing yet."""
        rendered, curves = self._rendered if simulated else (), None
        if self._reads_curves and not rendered:
            curves = own_curves(self._loaded, table, read, self._further, simulated)
            for note in (*curves.notes, *self._about_bands(curves.bands)):
                self._pipeline.warn(note)
        columns = {
            **read(
                tuple(name for name in dict.fromkeys([*self._shown, *rendered]) if name not in self._further)
            ),
            **further_columns(self._loaded, table, curves, self._further, simulated),
        }
        return TableRows(columns, curves, self._score_rows)

    def _refuse_unknown_inputs(self, offered: tuple[str, ...]) -> None:
        study = self._loaded.study
        for name, inputs in zip(self._pipeline.names, self._pipeline.inputs, strict=True):
            if (
                study.lightcurves is None
                and study.simulated_lightcurves is None
                and set(inputs) & set(INPUTS)
            ):
                raise StudyError(
                    f"classifier '{name}' reads light curves. Add a [lightcurves] table that says how the objects "
                    "are observed, with at least cadence and depth, or name a simulation's in simulations.lightcurves"
                )
            missing = [column for column in inputs if column in self._further]
            if missing and study.simulations is None:
                raise StudyError(
                    f"classifier '{name}' needs {', '.join(missing)}, but the model draws only {', '.join(offered)}. "
                    "Add what is missing to the model, register the classifier with these names, or correct with a "
                    "table of [simulations] that has them"
                )
            refuse_truth(name, missing)

    def _warn_of_rendering(self) -> None:
        study = self._loaded.study
        if self._renderer is None or study.lightcurves is None:
            return
        for note in self._renderer.notes:
            self._pipeline.warn(note)
        if study.data.file is not None:
            asked = study.data.select or study.scores_catalogue
            self._pipeline.warn(_RENDERED + _UNTRIMMED * (asked and study.lightcurves.peak is None))

    def _about_bands(self, bands: str) -> Iterator[str]:
        self._bands = self._bands or bands
        if bands != self._bands:
            yield (
                f"The data's light curves have the bands {', '.join(self._bands)}, but the simulation's have "
                f"{', '.join(bands)}, so a classifier may treat them differently. List the common ones in "
                "lightcurves.bands."
            )

    def _score_rows(self, objects: Columns, curves: Photometry | None) -> Floats:
        if curves is None:
            return self._score(objects)
        self._bars.expect(len(curves))
        return self._ask(objects, curves)

    def _score(self, objects: Columns) -> Floats:
        count, renderer, executor = length(objects), self._renderer, self.selector.executor
        self._bars.expect(count)
        if renderer is None:
            return self._ask(objects)
        step = min(task_size(executor, count), renderer.objects_at_once)
        described = {name: objects[name] for name in self._rendered}
        if self._at_true_z:
            described |= at_true_redshift(objects)
        chunks = (take(described, slice(start, start + step)) for start in range(0, count, step))
        scores, done = np.empty((count, len(self.selector.thresholds))), 0
        # Small chunks are queried together, to keep the servers busy.
        for parts in batches(executor.map(renderer.render, chunks), len, renderer.objects_at_once // 2):
            curves = Photometry.join(parts)
            rows = slice(done, done := done + len(curves))
            scores[rows] = self._ask(take(objects, rows), curves)
        return scores

    def _ask(self, objects: Columns, curves: Photometry | None = None) -> Floats:
        renamed = {name: objects[own] for name, own in self._asked.items()}
        return self._pipeline.ask(
            {**renamed, **({} if curves is None else curves.columns())} or objects
        ).scores

    def _own(self, column: str) -> str:
        return self._aliases.get(column, column)


def _renderer(loaded: LoadedStudy, offered: tuple[str, ...], needed: bool) -> Renderer | None:
    section = loaded.study.lightcurves
    if section is None or not loaded.study.classifiers or loaded.study.simulated_lightcurves is not None:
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
