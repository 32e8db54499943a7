"""Mocks that were made elsewhere, each read and selected as the study's catalogue is."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.config.by_parameter import parameters_with
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.validate import ValidateSection
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import Data
from tauprobe.inputs.catalogue_file import CatalogueFile
from tauprobe.inputs.simulated_fits import SimulatedFits, refuse_shared_objects
from tauprobe.inputs.simulated_truth import check_stated, exactly_known, read_recorded
from tauprobe.inputs.simulated_types import is_ia
from tauprobe.inputs.source import FILE, TableSource
from tauprobe.lightcurves.library import matching_files
from tauprobe.lightcurves.photometry import INPUTS
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.models.survey.model import Survey
from tauprobe.results.mocks import FailedMock
from tauprobe.tables import Table
from tauprobe.workflows.data import observed_columns
from tauprobe.workflows.session import Session
from tauprobe.workflows.table_rows import Read
from tauprobe.workflows.validation.mocks import Mock


@dataclass(frozen=True)
class MockFiles:
    """The tables of one mock, and the patterns that name its light curves."""

    name: str
    tables: list[Any]
    lightcurves: list[str] | None = None


def list_files(loaded: LoadedStudy, section: ValidateSection) -> list[MockFiles]:
    """Expand the patterns of `validate.files`, and check the keys that go with them. No file is read yet."""
    _check_truth(loaded.model, section.truth)
    mocks: list[list[Any]] = []
    for entry in section.files or ():
        matches = [_matches(loaded, one) for one in (entry if isinstance(entry, list) else [entry])]
        if len({len(found) for found in matches}) != 1:
            raise StudyError(
                "validate.files: the patterns of an inner list name the files of each mock, so they must match "
                f"equally many; they match {', '.join(str(len(found)) for found in matches) or 'none'}"
            )
        mocks += map(list, zip(*matches, strict=True))
    paths = [one.resolve() for tables in mocks for one in tables if isinstance(one, Path)]
    if repeated := [path for k, path in enumerate(paths) if path in paths[:k]]:
        raise StudyError(f"validate.files names {repeated[0]} twice, but the mocks must be independent")
    curves = section.lightcurves
    if curves is not None and len(curves) not in (1, len(mocks)):
        raise StudyError(
            f"validate.lightcurves has {len(curves)} entries for {len(mocks)} mocks. Give one for each mock, in "
            "the order of their files, or one pattern for all"
        )
    return [
        MockFiles(_name(loaded, tables, k), tables, curves and [curves[k % len(curves)]])
        for k, tables in enumerate(mocks)
    ]


def read_mocks(
    session: Session, section: ValidateSection, files: list[MockFiles]
) -> Iterator[Mock | FailedMock]:
    """A fault in one mock's files fails that mock alone. A classifier that fails stops the validation."""
    asked = section.select or session.loaded.study.scores_catalogue
    if asked and section.lightcurves is None and set(INPUTS) & set().union(*session.pipeline.inputs):
        raise StudyError(
            "the classifiers read light curves, so name those of the mocks in validate.lightcurves. If the mocks "
            "have been through the classifiers already, set validate.select = false, and name the column of any score "
            "that is used in data.score"
        )
    measured, seen = protocols.column_roles(session.loaded.model).predicted[0], dict[bytes, str]()
    for one in files:
        try:
            mock = _read(session, section, one)
            values = np.sort(mock.data.catalogue.objects[measured]).tobytes()
            if (first := seen.setdefault(values, one.name)) != one.name:
                raise DataError(f"it holds the same objects as {first}, but the mocks must be independent")
            yield mock
        except DataError as error:
            yield FailedMock(one.name, str(error))


def _read(session: Session, section: ValidateSection, files: MockFiles) -> Mock:
    study, model = session.loaded.study, session.loaded.model
    changes = {
        "file": files.tables,
        "select": True,
        "columns": study.data.columns if section.columns is None else section.columns,
        # A test on the name of the file picks out the catalogue's own files.
        "keep": {name: test for name, test in study.data.keep.items() if name != FILE},
    }
    loaded = session.loaded.with_study(data=study.data.model_copy(update=changes))
    if files.lightcurves is not None:
        curves = (study.lightcurves or LightcurvesSection()).model_copy(update={"file": files.lightcurves})
        loaded = loaded.with_study(lightcurves=curves)
    # A mock is fitted in the columns that the catalogue is.
    observed = tuple(
        one for one in observed_columns(study.data, model) if one in session.data.catalogue.columns
    )
    table, classifiers = CatalogueFile(loaded, observed), session.classifiers.for_study(loaded)
    fits = session.simulations if isinstance(session.simulations, SimulatedFits) else None

    def scorer(rows: Table, read: Read) -> tuple[Mask, Floats]:
        passed, scores = classifiers.judge_and_score(rows, read)
        return passed | (not section.select), scores

    judge = classifiers.judge if section.select else lambda rows, _: np.ones(len(rows), dtype=bool)
    data = table.selected(judge, fits, scorer if study.scores_catalogue else None)
    if lacking := [name for name in observed if name not in data.catalogue.columns]:
        raise DataError(f"it has no column {lacking[0]}, in which the catalogue is fitted")
    if fits is not None:
        refuse_shared_objects(data, fits.objects, fits.source)
    truth, notes = _truth(model, table.source, data, section.truth)
    # Some messages name the file, which would keep those that all the mocks share from being counted together.
    notes = [type(note)(note.replace(table.source.label, "The mock")) for note in (*data.notes, *notes)]
    return Mock(files.name, replace(data, notes=tuple(notes)), truth)


def _truth(
    model: Model, source: TableSource, data: Data, stated: dict[str, float]
) -> tuple[dict[str, float], list[str]]:
    """The values that are `stated`, and those that the SIM_ columns record; and warnings where the two disagree."""
    if not isinstance(model, Survey):
        return dict(stated), []
    source = source.detached()
    source.notes.clear()
    if not source.has("SIM_DLMAG"):
        if not stated:
            raise DataError(
                f"{source.label} has no SIM_DLMAG, so its cosmology is not known. Give it under [validate], as in "
                "truth = { Om = 0.3, w0 = -1 }"
            )
        return exactly_known(model, stated, tuple(stated)), []
    objects = {**data.catalogue.objects, TRUE_TYPE: (~is_ia(source)).astype(np.int8)}
    recorded = read_recorded(source, model, objects, data.catalogue.weight, stated)
    notes = [type(note)(note.replace("simulations.truth", "validate.truth")) for note in source.notes]
    return exactly_known(model, recorded.values, recorded.stated), notes


def _check_truth(model: Model, stated: dict[str, float]) -> None:
    if isinstance(model, Survey):
        check_stated(model, stated, "validate.truth")
    elif not stated:
        raise StudyError(
            "only a survey's truth can be read from SIM_ columns, so give that of the mocks under [validate], as in "
            f"truth = {{ {model.names[0]} = {model.fiducial[0]:g} }}"
        )
    else:
        parameters_with(model, stated, "validate.truth")


def _matches(loaded: LoadedStudy, entry: Any) -> list[Any]:
    if not isinstance(entry, str):
        return [entry]
    if not (found := matching_files(loaded.path(entry))):
        raise StudyError(f"validate.files: no file matches {loaded.path(entry)}")
    return found


def _name(loaded: LoadedStudy, tables: list[Any], index: int) -> str:
    if not all(isinstance(one, Path) for one in tables):
        return f"table {index + 1}"
    return " + ".join(
        os.fspath(one.relative_to(loaded.base) if one.is_relative_to(loaded.base) else one) for one in tables
    )
