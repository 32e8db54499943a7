"""Mocks that are disjoint parts of the study's own simulation. The rows that no mock touched correct them all.

Correcting each mock by the other mocks would use the table better, but the errors of the fits would then add up to
nearly zero whatever the bias of the method, and the test could not fail.

The rows of each of the catalogue's groups are tried in a random order until the mocks have enough. A row is taken if it
survives rejection sampling on its weight, and passes any recorded flag and the classifiers. Every row that was tried
is withheld, so those that remain are still a fair sample of their group, and are weighted to stand for all of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.config.by_parameter import parameters_with
from tauprobe.config.validate import ValidateSection
from tauprobe.errors import StudyError
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inference.problem import Problem
from tauprobe.inputs.generating_density import joint_log_density
from tauprobe.inputs.simulated_fits import SimulatedFits
from tauprobe.inputs.simulated_truth import exactly_known
from tauprobe.inputs.simulations import Simulations
from tauprobe.messages import Note
from tauprobe.models import protocols
from tauprobe.models.model import SCORE
from tauprobe.models.survey.model import Survey
from tauprobe.sampling.sample import passing
from tauprobe.workflows.session import Session
from tauprobe.workflows.simulations import required_columns
from tauprobe.workflows.validation.mocks import (
    DEFAULT_MOCKS,
    Mock,
    apportioned,
    mock_seed,
    wanted_counts,
    within,
)

_MOST_TRIED = 0.75
"""The share of each group's rows that the mocks may use up."""


@dataclass(frozen=True)
class Division:
    mocks: list[Mock]
    rest: Simulations | SimulatedFits
    notes: list[str]


def divide_simulation(session: Session, section: ValidateSection) -> Division:
    table, model, study = session.simulations, session.loaded.model, session.loaded.study
    assert table is not None
    if isinstance(table, SimulatedFits):
        table = table.matched_to(session.data)
    truth, chance, notes = _truth_and_chance(session, table, section)
    problem = Problem.of(model, session.data.catalogue, ())
    rows = _Rows(session, table, problem, chance, np.random.default_rng(mock_seed(study.seed)))
    counts, wanted = wanted_counts(problem, section), section.mocks or DEFAULT_MOCKS

    # Where a group runs out, others of its sample make up the number.
    sample = np.zeros(len(counts), dtype=np.intp)
    if isinstance(model, Survey):
        objects = problem.catalogue.objects
        sample[protocols.groups(problem.model, objects)] = objects["sample"]
    members = [groups for one in np.unique(sample) if counts[groups := np.flatnonzero(sample == one)].sum()]
    if section.mocks is not None:
        # Without a query, in case even every row would be too few.
        _require(min(int(rows.most[one].sum() // counts[one].sum()) for one in members), wanted, counts)
    chosen = [rows.collect(one, wanted * counts[one]) for one in members]
    number = min(len(found) // int(counts[one].sum()) for found, one in zip(chosen, members, strict=True))
    _require(number, section.mocks or 2, counts)
    if number < wanted:
        notes.append(
            f"The simulation has rows for only {number} mocks of the catalogue's size. For a sharper test simulate "
            "more, or make more and smaller mocks with validate.size."
        )
    # Rows are in the order of their groups, so dealing them out gives every mock the same numbers to within one.
    dealt = [
        found[np.round(np.linspace(0, len(found) - 1, number * counts[one].sum())).astype(np.intp)]
        for found, one in zip(chosen, members, strict=True)
    ]
    parts = (np.concatenate([one[k::number] for one in dealt]) for k in range(number))
    mocks = [
        Mock(f"part {k}", _data(session, table, one, rows.scores), truth) for k, one in enumerate(parts, 1)
    ]
    return Division(mocks, table.weighted(rows.left()), notes)


class _Rows:
    """The table's rows in each of the catalogue's groups, and which of them have been tried for the mocks."""

    def __init__(
        self,
        session: Session,
        table: Simulations | SimulatedFits,
        problem: Problem,
        chance: Floats,
        rng: np.random.Generator,
    ) -> None:
        objects, model = table.objects, problem.model
        self._eligible = rng.random(len(chance)) < chance
        order = rng.permutation(len(chance))
        self._group = np.where(protocols.covers(model, objects), protocols.groups(model, objects), -1)
        group = self._group[order]
        by_group = (order[group == g] for g in range(len(problem.counts)))
        self._queues = [rows[: int(_MOST_TRIED * len(rows))] for rows in by_group]
        self._places = [np.flatnonzero(self._eligible[rows]) for rows in self._queues]
        self.most = np.array([len(places) for places in self._places])
        """The rows that each group could give if the classifiers passed them all."""
        self._tried = np.zeros(len(chance), dtype=bool)

        self._thresholds, self._evidence = session.selector.thresholds, session.selector.evidence
        self.scores = objects.get(SCORE) if self._evidence is None else np.full(len(chance), np.nan)
        """Those that the fit uses: as they are recorded, or as the rows are asked about."""
        asked = np.concatenate(self._queues)
        asked = np.sort(asked[self._eligible[asked] & ~protocols.exempt(model, objects)[asked]])
        self._asked = asked if len(self._thresholds) else asked[:0]
        if len(self._asked):
            written = table.source.table if isinstance(table, SimulatedFits) else table.table
            self._shown = session.classifiers.rows(
                written.take(asked),
                lambda names: take(required_columns(objects, names), asked),
                simulated=True,
            )

    def collect(self, groups: Integers, wanted: Integers) -> Integers:
        """Selected rows in the order of their groups: as many as are `wanted` in all, if the `groups` hold them."""
        found: list[Integers] = [np.empty(0, dtype=np.intp) for _ in groups]
        used, most = np.zeros(len(groups), dtype=np.intp), self.most[groups]
        while True:
            have = np.array([len(one) for one in found])
            lacking, left = int(wanted.sum() - have.sum()), most - used
            if not (lacking and left.any()):
                return np.concatenate(found)
            need = np.maximum(wanted - have, 0) * (left > 0)
            if not need.any():
                need = apportioned((wanted + 1e-3) * (left > 0), lacking)
            more = np.minimum(need, left)
            batches = list(map(self._next, groups.tolist(), used.tolist(), (used + more).tolist()))
            passed = np.split(self._passes(np.concatenate(batches)), np.cumsum(more)[:-1])
            found = [np.append(*pair) for pair in zip(found, map(np.compress, passed, batches), strict=True)]
            used += more

    def left(self) -> Floats:
        """0 for a row that was tried, and for any other the inverse of the share of its group that is left."""
        total, untried = (np.bincount(self._group + 1, weight) for weight in (None, ~self._tried))
        return np.asarray(~self._tried * (total / np.maximum(untried, 1))[self._group + 1])

    def _next(self, group: int, start: int, stop: int) -> Integers:
        places = self._places[group][start:stop]
        self._tried[self._queues[group][: places.max(initial=-1) + 1]] = True
        return np.asarray(self._queues[group][places])

    def _passes(self, rows: Integers) -> Mask:
        passed, asked = np.ones(len(rows), dtype=bool), np.isin(rows, self._asked)
        if asked.any():
            scores = self._shown.score(np.searchsorted(self._asked, rows[asked]))
            passed[asked] = passing(scores, self._thresholds)
            if self._evidence is not None and self.scores is not None:
                self.scores[rows[asked]] = scores[:, self._evidence]
        return passed


def _truth_and_chance(
    session: Session, table: Simulations | SimulatedFits, section: ValidateSection
) -> tuple[dict[str, float], Floats, list[str]]:
    """The mocks' parameters; each row's chance of standing for an object that was detected; and any notes."""
    model, keys = session.loaded.model, session.loaded.study.simulations
    assert keys is not None
    if isinstance(table, Simulations):
        generated = keys.density if isinstance(keys.density, dict) else {}
        theta = parameters_with(model, generated | section.truth, "validate.truth")
        weight = np.exp(joint_log_density(model, table.objects, theta) - table.log_density)
        weight *= within(session.data.kept, table.objects)
        weight *= model.detects(table.objects) & (True if table.flag is None else table.flag)
        return dict(zip(model.names, theta.tolist(), strict=True)), weight / max(weight.max(), 1e-300), []
    assert isinstance(model, Survey)
    if section.truth:
        raise StudyError(
            "the mocks are parts of the simulation, so they have its truth. Move validate.truth to simulations.truth"
        )
    recorded, notes = table.recorded, list[str]()
    values = {name: value for name, value in recorded.values.items() if name not in recorded.grids}
    if recorded.grids:
        notes.append(
            Note(
                f"The simulation has a grid of {', '.join(recorded.grids)}, so each mock mixes those values, and "
                "scatters a little more than a real survey would."
            )
        )
    if model.section.bins is not None and "M" not in values:
        # The fit measures its distances relative to the simulation's M, so its estimate serves as the truth.
        catalogue = session.data.catalogue
        fitted = table.given(model.given(catalogue.objects, catalogue.weight)).fitted or {}
        return exactly_known(model, values | {"M": fitted["truth"]["M"]}, ("M",)), _chance(table), notes
    return exactly_known(model, values, recorded.stated), _chance(table), notes


def _chance(table: SimulatedFits) -> Floats:
    return np.asarray(table.weight / table.weight.max())


def _require(number: int, wanted: int, counts: Integers) -> None:
    if number < wanted:
        raise StudyError(
            f"the simulation has rows for at most {number} mock{'s' * (number != 1)} of {counts.sum():,} objects, "
            f"not {wanted}, since a quarter of each sample is kept to correct them. Lower validate.mocks or "
            "validate.size, simulate more, or name other mocks in validate.files"
        )


def _data(
    session: Session, table: Simulations | SimulatedFits, rows: Integers, scores: Floats | None
) -> Data:
    """The catalogue's columns of these rows, and so none of the truth."""
    objects = take(required_columns(table.objects, session.data.catalogue.columns), rows)
    objects = objects if scores is None else {**objects, SCORE: scores[rows]}
    covariates: Columns = {}
    if isinstance(table, SimulatedFits):
        names = filter(table.source.has, session.data.covariates)
        covariates = {name: table.source.numbers(name, allow_missing=True)[rows] for name in names}
    data = Data(Catalogue.of(objects), "part of the simulation", {"selected": length(objects)})
    return replace(data, covariates=covariates, kept=session.data.kept)
