"""A user's table as the catalogue of a study."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Mask, take
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import DataError
from tauprobe.inference.catalogue import EVIDENCE, KNOWN_TYPE, Catalogue, Data
from tauprobe.inputs.column_names import IDENTIFIER
from tauprobe.inputs.evidence import about_rejected, catalogue_scores, known_types
from tauprobe.inputs.matching import labels
from tauprobe.inputs.placeholders import check_placeholders
from tauprobe.inputs.recorded_cuts import about_uncorrected_cuts
from tauprobe.inputs.repeats import without_repeats
from tauprobe.inputs.simulated_fits import SimulatedFits
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Note
from tauprobe.models import protocols
from tauprobe.models.model import SCORE
from tauprobe.row_filter import RowTest, absent_values, matching, spelled, values_found
from tauprobe.tables import Table

Judge = Callable[[Table, Callable[[tuple[str, ...]], Columns]], Mask]
"""A table, and a reader of its columns by the model's names ↦ which rows the classifiers accept."""
Scorer = Callable[[Table, Callable[[tuple[str, ...]], Columns]], tuple[Mask, Floats]]
"""A `Judge` that also gives each row's score."""

_PAIR_IS_RANGE = ". A pair is a range; for two values, write { values = [...] }"


class CatalogueFile:
    """The rows that `keep` and detection leave, each object once.

    `observed` are the columns to fit, if the file has them.
    """

    def __init__(self, loaded: LoadedStudy, observed: tuple[str, ...]) -> None:
        self._section = section = loaded.study.data
        self._model = loaded.model
        self._source = source = TableSource(loaded, "data", section.file, section.columns)
        self._study, self._uncut = loaded.study, source.detached()
        self._applies_cuts = section.select or loaded.is_variant
        self._funnel = {"read": len(source)}
        self._kept: dict[str, tuple[float, float]] = {}
        try:
            self._read(observed)
        except DataError as error:
            # A warning that would have come with the result may be what explains the error.
            raise DataError("\nAlso: ".join([str(error), *source.notes])) from None

    @property
    def source(self) -> TableSource:
        """The rows that are left. After `selected`, they are the catalogue's objects."""
        return self._source

    def _read(self, observed: tuple[str, ...]) -> None:
        section, model, source = self._section, self._model, self._source
        if not len(source):
            raise DataError(f"{source.table.source} has no rows")
        source.note_empty_files()
        if section.keep:
            self._apply_keep()
        if not (kept := protocols.kept_rows(model, source)).all():
            source.keep(kept)
            self._funnel["kept"] = len(source)
            if not len(source):
                raise self._nothing_left("the samples' `keep`")

        self._required = protocols.read_required(model, source)
        seen = model.detects(self._required)
        if self._applies_cuts:
            self._keep(seen, "detected", "the detection limit and cuts")
        elif not seen.all():
            shown = [name for name in protocols.column_roles(model).predicted if name in self._required]
            found = ", ".join(f"{name} = {self._required[name][np.argmin(seen)]:g}" for name in shown)
            source.refuse(
                ~seen,
                f"{found} is beyond the detection limit (m_lim) or a cut, so this cannot be the selected sample. "
                "Correct the limit, or set select = true under [data] to apply the selection to the file",
            )
        named = section.features is not None
        self._observed = tuple(
            name for name in observed if name in model.required or named or source.has(name)
        )
        if not section.select:
            self._fitted_columns()
        # From here on, the evidence is kept in step with the required columns.
        evidence: dict[str, NDArray[Any]] = {}
        if section.score is not None:
            evidence[SCORE] = catalogue_scores(source, section.score, model, self._required)
        if section.known_types:
            evidence[KNOWN_TYPE] = known_types(source, section.known_types, model, self._required)
        self._required = {**self._required, **evidence}

    def selected(
        self, judge: Judge, simulated: SimulatedFits | None = None, scorer: Scorer | None = None
    ) -> Data:
        """`simulated` is the study's table of simulated fits, which should have had the catalogue's cuts.

        A `scorer` is asked in place of the `judge`, and even about a catalogue that is selected already.
        """
        source = self._source
        if self._section.select:
            self._keep(self._ask(judge, scorer), "selected", "the classifiers, which accept none of them")
        elif scorer is not None:
            about_rejected(source, self._ask(judge, scorer))
        identifiers, objects = self._identifiers(), self._fitted_columns()
        if not (distinct := without_repeats(source, identifiers, objects)).all():
            self._keep(distinct, "distinct", "repeats are removed")
            identifiers, objects = (
                None if identifiers is None else identifiers[distinct],
                take(objects, distinct),
            )
        return Data(
            Catalogue.of(
                {**objects, **{name: self._required[name] for name in EVIDENCE if name in self._required}}
            ),
            source.name,
            self._funnel,
            (*source.notes, *about_uncorrected_cuts(self._study, self._uncut, source, simulated)),
            kept=self._kept,
            identifiers=identifiers,
            labels=labels(source),
            covariates=self._covariates(),
            from_simulation=any(map(self._is_positive, ("SIM_DLMAG", "SIM_ZCMB"))),
        )

    def _ask(self, judge: Judge, scorer: Scorer | None) -> Mask:
        """Which rows pass. Those of samples that the classifiers never saw do, and have no score."""
        source, passed = self._source, protocols.exempt(self._model, self._required)
        table, required, asked = source.table, self._required, ~passed
        source.keep(asked)
        self._required = take(required, asked)
        if scorer is None:
            passed[asked] = judge(source.table, self._columns)
        else:
            required = {**required, SCORE: np.full(len(asked), np.nan)}
            passed[asked], required[SCORE][asked] = scorer(source.table, self._columns)
        source.table, self._required = table, required
        return passed

    def _is_positive(self, name: str) -> bool:
        """Whether every row has a positive number in this column."""
        with suppress(DataError):
            return self._source.has(name) and bool(np.all(self._source.numbers(name, allow_missing=True) > 0))
        return False

    def _covariates(self) -> Columns:
        found = {}
        for name in filter(self._source.has, protocols.column_roles(self._model).tested):
            try:
                found[name] = self._source.numbers(name, allow_missing=True)
            except DataError as error:
                self._source.note(Note(f"The residuals were not tested against {name}: {error}"))
        return found

    def _apply_keep(self) -> None:
        source, tests = self._source, self._section.keep
        kept = matching(source, tests, "data.keep")
        left = source
        for name, written in tests.items():
            passed = matching(left, {name: written})
            if not passed.any():
                pair = _PAIR_IS_RANGE if isinstance(written, tuple) else ""
                raise self._nothing_left(
                    f"data.keep.{name} = {spelled(written)}; {values_found(left, name)}{pair}"
                )
            if (ends := RowTest.of(written).range) and not passed.all():
                self._kept[source.own(name)] = ends
            left = left.subset(passed)
        for name, written in tests.items():
            if absent := absent_values(left, name, written):
                try:
                    absent, found = absent_values(source, name, absent), values_found(source, name)
                except DataError:
                    continue  # in a row that is not kept
                if absent:
                    source.note(f"data.keep.{name} asks for {spelled(absent)}, which no row has; {found}.")
        source.keep(kept)
        self._funnel["kept"] = len(source)

    def _fitted_columns(self) -> Columns:
        objects = self._columns(self._observed)
        # A model that reads tables itself knows which of its values are possible.
        if not protocols.column_roles(self._model).checked:
            check_placeholders(self._source, objects)
        return objects

    def _identifiers(self) -> NDArray[np.str_] | None:
        try:
            return self._source.identifiers()
        except DataError as error:
            if IDENTIFIER in self._section.columns:
                raise
            self._source.note(
                Note(f"The objects are numbered, since their identifiers cannot be read: {error}")
            )
            return None

    def _keep(self, rows: Mask, step: str, cause: str) -> None:
        self._source.keep(rows)
        self._required = take(self._required, rows)
        self._funnel[step] = len(self._source)
        if not len(self._source):
            raise self._nothing_left(cause)

    def _nothing_left(self, cause: str) -> DataError:
        return DataError(
            f"none of the {self._funnel['read']:,} rows of {self._source.table.source} is left after {cause}"
        )

    def _columns(self, names: tuple[str, ...]) -> Columns:
        self._source.require([name for name in names if name not in self._required])
        return {
            name: self._required[name] if name in self._required else self._source.numbers(name)
            for name in names
        }
