"""A survey's own simulation as the objects of a comparison."""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Columns, Floats, length, take
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.comparison.survey import ExpectedSurvey
from tauprobe.inputs.generating_density import joint_log_density
from tauprobe.inputs.simulated_fits import SimulatedFits
from tauprobe.models import protocols
from tauprobe.sampling.sample import Draws
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.sobol import SCRAMBLINGS
from tauprobe.tables import Table
from tauprobe.workflows.classifiers import Classifiers
from tauprobe.workflows.comparison.common_draws import conditioned, draw_count, scaled
from tauprobe.workflows.data import observed_columns, true_parameters
from tauprobe.workflows.session import read_table_of_simulations
from tauprobe.workflows.simulations import required_columns, seen_by_simulation

_ROW = "row of the table"
_FEWEST_ROWS = 10 * SCRAMBLINGS


@dataclass(frozen=True)
class CommonTable:
    survey: ExpectedSurvey
    table: Table
    notes: tuple[str, ...]

    @classmethod
    def of(cls, loaded: LoadedStudy, detected: int) -> "CommonTable":
        """The rows that the simulation itself selected count as detected. They are shuffled into blocks."""
        study, read = loaded.study, read_table_of_simulations(loaded)
        assert read is not None
        assert study.simulations is not None
        if study.simulations.density is not None and protocols.column_roles(loaded.model).noisy:
            raise StudyError(
                "a table of generated values has no measurement errors, so it cannot say what error a fit will have. "
                "Give the survey's simulated fits, with no simulations.density, or remove [simulations]"
            )
        size, observed = length(read.objects), observed_columns(study.data, loaded.model)
        count = min(draw_count(study), size)
        share = read.weight if isinstance(read, SimulatedFits) else np.ones(size)
        model = conditioned(loaded.model, read.objects, share * (detected / size), count)
        simulations = read.given(model)
        required_columns(simulations.objects, observed)
        truth = true_parameters(study.data, model)
        if simulations.centre is not None:
            truth = np.where([name in study.data.truth for name in model.names], truth, simulations.centre)

        usable = model.detects(simulations.objects) & (True if simulations.flag is None else simulations.flag)
        if usable.sum() < _FEWEST_ROWS:
            raise DataError(
                f"{simulations.table.source} has {usable.sum():,} detected rows, and a comparison needs {_FEWEST_ROWS}"
            )
        rows = np.random.default_rng(study.seed).permutation(np.flatnonzero(usable))[:count]
        objects = {**take(simulations.objects, rows), _ROW: rows}
        weight = np.exp(joint_log_density(model, objects, truth) - simulations.log_density[rows])
        draws = scaled(Draws(objects, weight, np.arange(len(rows)) * SCRAMBLINGS // len(rows)), detected)
        survey = ExpectedSurvey(
            model, truth, observed, draws, len(rows), seen=seen_by_simulation(simulations)
        )
        return cls(survey, simulations.table, simulations.notes)

    def selector(self, classifiers: Classifiers) -> Selector:
        """It shows the classifiers each row's own light curve and further columns."""

        def score(objects: Columns) -> Floats:
            order = np.argsort(objects[_ROW])
            scores = np.empty((len(order), len(classifiers.selector.thresholds)))
            if len(order):
                table = self.table.take(objects[_ROW][order])
                shown = classifiers.rows(
                    table, lambda names: take(required_columns(objects, names), order), True
                )
                scores[order] = shown.score(np.arange(len(order)))
            return scores

        return replace(classifiers.selector, score=score)
