"""A user's own table of simulated objects, in place of our draws.

Each row has the importance weight p(object | θ) / (generating density × objects generated). Its answer is the
recorded flag, then the live classifiers if there are any.

A table of simulated fits holds only selected objects, so its weights R(d; θ) / R(d; θ₀) give each S̄ up to a constant,
which the likelihood does not need. The fit then sets the data's mean score equal to the simulation's. At θ₀ that is
unbiased whatever R leaves out, such as biases of the light-curve fit and cuts on signal-to-noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Columns, Floats, take
from tauprobe.config.schema import IntegrationSection, Study
from tauprobe.errors import DataError
from tauprobe.inference.likelihood.normaliser import recentred
from tauprobe.inference.planning.recentring import MOST_MOVES
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Integral, Outcome, Solution, Step, solve
from tauprobe.inputs.generating_density import joint_log_density
from tauprobe.inputs.simulations import Simulations
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.querying import StageCounts
from tauprobe.sampling.sample import Draws, Sample
from tauprobe.sampling.table import SimulatedTable
from tauprobe.workflows.classifiers import Classifiers
from tauprobe.workflows.session import Session
from tauprobe.workflows.table_queries import TableQueries

_FLAG_THRESHOLD = 0.5


@dataclass(frozen=True)
class PreparedTable:
    """A session's table of simulations, weighted and ready to be queried. No classifier has yet seen a row."""

    problem: Problem
    simulations: Simulations
    table: SimulatedTable

    @classmethod
    def of(cls, session: Session) -> "PreparedTable":
        assert session.simulations is not None
        inputs = session.selector.inputs
        problem = Problem.of(session.loaded.model, session.data.catalogue, inputs)
        simulations = session.simulations.matched_to(session.data).given(problem.model)
        problem = replace(problem, seen=(*inputs, *seen_by_simulation(simulations)))
        required_columns(simulations.objects, problem.columns)
        return cls(problem, simulations, _table(simulations, problem.model, session.classifiers))

    @property
    def size(self) -> int:
        return len(self.table.draws) + self.table.unlisted

    def regrouped(self, sample: Sample) -> tuple[Problem, list[str]]:
        return self.problem.regrouped(sample) if self.simulations.fitted else (self.problem, [])

    def queries(self, section: IntegrationSection, seed: int) -> TableQueries:
        return TableQueries(self.table, self.problem, lambda sample: self.regrouped(sample)[0], section, seed)


def integrate_simulations(session: Session) -> tuple[Problem, Outcome, Simulations]:
    """Query the table and fit. The table is returned too, with any warnings about its coverage."""
    study, prepared = session.loaded.study, PreparedTable.of(session)
    section, simulations = study.integration, prepared.simulations
    if queries_every_row(study):
        section = section.model_copy(update={"method": "plain", "max_queries": None})
    queries = prepared.queries(section, study.seed)
    problem, at_fiducial, solution = queries.fit(solve)
    rows, asked = len(prepared.table.open), queries.sampler.asked
    if solution is None:
        raise _not_covered(at_fiducial, asked < rows)
    notes = prepared.regrouped(at_fiducial)[1]
    if section.queries is None and section.target is None and not queries.satisfied(at_fiducial, solution):
        notes.append(
            f"integration.max_queries stopped the run at {asked:,} of {rows:,} simulated objects, while queries still "
            "lowered the Monte Carlo error. Raise it and run again: the cache keeps the answers so far."
        )
    sample, solution = followed(problem, at_fiducial, solution)
    step = Step(prepared.size, solution.fit.theta, solution.mc_error.of_value)
    counts = {"rows_to_query": rows, "rows_queried": asked, "rows_needed": queries.needed()} if rows else {}
    integral = Integral("simulations", sample, at_fiducial, step.draws, (step,), simulations.summary | counts)
    return problem, Outcome.of(integral, solution), replace(simulations, notes=(*simulations.notes, *notes))


def queries_every_row(study: Study) -> bool:
    """A table of generated values is sampled only on request, or if it comes with light curves."""
    section, table = study.integration, study.simulations
    generated = table is not None and table.density is not None and table.lightcurves is None
    return generated and section.queries is None and section.method != "adaptive"


def followed(problem: Problem, sample: Sample, solution: Solution) -> tuple[Sample, Solution]:
    """Where a fit ends at the edge of its reweighting range, reweight the rows to that point and fit again."""
    for _ in range(MOST_MOVES):
        if not solution.fit.at_range_edge.any() or solution.mc_error.effective_draws < 10:
            break
        sample = recentred(problem.model, sample, solution.fit.theta)
        solution = solve(problem, sample)
    return sample, solution


def _not_covered(sample: Sample, unqueried: bool) -> DataError:
    return DataError(
        f"the simulations do not cover the data: {len(sample.accepted):,} of their rows are selected, and "
        f"some part of the catalogue has fewer than 3. {'Allow more queries' if unqueried else 'Simulate more'}, cut "
        "the catalogue with data.keep or, in a survey, raise model.group_width, which costs some bias"
    )


def seen_by_simulation(simulations: Simulations) -> tuple[str, ...]:
    """The inputs of the table's own selection. They are unknown, so the true type is assumed to be among them."""
    if simulations.fitted:
        return TRUE_TYPE, "z", "recorded flag"
    if simulations.flag is not None:
        return TRUE_TYPE, "recorded flag"
    return (TRUE_TYPE, "recorded score") if SCORE in simulations.objects else ()


def recorded_stages(simulations: Simulations | None) -> tuple[StageCounts, ...]:
    """A recorded flag, as a first stage that costs nothing."""
    if simulations is None or simulations.flag is None:
        return ()
    name, passed = f"recorded {simulations.flag_name}", int(simulations.flag.sum())
    return (StageCounts(name, "", (), _FLAG_THRESHOLD, 0, 0, 0, 0, 0, 0, passed, 0.0, None, 0.0),)


def _table(simulations: Simulations, model: Model, classifiers: Classifiers) -> SimulatedTable:
    centre = model.fiducial if simulations.centre is None else simulations.centre
    usable = np.flatnonzero(protocols.covers(model, simulations.objects))
    if not len(usable):
        raise DataError(
            "the simulations do not cover the data: none is in the catalogue's samples and redshifts"
        )
    objects = take(simulations.objects, usable)
    log_ratio = joint_log_density(model, objects, centre) - simulations.log_density[usable]
    generated = len(log_ratio) if simulations.fitted else simulations.generated
    weight = np.exp(log_ratio) * model.detects(objects) / generated

    thresholds, alive = classifiers.selector.thresholds, weight > 0
    if simulations.flag is not None:
        alive &= simulations.flag[usable]
    exempt = protocols.exempt(model, objects) | (not len(thresholds))
    known = np.full((len(weight), len(thresholds)), np.nan)
    known[alive & exempt] = np.inf
    if simulations.flag is not None:
        known, thresholds = (
            np.column_stack([simulations.flag[usable], known]),
            np.append(_FLAG_THRESHOLD, thresholds),
        )

    draws, rows = (
        Draws(objects, weight, np.zeros(len(weight), dtype=np.int32)),
        np.flatnonzero(alive & ~exempt),
    )
    table = SimulatedTable(centre, draws, known, thresholds, rows, generated - len(weight))
    if not len(rows):
        return table
    shown = classifiers.rows(
        simulations.table.take(usable[rows]),
        lambda names: take(required_columns(objects, names), rows),
        simulated=True,
    )

    def features() -> list[Floats]:
        # The surrogate may know the truth, since no answer of its own is taken on trust.
        fitted = [values[rows] for name, values in objects.items() if name not in (*shown.columns, SCORE)]
        return [*fitted, *shown.features(len(rows))]

    return replace(table, score=shown.score, features=features, evidence=classifiers.selector.evidence)


def required_columns(objects: Columns, names: tuple[str, ...]) -> Columns:
    if lacking := [name for name in names if name not in objects]:
        raise DataError(
            f"the simulations have no column {lacking[0]}, which the fit or a classifier needs. Name it in "
            "simulations.columns, or leave it out of the fit with data.features"
        )
    return {name: objects[name] for name in names}
