"""The rows of a catalogue or of a simulation, as the classifiers are shown them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, take
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import DataError, StudyError
from tauprobe.inputs.column_names import IDENTIFIER, ColumnNames
from tauprobe.lightcurves.dataset_reader import Request
from tauprobe.lightcurves.matched import MatchedCurves, Rows
from tauprobe.lightcurves.photometry import Photometry
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.models import protocols
from tauprobe.models.survey.photoz.columns import SCATTER, is_photometric
from tauprobe.tables import Table

Read = Callable[[tuple[str, ...]], Columns]
"""Names that the model has ↦ those columns of a table."""

_TRUTH = re.compile(r"SIM_.*|TRUE_.*|.*_TRUE|GEN(TYPE|Z|_.*)|(SN)?TYPE|FAKE|TARGET", re.IGNORECASE)


@dataclass(frozen=True)
class TableRows:
    """`ask` scores objects with their own light curves, or with none if they have none."""

    columns: Columns
    curves: MatchedCurves | None
    ask: Callable[[Columns, Photometry | None], Floats]

    def score(self, rows: Integers) -> Floats:
        if self.curves is None:
            return self.ask(take(self.columns, rows), None)
        places, scores = zip(
            *(
                (at, self.ask(take(self.columns, rows[at]), curves))
                for at, curves in self.curves.batches(rows)
            ),
            strict=True,
        )
        return np.asarray(np.concatenate(scores)[np.argsort(np.concatenate(places))])

    def features(self, count: int) -> list[Floats]:
        """What is shown of the `count` rows, with each light curve reduced to a few numbers."""
        summaries = () if self.curves is None else self.curves.summaries(np.arange(count)).T
        return [*self.columns.values(), *summaries]


def refuse_truth(classifier: str, columns: list[str]) -> None:
    if truth := [name for name in columns if _TRUTH.fullmatch(name)]:
        raise StudyError(
            f"classifier '{classifier}' asks for {', '.join(truth)}, a simulation's truth, which real objects lack "
            "and which is withheld. A mock classifier may declare true_type, and the result then says so"
        )


def own_curves(
    loaded: LoadedStudy, table: Table, read: Read, further: tuple[str, ...], simulated: bool
) -> MatchedCurves:
    """The light curves of a table's rows. `further` columns are read with them where the files have them."""
    study, section = loaded.study, loaded.study.lightcurves or LightcurvesSection()
    written = study.simulated_lightcurves if simulated else section.file
    if written is None:
        raise StudyError(
            f"select = true puts the rows of {table.source} to classifiers that read light curves. "
            'Name the file that holds theirs under [lightcurves], as in file = "survey_HEAD.FITS"'
        )
    shared_id = section.id if not simulated or table.find(section.id or "") else None
    named_id = _columns(loaded, simulated).get(IDENTIFIER)
    known = read(tuple(name for name in ("z", "m", SCATTER) if name in loaded.model.required))
    identifier = (named_id or shared_id) if simulated else (shared_id or named_id)
    rows = Rows(table, identifier, known.get("z"), is_photometric(known) if SCATTER in known else None)
    # Where draws are rendered, the defaults of `bands` and `window` describe those.
    both_real, given = study.simulated_lightcurves is not None, section.model_fields_set
    return MatchedCurves(
        rows,
        [loaded.path(one) for one in ([written] if isinstance(written, str) else written)],
        section,
        Request(both_real and "bands" not in given, simulated, columns=_absent(table, further)),
        known.get("m"),
        windowed="window" in given if both_real else section.peak is not None,
    )


def further_columns(
    loaded: LoadedStudy, table: Table, curves: MatchedCurves | None, names: tuple[str, ...], simulated: bool
) -> Columns:
    """Columns that the model lacks, as they are written: in the table of fits, or else with the light curves."""
    aliases, parts = protocols.column_roles(loaded.model).aliases, table.parts
    spellings = ColumnNames.of(loaded.model, _columns(loaded, simulated), [part.table for part in parts])
    found = {}
    for name in names:
        found[name] = values = np.full(len(table), np.nan)
        for (_, rows, part), spelling in zip(parts, spellings, strict=True):
            if written := part.find(name) or spelling.find(aliases.get(name, name)):
                values[rows] = part.numbers(written)
            elif curves is not None:
                values[rows] = curves.column(name)[rows]
            if (lacking := np.isnan(values[rows])).any():
                raise DataError(
                    f"a classifier needs {name}, but {part.source} has no such column"
                    + f", nor has the light curve of its {part.where(int(lacking.argmax()))}"
                    * (curves is not None)
                    + f". {part.alternatives([name], [])}"
                )
    return found


def _absent(table: Table, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if not all(part.table.find(name) for part in table.parts))


def _columns(loaded: LoadedStudy, simulated: bool) -> Mapping[str, str]:
    simulations = loaded.study.simulations
    return simulations.columns if simulated and simulations else loaded.study.data.columns
