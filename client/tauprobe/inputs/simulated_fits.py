"""A survey's own simulation as SNANA fits it: selected objects alone, with measured values and `SIM_` columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, length
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import SimulationsSection
from tauprobe.errors import DataError, StudyError, nearest
from tauprobe.inputs.column_names import IDENTIFIER
from tauprobe.inputs.simulated_truth import Recorded, read_recorded, simulated_values
from tauprobe.inputs.simulations import Simulations
from tauprobe.inputs.source import FILE, TableSource
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.tables.reading import assign_samples
from tauprobe.row_filter import matching, spelled, values_found

_TYPE_COLUMNS = "SIM_GENTYPE", "SIM_TYPE_INDEX"


@dataclass(frozen=True)
class SimulatedFits:
    """The rows that pass the study's cuts. `source` holds their other columns, in the same order."""

    objects: Columns
    recorded: Recorded
    source: TableSource
    read: int

    def given(self, model: Model) -> Simulations:
        """With the density that they were simulated from, under a model that is conditioned on a catalogue."""
        assert isinstance(model, Survey)
        truth = simulated_values(model, self.objects, self.recorded)
        return Simulations(
            self.objects,
            truth.log_density,
            flag=None,
            flag_name=None,
            generated=length(self.objects),
            notes=tuple(self.source.notes),
            table=self.source.table,
            centre=truth.centre,
            fitted={"read": self.read, "kept": length(self.objects), "truth": truth.values},
        )


def read_simulated_fits(loaded: LoadedStudy, section: SimulationsSection) -> SimulatedFits:
    model = loaded.model
    assert isinstance(model, Survey)
    source = TableSource(loaded, "simulations", section.file, section.columns, simulated=True)
    read = len(source)
    for part in source.by_file():
        if not part.has("m_err") and not part.has("x1_err"):
            raise DataError(
                f"{part.label} has no errors (mBERR, x1ERR, cERR), so it is not a table of light-curve fits. For a "
                "table of generated values, give simulations.density"
            )
    _keep(source, _shared_cuts(loaded), "data.keep")
    _keep(source, section.keep, "simulations.keep", required=True)
    for index, sample in enumerate(model.section.samples):
        if sample.keep:
            rows = assign_samples(model.section, source) == index
            _keep(source, sample.keep, f"model.samples.{index}.keep", rows)
    objects = protocols.read_required(model, source)
    if not (passed := model.detects(objects)).any():
        raise DataError(f"no row of {source.label} passes the samples' cuts and detection limits")
    source.keep(passed)
    objects = {name: values[passed] for name, values in objects.items()}
    objects["host"] = _hosts(source, objects)
    objects[TRUE_TYPE] = _populations(source, model, section.types)
    contaminated = model.contaminated(objects)
    if (stray := (objects[TRUE_TYPE] > 0) & ~contaminated).any():
        source.note(
            f"{stray.sum():,} simulated contaminants are in samples with contaminated = false, and were left out."
        )
        source.keep(~stray)
        objects = {name: values[~stray] for name, values in objects.items()}
    return SimulatedFits(objects, read_recorded(source, model, objects, section.truth), source, read)


def _shared_cuts(loaded: LoadedStudy) -> dict[str, Any]:
    """`data.keep` under the model's names, without the tests that pick out particular objects or files."""
    data = loaded.study.data
    own = {written.lower(): name for name, written in data.columns.items()}
    return {own.get(name.lower(), name): test for name, test in data.keep.items() if name != FILE}


def _keep(
    source: TableSource, tests: Mapping[str, Any], key: str, among: Mask | None = None, required: bool = False
) -> None:
    kept = np.ones(len(source), dtype=bool)
    among = kept.copy() if among is None else among
    for name, test in _applicable(source.subset(among), tests, key, required) if among.any() else ():
        tested = among & kept
        kept[tested] = matching(source.subset(tested), {name: test}, f"In the simulation, {key}")
        if not (kept & among).any():
            found = values_found(source.subset(tested), name)
            raise DataError(f"no simulated row passes {key}.{name} = {spelled(test)}; {found}")
    source.keep(kept)


def _applicable(
    source: TableSource, tests: Mapping[str, Any], key: str, required: bool
) -> Iterator[tuple[str, Any]]:
    for name, test in tests.items():
        lacking = [part.label for part in source.by_file() if not part.has(name) and name != FILE]
        if not required and source.own(name) == IDENTIFIER:
            continue
        if not lacking:
            yield name, test
        elif required or source.has(name):
            raise DataError(
                f"{key}.{name} must apply to every simulated row, but {', '.join(lacking)} has no such column. "
                "Add it, or make the cut in one sample's `keep`"
            )
        else:
            source.note(
                f"{key}.{name} cannot be applied to the simulation, which has no such column. If that cut depends "
                "on brightness, colour or stretch, the fit is biased."
            )


def _hosts(source: TableSource, objects: Columns) -> Floats:
    """Rows of a file that has no masses take the hosts of their neighbours, or all would count as of low mass."""
    host = objects["host"].copy()
    if not np.ptp(host):
        return host
    known = source.numbers("host_mass", allow_missing=True) > 0
    lacking = np.bincount(source.files, known)[source.files] == 0
    if not lacking.any() or not known.any():
        return host
    place = objects["z"] + 100.0 * objects["sample"]
    donors = np.flatnonzero(known)[np.argsort(place[known])]
    host[lacking] = host[donors[np.searchsorted(place[donors], place[lacking]).clip(0, len(donors) - 1)]]
    source.note(
        f"{source.subset(lacking).label} has no host masses, so each row takes that of another simulated object of "
        "its sample and redshift."
    )
    return host


def _populations(source: TableSource, model: Survey, types: Mapping[str, Any]) -> Integers:
    names = model.populations
    population: NDArray[Any]
    if types:
        population = _by_key(source, names, types)
    elif source.has(TRUE_TYPE):
        population = source.numbers(TRUE_TYPE)
        source.refuse(
            ~np.isin(population, range(len(names))), f"{TRUE_TYPE} must be from 0 to {len(names) - 1}"
        )
    else:
        population = ~is_ia(source)
        if population.any() and len(names) == 1:
            raise DataError(
                f"{population.sum():,} of the {len(source):,} simulated rows are not Ia, but the model has no "
                "contaminants. Add [[model.contaminants]], as `tauprobe init --catalogue` does, or if the catalogue "
                "is pure, leave them out with simulations.keep"
            )
        if population.any() and len(names) > 2:
            raise StudyError(
                "the model has several contaminants, so say which rows are of each, as in simulations.types = "
                f"{{ Ia = {{ SIM_GENTYPE = 1 }}, {names[1]} = {{ SIM_GENTYPE = [20, 21] }} }}"
            )
    population = population.astype(np.int8)
    for name, count in zip(names, np.bincount(population, minlength=len(names)), strict=True):
        if not count:
            raise DataError(
                f"no simulated row of '{name}' passes the cuts, so its selection cannot be measured. Add a file of "
                "them to simulations.file, say which rows they are in simulations.types, or remove that population"
            )
    return population


def _by_key(source: TableSource, names: tuple[str, ...], types: Mapping[str, Any]) -> Integers:
    population = np.full(len(source), -1)
    for name, tests in types.items():
        if name not in names:
            raise StudyError(f"simulations.types: there is no population '{name}'; {nearest(name, names)}")
        population[(population < 0) & matching(source, tests)] = names.index(name)
    source.refuse(population < 0, "simulations.types gives this row no population")
    return population


def is_ia(source: TableSource) -> Mask:
    """Rows of type 1, which is SNANA's usual one for Ia, or else those that were simulated with SALT."""

    def column(name: str) -> Any:
        return source.numbers(name, allow_missing=True) if source.has(name) else np.full(len(source), np.nan)

    code = np.full(len(source), np.nan)
    for name in _TYPE_COLUMNS:
        code = np.where(np.isnan(code), column(name), code)
    salt, unknown = (column("SIM_alpha") > 0) & ~(column("SIM_TEMPLATE_INDEX") > 0), np.isnan(code)
    if np.any(code == 1) or salt.any():
        ia = np.where(unknown, salt, code == 1) if np.any(code == 1) else salt
        if (untyped := unknown & ~ia).any():
            source.note(
                f"The rows of {source.subset(untyped).label} have no SIM_GENTYPE or SIM_alpha, and are taken for "
                "contaminants. To say otherwise, give simulations.types."
            )
        files = source.files
        if (doubtful := (np.bincount(files, salt & ~ia) > 0.9 * np.bincount(files))[files]).any():
            source.note(
                f"The rows of {source.subset(doubtful).label} have a SIM_alpha, as Ia do, but their type is not 1, so "
                "they are taken for contaminants. To say otherwise, give simulations.types."
            )
        return np.asarray(ia)
    if unknown.all() or np.ptp(code) == 0:
        return np.ones(len(source), dtype=bool)
    name = next(name for name in _TYPE_COLUMNS if source.has(name))
    raise DataError(
        f"it is not clear which simulated rows are Ia: {values_found(source, name)}. Give simulations.types, as in "
        f"{{ Ia = {{ {name} = 10 }} }}"
    )
