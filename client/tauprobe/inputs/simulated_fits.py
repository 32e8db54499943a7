"""A survey's own simulation as SNANA fits it: selected objects alone, with measured values and `SIM_` columns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, length, take
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import SimulationsSection
from tauprobe.errors import DataError
from tauprobe.inference.catalogue import Data
from tauprobe.inputs.column_names import IDENTIFIER
from tauprobe.inputs.evidence import simulated_scores
from tauprobe.inputs.magnitude_offset import REWEIGHTABLE, Estimate, MagnitudeOffset
from tauprobe.inputs.shared_rows import refits_in_both, repeated_rows, rows_in_both
from tauprobe.inputs.simulated_cosmology import COSMOLOGY
from tauprobe.inputs.simulated_truth import Recorded, check_stated, read_recorded, simulated_values
from tauprobe.inputs.simulated_types import populations
from tauprobe.inputs.simulations import Simulations
from tauprobe.inputs.source import FILE, TableSource
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.noise import ERRORS
from tauprobe.models.survey.tables.reading import assign_samples
from tauprobe.row_filter import RowTest, matching, spelled, values_found

_WEIGHT_COLUMNS = "SIM_WGT_POP", "SIM_WGT_POPULATION"
_MOST_SHIFTS = 4
"""A cut on m takes other rows once the magnitudes are shifted, so the offset is then measured again."""


@dataclass(frozen=True)
class SimulatedFits:
    """The rows that pass the study's cuts. `source` holds their other columns, in the same order."""

    objects: Columns
    """Their m is the table's, less SIM_MUSHIFT and plus `offset`."""
    weight: Floats
    """SIM_WGT_POP, scaled to a mean of 1."""
    recorded: Recorded
    source: TableSource
    samples: tuple[str, ...]
    """The names of the model's samples."""
    read: int
    offset: float | None
    """None until the study or a catalogue has set it."""
    with_offset: Callable[[float], "SimulatedFits"]
    """Makes the same table with another offset."""

    def matched_to(self, data: Data) -> "SimulatedFits":
        """On the catalogue's scale of magnitudes. A table that holds the catalogue's own objects is refused."""
        refuse_shared_objects(data, self.objects, self.source)
        found = self._offset_of(data)
        if self.offset is not None and found.too_large_to_reweight:
            raise DataError(
                f"with simulations.magnitude_offset = {self.offset:g}, the catalogue's magnitudes are still "
                f"{_apart(found.residuals)} than the simulation's, whose rows can be reweighted over only "
                f"{REWEIGHTABLE:g} mag. Set it to {self.offset + found.residuals.value:.3f}, or remove it to have it "
                "measured"
            )
        convention = found.significant and not found.is_real and found.odd_sample is None
        matched = self
        if self.offset is None and (found.too_large_to_reweight or convention):
            matched = self._shifted_to(data, found)
        if found.odd_sample is not None:
            index, offset = found.odd_sample
            matched.source.note(
                Reason(
                    f"Against the simulation, the magnitudes of the sample '{self.samples[index]}' are "
                    f"{_apart(offset)} than those of the other samples, which biases the cosmology. Put every file "
                    "of the catalogue, and every file of the simulation, on one zero point and one convention for m."
                )
            )
        return matched

    def given(self, model: Model) -> Simulations:
        """With the density that the rows were simulated from, under a model that is conditioned on a catalogue."""
        assert isinstance(model, Survey)
        truth, kept = simulated_values(model, self.objects, self.weight, self.recorded), length(self.objects)
        return Simulations(
            self.objects,
            # SIM_WGT_POP is the density of the nominal population over that of the broadened one that was drawn.
            truth.log_density - np.log(self.weight),
            flag=None,
            flag_name=None,
            generated=kept,
            notes=tuple(self.source.notes),
            table=self.source.table,
            centre=truth.centre,
            fitted={
                "read": self.read,
                "kept": kept,
                "truth": truth.values,
                "magnitude_offset": self.offset or 0.0,
            },
        )

    def weighted(self, factor: Floats) -> "SimulatedFits":
        """The rows whose `factor` is not 0, with their weights multiplied by it. They are never shifted again."""
        rows, weight = factor > 0, self.weight * factor
        grids = {name: grid[rows] for name, grid in self.recorded.grids.items()}
        return replace(
            self,
            objects=take(self.objects, rows),
            weight=weight[rows] / weight[rows].mean(),
            recorded=replace(self.recorded, grids=grids),
            source=self.source.subset(rows),
            offset=self.offset or 0.0,
        )

    def _offset_of(self, data: Data) -> MagnitudeOffset:
        distances = Distances(70.0, *(self.recorded.values[name] for name in COSMOLOGY))
        return MagnitudeOffset.measured(data.catalogue.objects, self.objects, self.weight, distances)

    def _shifted_to(self, data: Data, found: MagnitudeOffset) -> "SimulatedFits":
        shifted, rows, offset = (
            self.with_offset(found.residuals.value),
            len(self.source),
            found.residuals.value,
        )
        for _ in range(_MOST_SHIFTS):
            if len(shifted.source) == rows:
                break
            rows, offset = len(shifted.source), offset + shifted._offset_of(data).residuals.value
            shifted = self.with_offset(offset)
        stated = (
            f"The catalogue's magnitudes are {_apart(found.residuals._replace(value=offset))} than the simulation's, "
            "so the simulation was shifted to match."
        )
        if found.is_real:
            shifted.source.note(
                Reason(
                    f"{stated} But the errors suggest that the supernovae really differ in luminosity, by too much to "
                    "reweight. The shifted simulation then has the wrong depth, which biases the cosmology. "
                    "Simulate at the catalogue's luminosity."
                )
            )
        else:
            shifted.source.note(
                Note(
                    f"{stated} That is right for another zero point or convention, such as SNANA's MAG_OFFSET of 0.27. "
                    "To choose the shift yourself, give simulations.magnitude_offset."
                )
            )
        return shifted


def _apart(offset: Estimate) -> str:
    return f"{abs(offset.value):.3f} ± {offset.error:.3f} {'fainter' if offset.value > 0 else 'brighter'}"


def refuse_shared_objects(data: Data, simulated: Columns, source: TableSource) -> None:
    """m is not compared, since either table may have been shifted."""
    objects = data.catalogue.objects
    shared = rows_in_both(objects, simulated, ("z", "x1", "c", "x1_err", "c_err"))
    with suppress(DataError):
        if data.identifiers is not None and (identifiers := source.identifiers()) is not None:
            shared |= refits_in_both(objects, data.identifiers, simulated, identifiers)
    if shared.any():
        examples = "" if data.identifiers is None else f", such as {', '.join(data.identifiers[shared][:3])},"
        raise DataError(
            f"{shared.sum():,} of the catalogue's {len(shared):,} objects{examples} are also rows of the simulation, "
            f"{source.label}. Such a fit returns what was simulated, whatever its bias. Use a simulation with "
            "another seed, or divide the table, as in data.keep = { CID = { stop = 5000 } } and "
            "simulations.keep = { CID = { start = 5000 } }"
        )


def read_simulated_fits(loaded: LoadedStudy, section: SimulationsSection) -> SimulatedFits:
    assert isinstance(loaded.model, Survey)
    check_stated(loaded.model, section.truth)
    source = TableSource(loaded, "simulations", section.file, section.columns, simulated=True)
    if not len(source):
        raise DataError(f"{source.table.source} has no rows")
    source.note_empty_files()
    for part in source.by_file():
        if not part.has("m_err") and not part.has("x1_err"):
            raise DataError(
                f"{part.label} has no errors (mBERR, x1ERR, cERR), so it is not a table of light-curve fits. For a "
                "table of generated values, give simulations.density"
            )
    return _selected(loaded, section, source, section.magnitude_offset)


def _selected(
    loaded: LoadedStudy, section: SimulationsSection, whole: TableSource, offset: float | None
) -> SimulatedFits:
    """The rows of the `whole` table that pass the catalogue's cuts, once `offset` is added to their magnitudes."""
    model, source, added = loaded.model, whole.detached(), offset or 0.0
    assert isinstance(model, Survey)
    _keep(source, _shared_cuts(loaded), "data.keep", added)
    _keep(source, section.keep, "simulations.keep", offset=None)
    for index, sample in enumerate(model.section.samples):
        if sample.keep:
            rows = assign_samples(model.section, source) == index
            _keep(source, sample.keep, f"model.samples.{index}.keep", added, rows)
    objects = dict(protocols.read_required(model, source))

    def restrict(rows: Mask) -> None:
        source.keep(rows)
        objects.update(take(objects, rows))

    if (repeated := repeated_rows(objects, ("z", "m", "x1", "c", *ERRORS))).any():
        source.note(
            Note(
                f"{repeated.sum():,} of {len(source):,} simulated rows have the same fit as an earlier row, and each "
                f"is counted once. Left out: {source.places(repeated)}."
            )
        )
        restrict(~repeated)
    objects["m"] = objects["m"] + (added - _distance_shift(source))
    if not (passed := model.detects(objects)).any():
        raise DataError(f"no row of {source.label} passes the samples' cuts and detection limits")
    restrict(passed)
    if not (weighted := _population_weight(source) > 0).any():
        raise DataError(f"SIM_WGT_POP is 0 in every row of {source.label} that passes the cuts")
    restrict(weighted)
    objects["host"] = _hosts(source, objects)
    objects[TRUE_TYPE] = populations(source, model.populations, section.types)
    if (stray := (objects[TRUE_TYPE] > 0) & ~model.contaminated(objects)).any():
        source.note(
            f"{stray.sum():,} simulated contaminants are in samples with contaminated = false, and were left out."
        )
        restrict(~stray)
    objects.update(simulated_scores(loaded.study, source, model, objects))
    weight = _population_weight(source)
    weight /= weight.mean()
    stated = {name: value + added * (name == "M") for name, value in section.truth.items()}
    recorded = read_recorded(source, model, objects, weight, stated)
    names, again = (
        tuple(one.name for one in model.section.samples),
        partial(_selected, loaded, section, whole),
    )
    return SimulatedFits(objects, weight, recorded, source, names, len(whole), offset, again)


def _population_weight(source: TableSource) -> Floats:
    """Each row's SIM_WGT_POP, which undoes SNANA's broadening of the populations; 1 where a row has none."""
    weight = np.ones(len(source))
    for name in filter(source.has, reversed(_WEIGHT_COLUMNS)):
        weight = np.where(source.present(name), source.numbers(name, allow_missing=True), weight)
        source.refuse(weight < 0, f"{name} is negative, which no weight can be")
    return weight


def _distance_shift(source: TableSource) -> Floats:
    """Each row's SIM_MUSHIFT, which SNANA adds to its distance modulus but not to SIM_DLMAG; 0 where it has none."""
    if not source.has("SIM_MUSHIFT"):
        return np.zeros(len(source))
    return np.where(source.present("SIM_MUSHIFT"), source.numbers("SIM_MUSHIFT", allow_missing=True), 0.0)


def _shared_cuts(loaded: LoadedStudy) -> dict[str, Any]:
    """`data.keep` under the model's names, without any test that picks out the catalogue's files."""
    data = loaded.study.data
    own = {written.lower(): name for name, written in data.columns.items()}
    return {own.get(name.lower(), name): test for name, test in data.keep.items() if name != FILE}


def _keep(
    source: TableSource, tests: Mapping[str, Any], key: str, offset: float | None, among: Mask | None = None
) -> None:
    """Drop the rows `among` these that fail a test.

    Tests that the catalogue also had are given with the simulation's `offset`, since a range of m is on the
    catalogue's scale. With no `offset` the tests are the simulation's own, and apply to the table as it is written.
    """
    kept = np.ones(len(source), dtype=bool)
    among = kept.copy() if among is None else among
    for name, test in _applicable(source.subset(among), tests, key, offset is None) if among.any() else ():
        rows = source.subset(tested := among & kept)
        kept[tested] = matching(rows, {name: test}, f"In the simulation, {key}")
        if offset is not None and source.own(name) == "m" and (ends := RowTest.of(test).range):
            m = rows.numbers(name, allow_missing=True) + (offset - _distance_shift(rows))
            kept[tested] = (m >= ends[0]) & (m < ends[1])
        if not (kept & among).any():
            raise DataError(
                f"no simulated row passes {key}.{name} = {spelled(test)}; {values_found(rows, name)}"
            )
    source.keep(kept)


def _applicable(
    source: TableSource, tests: Mapping[str, Any], key: str, required: bool
) -> Iterator[tuple[str, Any]]:
    """The tests that can be made on the simulation. One on the identifier names objects of the catalogue alone."""
    identifiers = {IDENTIFIER, "cid", "snid", source.written(IDENTIFIER).lower()}
    for name, test in tests.items():
        lacking = [part.label for part in source.by_file() if not part.has(name) and name != FILE]
        if not required and name.lower() in identifiers:
            continue
        if not lacking:
            yield name, test
        elif required or source.has(name):
            raise DataError(
                f"{key}.{name} must apply to every simulated row, but {', '.join(lacking)} has no such column. "
                "Add it, or make the cut in one sample's `keep`"
            )
        else:
            score = name.upper().startswith("PROB_")
            source.note(
                Reason(
                    f"{key}.{name} cannot be applied to the simulation, which has no such column. If that cut depends "
                    "on brightness, colour or stretch, this selection is not corrected and the fit is biased. Add the "
                    f"column to the simulation{', or that classifier under [[classifiers]]' * score}."
                )
            )


def _hosts(source: TableSource, objects: Columns) -> Floats:
    """Each row's chance of a massive host.

    A row of a file with no host masses takes the chance of a row at its redshift in another file. Otherwise every such
    row would fall in the groups of low mass.
    """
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
