"""A user's own table of generated objects, with the density that they were generated from."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.config.by_parameter import parameters_with
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import SimulationsSection
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inference.fitting.uncorrected import fit_uncorrected
from tauprobe.inference.problem import Problem
from tauprobe.inputs.evidence import simulated_scores
from tauprobe.inputs.flags import recorded_flag
from tauprobe.inputs.generating_density import joint_log_density, misfits
from tauprobe.inputs.shared_rows import repeated_rows, rows_in_both
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.tables import Table


@dataclass(frozen=True)
class Simulations:
    objects: Columns
    log_density: Floats
    """Of generating each row, given whatever the model conditions on."""
    flag: Mask | None
    flag_name: str | None
    generated: int
    notes: tuple[str, ...]
    table: Table
    """The same rows as they were written."""
    centre: Floats | None = None
    """The parameters that were simulated, if the fit is to start there."""
    fitted: dict[str, Any] | None = None
    """For a table of simulated fits: its counts and parameters. `generated` is then the number of its rows."""

    @property
    def summary(self) -> dict[str, Any]:
        flagged = None if self.flag is None else int(self.flag.sum())
        return {
            "generated": None if self.fitted else self.generated,
            "flagged": flagged,
            "fraction": flagged and flagged / self.generated,
            **({"fitted": self.fitted} if self.fitted else {}),
        }

    def matched_to(self, data: Data) -> Self:
        """With a warning if the catalogue's objects are among these rows.

        That is not refused, since fitting a table's own selected rows is a test of its generating density.
        """
        objects = data.catalogue.objects
        names = [name for name in _identifying(self.objects) if name in objects]
        if not names or not (shared := rows_in_both(objects, self.objects, names)).any():
            return self
        warning = Reason(
            f"{shared.sum():,} of the catalogue's {len(shared):,} objects are also rows of the simulation, so the fit "
            "tends to return what was generated, and its errors do not describe its scatter. For a measurement or a "
            "test of bias, simulate with another seed."
        )
        return replace(self, notes=(*self.notes, warning))

    def weighted(self, factor: Floats) -> Self:
        """The rows whose `factor` is not 0, with their weights multiplied by it and their share of those generated."""
        rows = factor > 0
        return replace(
            self,
            objects=take(self.objects, rows),
            log_density=self.log_density[rows] - np.log(factor[rows] / factor[rows].mean()),
            flag=None if self.flag is None else self.flag[rows],
            generated=round(self.generated * float(np.mean(rows))),
            table=self.table.take(rows),
        )

    def given(self, model: Model) -> Self:
        """The density of generated values does not depend on the catalogue."""
        return self


def read_simulations(loaded: LoadedStudy, section: SimulationsSection) -> Simulations:
    model = loaded.model
    source = TableSource(loaded, "simulations", section.file, section.columns, generated=True)
    flag = None if section.flag is None else recorded_flag(source, section.flag, section.passing)
    generated = _generated(source, section, flag)
    if flag is not None:
        # A simulator may give up on an object before it has values; it still counts as generated.
        wanted = [name for name in protocols.column_roles(model).predicted if name in model.required]
        usable = flag | np.all([source.present(name) for name in wanted], axis=0)
        source.keep(usable)
        flag = flag[usable]
    if not len(source):
        raise DataError(f"{source.table.source} has no usable rows")
    optional = {name: source.numbers(name) for name in model.optional if source.has(name)}
    objects = {**protocols.read_required(model, source), **optional, TRUE_TYPE: _populations(source, model)}
    _refuse_repeats(source, objects, flag)
    log_density = _log_density(source, section, model, objects, generated)
    curved = np.any(
        joint_log_density(model, objects, model.fiducial)
        != joint_log_density(model.without_detection(), objects, model.fiducial)
    )
    if curved and flag is not None:
        source.note(
            Reason(
                "The model's detection curve is applied on top of the recorded flag. If the flag includes it, "
                "remove it."
            )
        )
    if protocols.column_roles(model).noisy and (
        curved or loaded.study.classifiers or not model.detects(objects).all()
    ):
        source.note(
            Reason(
                "The model's limits and cuts, and any live classifier, see the simulated values with no noise, which "
                "biases S̄ where the noise matters. A flag recorded by a simulation with noise does not."
            )
        )
    objects.update(simulated_scores(loaded.study, source, model, objects))
    return Simulations(objects, log_density, flag, section.flag, generated, tuple(source.notes), source.table)


def _identifying(objects: Columns) -> list[str]:
    """The columns by which two rows are known to be one object. A survey's others are not generated values."""
    survey = ["z", "m", "x1", "c"]
    return (
        survey
        if objects.keys() >= set(survey)
        else [name for name in objects if name not in (TRUE_TYPE, SCORE)]
    )


def _refuse_repeats(source: TableSource, objects: Columns, flag: Mask | None) -> None:
    """Copies cannot simply be dropped, since it is not known whether the number generated counts them."""
    names = _identifying(objects)
    repeated = repeated_rows(objects, names)
    if repeated.any() and flag is not None:
        # One object that was observed again with other noise has another flag at times, and is no copy.
        copies = sum(repeated_rows(take(objects, rows), names).sum() for rows in (flag, ~flag) if rows.any())
        repeated &= copies >= 0.99 * repeated.sum()
    source.refuse(
        repeated,
        f"these {repeated.sum():,} simulated rows have the values of earlier ones, which would make the Monte Carlo "
        "error too small. Give each generated object once, and simulate each file with a seed of its own",
    )


def _generated(source: TableSource, section: SimulationsSection, flag: Mask | None) -> int:
    if section.generated is not None:
        if section.generated < len(source):
            raise StudyError(
                f"simulations.generated = {section.generated:,}, but the table alone has {len(source):,} rows"
            )
        return section.generated
    header = next((line for line in source.table.comments if re.match(r"SELECTION:(?!\s*NONE)", line)), None)
    if header or (flag is not None and flag.all()):
        evidence = f"its header says '{header}'" if header else f"every row passes {section.flag}"
        raise DataError(
            f"{source.table.source} holds only selected events ({evidence}). With no count of all that were generated "
            "it has no denominator, so no efficiency can come from it. Write every generated event, or give their "
            "number as simulations.generated"
        )
    return len(source)


def _populations(source: TableSource, model: Model) -> Integers:
    if len(model.populations) == 1 and not source.has(TRUE_TYPE):
        return np.zeros(len(source), dtype=np.int8)
    types = source.numbers(TRUE_TYPE)
    choices = ", ".join(f"{t} for {name}" for t, name in enumerate(model.populations))
    source.refuse(~np.isin(types, range(len(model.populations))), f"{TRUE_TYPE} must be {choices}")
    return types.astype(np.int8)


def _log_density(
    source: TableSource, section: SimulationsSection, model: Model, objects: Columns, generated: int
) -> Floats:
    blind, known = model.without_detection(), {name: objects[name] for name in model.required}
    if isinstance(section.density, dict):
        theta = parameters_with(model, section.density, "simulations.density")
    elif section.density == "fit":
        if length(objects) < 0.99 * generated:
            raise StudyError(
                'simulations.density = "fit" needs the values of all generated objects, not just some'
            )
        theta = fit_uncorrected(Problem(blind, Catalogue.of(known), ()))[0]
        theta = np.where(np.isnan(theta), model.fiducial, theta)
    else:
        density = source.numbers(section.density)
        source.refuse(density <= 0, f"the generating density, {section.density}, is not positive")
        return np.log(density)
    if length(objects) >= 0.99 * generated and (found := list(misfits(blind, objects, theta))):
        source.note(
            Reason(
                f"The simulations do not follow the density given for them: they suggest {', '.join(found[:3])}. Their "
                "weights, and so the fit, are biased. Give the true density as a column, or change the model to match."
            )
        )
    return joint_log_density(blind, objects, theta)
