"""A user's table as the catalogue of a study."""

import os

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.study.loading import Loaded, nearest
from tauprobe.study.selecting import Classifiers
from tauprobe.tables import read_table


class CatalogueFile:
    """The rows that `keep` and detection leave. `observed` are the columns to fit, if the file has them."""

    def __init__(self, loaded: Loaded, model: Model, observed: tuple[str, ...]) -> None:
        self._section = section = loaded.study.data
        self._model = model
        known = (*model.required, *model.optional, TRUE_TYPE)
        for name in section.columns:
            if name not in known:
                raise StudyError(
                    f"data.columns.{name} is not a column of the model; {nearest(name, known)} "
                    '(write: model name = "name in the file")'
                )
        on_disk = isinstance(section.file, str | os.PathLike)
        self._table = read_table(loaded.path(section.file) if on_disk else section.file)
        self._source = os.fspath(section.file) if on_disk else self._table.source
        self._funnel = {"read": len(self._table)}
        for name, (low, high) in section.keep.items():
            ours = next((own for own in known if section.columns.get(own, own) == name), name)
            values = self._table.numbers(name, kind=model.column_kinds.get(ours, "value"))
            self._table = self._table.take((values >= low) & (values < high))
            self._count("kept", f"data.keep.{name} = [{low:g}, {high:g}]")
        self._detect()

        def wanted(name: str) -> bool:
            named = name in model.required or name in section.columns or section.features is not None
            return named or self._table.find(name) is not None

        self._observed = tuple(filter(wanted, observed))
        if not section.select:
            self._columns(self._observed)

    def selected(self, classifiers: Classifiers) -> Data:
        if self._section.select:
            self._table = self._table.take(classifiers.judge(self._table, self._columns))
            self._count("selected", "the classifiers, which accept none of them")
        return Data(
            Catalogue.of(self._columns(self._observed)), self._source, self._funnel, self._table.notes
        )

    def _detect(self) -> None:
        required = self._columns(self._model.required)
        seen = self._model.detects(required)
        if self._section.select:
            self._table = self._table.take(seen)
            self._count("detected", "the detection limit m_lim")
        elif not seen.all():
            row = int(np.argmin(seen))
            values = ", ".join(f"{name} = {required[name][row]:g}" for name in self._model.required[:4])
            raise DataError(
                f"{self._table.source}, {self._table.where(row)}: {values} is beyond the detection limit m_lim "
                f"({np.sum(~seen):,} of {len(seen):,} rows are), so this cannot be the selected sample. "
                "Correct the limit, or set select = true under [data] to apply the selection to the file"
            )
        elif not len(seen):
            raise DataError(f"{self._table.source} has no rows")

    def _count(self, step: str, cause: str) -> None:
        self._funnel[step] = len(self._table)
        if not len(self._table):
            raise DataError(
                f"none of the {self._funnel['read']:,} rows of {self._table.source} is left after {cause}"
            )

    def _columns(self, names: tuple[str, ...]) -> Columns:
        return {name: self._column(name) for name in names}

    def _column(self, name: str) -> Floats:
        bare_list = self._table.names == ("col1",) and (name,) == self._model.required
        written = self._section.columns.get(name, "col1" if bare_list else name)
        try:
            return self._table.numbers(written, kind=self._model.column_kinds.get(name, "value"))
        except DataError as error:
            if name in self._section.columns or self._table.find(written) is not None:
                raise
            advice = f'To use another column, name it under [data]: columns = {{ {name} = "..." }}'
            raise DataError(f"{error}{'' if str(error).endswith(('.', '?')) else '.'} {advice}") from None
