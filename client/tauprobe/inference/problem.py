"""What is to be fitted: a model, a catalogue, and how the classifiers' efficiency enters the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tauprobe.arrays import Columns, Floats, join
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.likelihood.efficiency import (
    Efficiency,
    ScoreTerm,
    Splines,
    Treatment,
    choose_treatment,
    measure,
)
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.scores.from_draws import calibrate
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.sampling.grid import collapse
from tauprobe.sampling.sample import Draws, Sample


@dataclass(frozen=True)
class Problem:
    """A model, the data, and what follows from the columns that the classifiers see."""

    model: Model
    catalogue: Catalogue
    seen: tuple[str, ...]
    calibration: ScoreTerm | None = None
    """Of the catalogue's scores, where no draw has one to measure it by."""

    @classmethod
    def of(cls, model: Model, catalogue: Catalogue, seen: tuple[str, ...]) -> "Problem":
        """The problem whose model is conditioned on the catalogue."""
        return cls(protocols.given(model, catalogue.objects, catalogue.weight), catalogue, seen)

    def regrouped(self, sample: Sample) -> tuple["Problem", list[str]]:
        """The problem with wider groups where a table of simulated fits is sparse; and warnings of what that costs."""
        # The unqueried draws come first, since they may lack the score.
        rows = [draws.objects for draws in (sample.unqueried, sample.queried) if draws is not None]
        candidates = join(rows) if sample.scores.shape[1] else None
        model, warnings = protocols.regrouped(self.model, sample.likely_selected, candidates)
        return replace(self, model=model), warnings

    @property
    def treatment(self) -> Treatment:
        return choose_treatment(self.model, self.catalogue.columns, self.seen, may_declare=not self.scored)

    @property
    def scored(self) -> bool:
        """Whether a classifier's score is part of the catalogue's data."""
        return SCORE in self.catalogue.objects

    def without_evidence(self) -> "Problem":
        """The problem of the same catalogue with no scores and no known types."""
        if not (catalogue := self.catalogue).evidence:
            return self
        objects = {name: catalogue.objects[name] for name in catalogue.columns}
        return replace(self, catalogue=replace(catalogue, objects=objects), calibration=None)

    @property
    def typed(self) -> bool:
        """Whether a draw is reweighted by the density of its own population, and not by the mixture R."""
        return self.treatment is Treatment.DECLARED or len(self.model.populations) == 1

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of a draw that its rescaling needs."""
        return self.model.required if self.typed else self.catalogue.columns

    @cached_property
    def counts(self) -> Floats:
        """N_g, the number of objects that share each normaliser."""
        return np.bincount(
            protocols.groups(self.model, self.catalogue.objects), self.catalogue.weight
        ).astype(float)

    @property
    def on_grid(self) -> bool:
        """Whether the draws' sums collapse onto a grid."""
        return protocols.grid_step(self.model) is not None and len(self.columns) == 1

    def compact(self, draws: Draws) -> Draws:
        """One block's draws with no more columns, and where a grid will do no more rows, than are needed."""
        if self.scored:
            return draws.keep((*self.columns, *self._inputs(draws)))
        if (step := protocols.grid_step(self.model)) is None or not self.on_grid:
            return draws.keep(self.columns)
        return draws.on_grid(self.columns[0], step)

    def by_group(self, draws: Draws) -> Draws:
        """The draws sorted by group, which makes their densities and sums quicker."""
        if len(self.counts) == 1:
            return draws
        return draws.take(np.argsort(protocols.groups(self.model, draws.objects), kind="stable"))

    def compact_catalogue(self) -> Catalogue:
        used = self.model.required if len(self.model.populations) == 1 else tuple(self.catalogue.objects)
        if (step := protocols.grid_step(self.model)) is None or len(used) > 1:
            return replace(self.catalogue, objects={name: self.catalogue.objects[name] for name in used})
        nodes, weight = collapse(self.catalogue.objects[used[0]], self.catalogue.weight, step)
        return Catalogue({used[0]: nodes}, weight)

    def efficiency(self, draws: Draws, centre: Floats, unit: float) -> Efficiency:
        """ε, and the calibration of any score."""
        efficiency = self._efficiency(draws, centre, unit)
        if self.scored and SCORE in draws.objects and efficiency.splines is not None:
            found = calibrate(self.model, self.catalogue, efficiency, draws, centre, self._inputs(draws))
            return replace(efficiency, score=found)
        return replace(efficiency, score=self.calibration)

    def _inputs(self, draws: Draws) -> tuple[str, ...]:
        """The columns from which the score of a draw that was not queried can be guessed."""
        return tuple(name for name in self.seen if name in draws.objects and name != TRUE_TYPE)

    def _efficiency(self, draws: Draws, centre: Floats, unit: float) -> Efficiency:
        if self.treatment is Treatment.MEASURED:
            observed = self.catalogue.columns
            # An unobserved input may be correlated with any observed column; the type alone is not.
            hidden = set(self.seen) - {*observed, TRUE_TYPE}
            columns = tuple(
                name
                for name in observed
                if name in self.seen or (hidden and name in protocols.column_roles(self.model).predicted)
            )
            return measure(self.model, Splines.around(self.catalogue, columns), draws, centre, unit)
        declared = protocols.declared_efficiencies(self.model)
        if self.treatment is Treatment.DECLARED and declared is not None:
            return Efficiency.constant(declared)
        return Efficiency.constant(np.ones(len(self.model.populations)))

    def draw_density(self, objects: Columns, efficiency: Efficiency) -> MixtureDensity:
        if self.typed:
            return MixtureDensity.typed(self.model, objects)
        used = {name: objects[name] for name in self.columns}
        return MixtureDensity.mixed(self.model, used, efficiency.log(objects))
