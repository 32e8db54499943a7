"""The survey behind the model interface. Densities are conditional on each object's redshift and host."""

import copy
from collections.abc import Collection, Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.errors import DataError
from tauprobe.memo import Memo
from tauprobe.models.protocols import ColumnRoles, Conditional, HubbleDiagram, ScoreRows, Source
from tauprobe.models.survey import design, detection, remedies
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.covariates import covariates
from tauprobe.models.survey.drawing import DIMENSIONS, Drawing
from tauprobe.models.survey.laws.base import Gradient
from tauprobe.models.survey.noise import COVARIANCES, ERRORS, covariance, covariance_entries, kalman_update
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.photoz import columns as photoz
from tauprobe.models.survey.populations import Populations, PopulationsAt
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.sparse_groups import merge_sparse
from tauprobe.models.survey.tables import reading
from tauprobe.row_filter import matching


class Survey(Conditional):
    dimensions = DIMENSIONS
    required: tuple[str, ...] = ("sample", "z", "z_hel", "host", "m", "x1", "c", *ERRORS, *COVARIANCES)
    column_roles = ColumnRoles(
        predicted=("m", "x1", "c"),
        readable=("z", "z_hel", "m", "x1", "c", *ERRORS, *COVARIANCES, *reading.FURTHER),
        covariates=("z",),
        tested=("host_mass",),
        aliases=reading.ALIASES,
        kinds=reading.KINDS,
        noisy=True,
        spellings=reading.SPELLINGS,
        checked=True,
    )

    def __init__(self, section: SurveySection) -> None:
        self._table = table = ParameterTable(section.fiducial)
        self._section, self._populations = section, Populations(section, table)
        if section.photoz is not None:
            self.dimensions, self.required = DIMENSIONS + 1, (*self.required, *photoz.COLUMNS)
        detection.add_parameters(section.samples, table)
        self.parameters, self._values = table.free(section), table.values
        self.populations = ("Ia", *(contaminant.name for contaminant in section.contaminants))
        curves = {f"{one.name}_{key}" for one in section.samples for key in detection.CURVE}
        self._detecting, self._fits_curves = True, bool(curves & set(self.names))
        self._forget()
        by_host = any(one.low is not None for one in section.dependences.values())
        self._uses_host = (
            by_host or section.mass_step is not None or "mass_step" in {*self.names, *section.fiducial}
        )
        self._design = design.from_rates(section, self._at(self.fiducial).distances, self._uses_host)

    @property
    def section(self) -> SurveySection:
        return self._section

    @property
    def values(self) -> Values:
        """The values of all parameters, fitted or not."""
        return self._values

    @property
    def bins(self) -> Mapping[str, float]:
        """The redshift of each parameter that is a distance."""
        return self._populations.bins

    @property
    def ia_names(self) -> list[str]:
        """The fitted parameters that describe the Ia."""
        return [name for name in self.names if name in self._populations.ia_names]

    def varied(self, values: Values, fitted: Collection[str] | None = None) -> Self:
        """The model with other values, and perhaps other fitted parameters. Binned distances follow the cosmology."""
        changed, merged = self._copy(), {**self._values, **values}
        distances = Distances(self._section.H0, merged["Om"], merged["w0"], merged["wa"])
        merged |= {name: float(distances.at(np.array([z]))[0]) for name, z in self._populations.bins.items()}
        changed.parameters = self._table.chosen(merged, self.names if fitted is None else fitted)
        changed._values = merged | {parameter.name: parameter.value for parameter in changed.parameters}
        changed._fits_curves = True
        return changed

    def nearest_to(self, other: "Survey") -> Floats:
        """The fitted parameters at the values of a `varied` model. Distances in bins take up a change in M."""
        brighter = 0.0 if "M" in self.names else other.values["M"] - self._values["M"]
        theta = [other.values[name] + brighter * (name in self._populations.bins) for name in self.names]
        return np.asarray(np.clip(theta, *self.bounds))

    def of_ia(self) -> Self:
        """The model of objects that are known to be Ia."""
        pure = self._copy()
        pure.populations = self.populations[:1]
        return pure

    @property
    def corrects_errors(self) -> bool:
        return self._section.errors_at == "fitted"

    def with_other_errors(self, objects: Columns, weight: Floats) -> Self | None:
        other = self._copy()
        other._section = self._section.model_copy(
            update={"errors_at": "true" if self.corrects_errors else "fitted"}
        )
        other = other.given(objects, weight)
        return other if self._design.dependence.regressions or other._design.dependence.regressions else None

    def absorbs_error_cuts(self, objects: Columns) -> Mask:
        fitted = [self.corrects_errors and f"{one.name}_limit" in self.names for one in self._section.samples]
        return np.array(fitted)[objects["sample"]]

    def settings_for(self, values: Values) -> str:
        """The keys of a study that give these fiducial values."""
        return ", ".join(f"model.fiducial.{name} = {value:g}" for name, value in values.items())

    def contaminated(self, objects: Columns) -> Mask:
        return np.array([sample.contaminated for sample in self._section.samples])[objects["sample"]]

    def regrouped(self, simulated: Columns, candidates: Columns | None) -> tuple[Self, list[str]]:
        design, names = self._design, [sample.name for sample in self._section.samples]
        merged, warnings = merge_sparse(
            design.grouping, design.rows, design.count, simulated, candidates, names
        )
        widened = self._copy()
        widened._design = replace(design, grouping=replace(design.grouping, merged=merged))
        return widened, warnings

    def converted(self, source: Self, objects: Columns) -> tuple[Columns, Floats]:
        return design.converted(objects, source._design, self._design)

    def keeps(self, source: Source) -> Mask:
        kept = np.ones(len(source), dtype=bool)
        for index, sample in enumerate(self._section.samples):
            if sample.keep:
                rows = reading.assign_samples(self._section, source) == index
                kept[rows] = matching(source.subset(rows), sample.keep, f"model.samples.{index}.keep")
        return kept

    def read(self, source: Source) -> Columns:
        return reading.read(self._section, source, self._uses_host, self.detects)

    def given(self, objects: Columns, weight: Floats) -> Self:
        bins = covariates(self._section, objects)["bin"]
        for k, name in enumerate(self._populations.bins):
            if name in self.names and not np.any(bins == k):
                raise DataError(
                    f"no object lies in the bin of {name}; change model.bins, or list {name} in model.fixed"
                )
        bound = self._copy()
        bound._design = design.from_catalogue(
            self._section, self._at(self.fiducial).distances, objects, weight
        )
        return bound

    def starting_point(self, objects: Columns) -> Floats:
        hubble = self.hubble_diagram(objects, self.fiducial)
        moved = [name == "M" or name in hubble.bins for name in self.names]
        return np.asarray(self.fiducial + np.median(hubble.mu - hubble.fitted) * np.array(moved))

    def without_detection(self) -> Self:
        complete = self._copy()
        complete._detecting = False
        return complete

    def draw(self, population: int, uniform: Floats, theta: Floats) -> tuple[Columns, Floats]:
        drawing = self._drawing.get(theta, lambda: Drawing(self._section, self._design, self._at(theta)))
        return drawing.draw(population, uniform)

    def prepare(self, objects: Columns) -> Columns:
        objects = self._design.noise(objects)
        values, matrix = kalman_update(objects, *self._design.error_law(objects))
        table = detection.tabulated(self._section.samples, objects["sample"], objects["m"])
        measured = {f"measured_{name}": objects[name] for name in ("m", "x1", "c")}
        measured["sample"] = objects["sample"].astype(np.intp)
        fixed = np.log(np.maximum(table, 1e-200))
        if not self._fits_curves:
            fixed += detection.smooth(self._section.samples, self._values, measured, set())[0]
        updated = dict(zip(("m", "x1", "c"), values, strict=True))
        return {
            **covariates(self._section, objects),
            **updated,
            **covariance_entries(matrix),
            **measured,
            "log_detection": fixed,
        }

    def log_density(self, population: int, objects: Columns, theta: Floats) -> Floats:
        return self._evaluate(population, objects, theta, frozenset())[0]

    def log_density_and_score(
        self, population: int, objects: Columns, theta: Floats
    ) -> tuple[Floats, Floats]:
        log, rows = self.log_density_and_rows(population, objects, theta)
        return log, np.array([np.broadcast_to(0.0 if row is None else row, len(log)) for row in rows])

    def log_density_and_rows(
        self, population: int, objects: Columns, theta: Floats
    ) -> tuple[Floats, ScoreRows]:
        log, by_name = self._evaluate(population, objects, theta, frozenset(names := self.names))
        return log, [by_name.get(name) for name in names]

    def detects(self, objects: Columns) -> Mask:
        return detection.passes(self._section.samples, self._values, objects)

    def exempt(self, objects: Columns) -> Mask:
        return np.array([not sample.classified for sample in self._section.samples])[objects["sample"]]

    def groups(self, objects: Columns) -> Integers:
        return self._design.grouping.groups(objects)

    def covers(self, objects: Columns) -> Mask:
        return self._design.grouping.covers(objects)

    def hubble_diagram(self, objects: Columns, theta: Floats) -> HubbleDiagram:
        populations, given = self._at(theta), covariates(self._section, objects)
        measured = {
            **objects,
            **given,
            **covariance_entries(covariance(self._design.noise(objects))),
        }
        standardized, variance = self._populations.ia.standardize(populations.values, measured)
        return HubbleDiagram(
            z=objects["z"],
            z_hel=objects["z_hel"],
            sample=np.array([sample.name for sample in self._section.samples])[objects["sample"]],
            mu=standardized - populations.values["M"],
            mu_error=np.sqrt(variance),
            fitted=populations.modulus(given),
            bins=self._populations.bins,
            photometric=None if self._section.photoz is None else photoz.is_photometric(objects),
        )

    def parameter_groups(self) -> dict[str, list[str]]:
        return self._table.by_heading(self.names)

    def remedy(self, against: str, of: str, simulated: bool) -> str:
        return remedies.remedy(self._section, self.names, against, of, simulated)

    def _copy(self) -> Self:
        """A copy that can be changed, since it shares no remembered results with this model."""
        other = copy.copy(self)
        other._forget()
        return other

    def _forget(self) -> None:
        # Two sets of populations are kept, since the adaptive sampler turns between its centre and the fit.
        self._latest, self._drawing = Memo[PopulationsAt](2), Memo[Drawing]()
        self._curves = Memo[tuple[Floats, Gradient]]()

    def _at(self, theta: Floats) -> PopulationsAt:
        def populations() -> PopulationsAt:
            return PopulationsAt(
                self._populations, self._values | dict(zip(self.names, theta.tolist(), strict=True))
            )

        return self._latest.get(theta, populations)

    def _evaluate(
        self, population: int, objects: Columns, theta: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        populations = self._at(theta)
        log, gradient = populations.log_density(population, objects, wanted)
        if self._detecting:
            log += objects["log_detection"]
        if self._detecting and self._fits_curves:
            # All populations share the detection, and are asked about the same objects in turn.
            smooth = partial(detection.smooth, self._section.samples, populations.values, objects, wanted)
            curve, by_curve = self._curves.get(theta, smooth, objects, bool(wanted))
            log, gradient = log + curve, gradient | by_curve
        return log, gradient
