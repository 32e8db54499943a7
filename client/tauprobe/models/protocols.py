"""What a model may offer beyond `Model`.

Any model may have the few attributes that `Candles` has. `Conditional` holds all that a survey adds. The other parts
use these through the functions below, which also say what holds for a model that lacks them, so no caller asks
which kind of model it has.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, length
from tauprobe.models.model import Model
from tauprobe.row_filter import Rows

ScoreRows = Sequence[Floats | None]
"""A gradient as one row for each parameter, with None for a row of zeros."""


@dataclass(frozen=True)
class ColumnRoles:
    """What a model makes of each column of a table."""

    predicted: tuple[str, ...]
    """The columns whose distribution the model predicts."""
    readable: tuple[str, ...]
    """All the columns that may be asked of a table."""
    covariates: tuple[str, ...] = ()
    """The columns that are taken as given, and against which the efficiency is worth showing."""
    tested: tuple[str, ...] = ()
    """The columns that are not fitted, but against which the residuals are tested if the catalogue has them."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names that files and classifiers use, each with the model's own name for the column."""
    kinds: Mapping[str, Literal["magnitude", "error"]] = field(default_factory=dict)
    """The columns in which a catalogue's −9 and −999 mean a missing value."""
    noisy: bool = False
    """Whether measured values differ from the generated ones that a table of simulations holds."""
    spellings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each column, further names to try in a file that has neither the model's nor an alias."""
    checked: bool = False
    """Whether the model itself refuses impossible values as it reads a table."""


class Source(Rows, Protocol):
    """A user's table, from one file or several. Columns are asked for by the model's names."""

    generated: bool
    """Whether it holds simulated objects as they were generated, and not a catalogue."""
    simulated: bool
    """Whether it holds simulated objects as they were measured and fitted."""

    @property
    def label(self) -> str: ...
    def has(self, name: str) -> bool: ...
    def written(self, name: str) -> str:
        """The file's name for a column."""

    def require(self, names: Sequence[str]) -> None:
        """Raise an error that names all of these columns that a file lacks."""

    def by_file(self) -> Iterator[Self]: ...
    def keep(self, rows: Mask) -> None: ...
    def places(self, rows: Mask) -> str:
        """The file and the lines of the first few, for a message."""

    def leave_out(self, name: str) -> str:
        """Advice on rows that have no value in a column."""


@dataclass(frozen=True)
class HubbleDiagram:
    """Each object's distance if it is an Ia, with no correction for selection, and the model's at its redshift."""

    z: Floats
    z_hel: Floats
    sample: NDArray[np.str_]
    mu: Floats
    mu_error: Floats
    fitted: Floats
    bins: Mapping[str, float]
    """The redshift of each parameter that is a distance."""
    photometric: Mask | None = None
    """Whether each redshift is photometric; None in a model that takes them all as exact."""


class Conditional(Model):
    """A model whose likelihood is conditional on covariates, such as redshifts, which draws take from the catalogue.

    Each method is described at the function of this module that calls it.
    """

    @abstractmethod
    def given(self, objects: Columns, weight: Floats) -> Model: ...
    @abstractmethod
    def groups(self, objects: Columns) -> Integers: ...
    @abstractmethod
    def covers(self, objects: Columns) -> Mask: ...
    @abstractmethod
    def regrouped(self, simulated: Columns, candidates: Columns | None) -> tuple[Model, list[str]]: ...
    @abstractmethod
    def converted(self, source: Self, objects: Columns) -> tuple[Columns, Floats]: ...
    @abstractmethod
    def prepare(self, objects: Columns) -> Columns: ...
    @abstractmethod
    def log_density_and_rows(
        self, population: int, objects: Columns, theta: Floats
    ) -> tuple[Floats, ScoreRows]: ...
    @abstractmethod
    def exempt(self, objects: Columns) -> Mask: ...
    @abstractmethod
    def read(self, source: Source) -> Columns: ...
    @abstractmethod
    def keeps(self, source: Source) -> Mask: ...
    @abstractmethod
    def hubble_diagram(self, objects: Columns, theta: Floats) -> HubbleDiagram: ...
    @abstractmethod
    def remedy(self, against: str, of: str, simulated: bool) -> str: ...
    @abstractmethod
    def with_other_errors(self, objects: Columns, weight: Floats) -> Model | None: ...
    @abstractmethod
    def absorbs_error_cuts(self, objects: Columns) -> Mask: ...
    @abstractmethod
    def parameter_groups(self) -> dict[str, list[str]]: ...


def given(model: Model, objects: Columns, weight: Floats) -> Model:
    """The model conditioned on one catalogue."""
    return model.given(objects, weight) if isinstance(model, Conditional) else model


def groups(model: Model, objects: Columns) -> Integers:
    """For each object, which normaliser S̄ it shares with others, counted from 0."""
    return model.groups(objects) if isinstance(model, Conditional) else np.zeros(length(objects), np.intp)


def covers(model: Model, objects: Columns) -> Mask:
    """Which of a user's simulated objects belong to one of the groups."""
    return model.covers(objects) if isinstance(model, Conditional) else np.ones(length(objects), bool)


def regrouped(model: Model, simulated: Columns, candidates: Columns | None) -> tuple[Model, list[str]]:
    """The model with groups wide enough for these selected, simulated objects; and warnings of what that costs.

    `candidates` are all that live classifiers chose them from, if there were any.
    """
    return model.regrouped(simulated, candidates) if isinstance(model, Conditional) else (model, [])


def converted(model: Model, source: Model, objects: Columns) -> tuple[Columns, Floats]:
    """Draws of `source` as draws of `model`, which is conditioned on another catalogue; and a factor on each weight.

    The factor is the part of the importance ratio that `log_density` leaves out.
    """
    if isinstance(model, Conditional) and isinstance(source, Conditional):
        return model.converted(source, objects)
    return objects, np.ones(length(objects))


def prepared(model: Model, objects: Columns) -> Columns:
    """Objects as the densities take them, after the work that theta does not change."""
    return model.prepare(objects) if isinstance(model, Conditional) else objects


def scorer(model: Model) -> Callable[[int, Columns, Floats], tuple[Floats, ScoreRows | Floats]]:
    """`log_density_and_score`, in a form that spares a mixture from filling an array for each population."""
    return model.log_density_and_rows if isinstance(model, Conditional) else model.log_density_and_score


def exempt(model: Model, objects: Columns) -> Mask:
    """Which objects are kept without being put to the classifiers."""
    return model.exempt(objects) if isinstance(model, Conditional) else np.zeros(length(objects), bool)


def read_required(model: Model, source: Source) -> Columns:
    """The columns of a table that the model requires."""
    if isinstance(model, Conditional):
        return model.read(source)
    source.require(model.required)
    return {name: source.numbers(name) for name in model.required}


def kept_rows(model: Model, source: Source) -> Mask:
    """Which rows of a catalogue pass the model's own cuts on the file's columns."""
    return model.keeps(source) if isinstance(model, Conditional) else np.ones(len(source), bool)


def hubble_diagram(model: Model, objects: Columns, theta: Floats) -> HubbleDiagram | None:
    """None for a model whose objects are all at one distance."""
    return model.hubble_diagram(objects, theta) if isinstance(model, Conditional) else None


def remedy(model: Model, against: str, of: str, simulated: bool) -> str:
    """The likely cause of a failed test of the residuals, and what to change in the study."""
    return model.remedy(against, of, simulated) if isinstance(model, Conditional) else "Check the model."


def corrects_errors(model: Model) -> bool:
    """Whether the model allows for stated errors that depend on the fitted values."""
    return bool(getattr(model, "corrects_errors", False))


def with_other_errors(model: Model, objects: Columns, weight: Floats) -> Model | None:
    """The model for this catalogue with `corrects_errors` reversed, or None if that changes nothing."""
    return model.with_other_errors(objects, weight) if isinstance(model, Conditional) else None


def absorbs_error_cuts(model: Model, objects: Columns) -> Mask:
    """For which objects a cut on errors is a smooth selection on the fitted values, which a fitted curve takes up."""
    return (
        model.absorbs_error_cuts(objects)
        if isinstance(model, Conditional)
        else np.zeros(length(objects), bool)
    )


def start_at(model: Model, values: Mapping[str, float]) -> str:
    """The instruction that makes these the fiducial values, in the study's own keys where the model has any."""
    if (settings := getattr(model, "settings_for", None)) is not None:
        return f"Set {settings(values)}"
    return "In the model, give " + " and ".join(
        f"{name} the value {value:g}" for name, value in values.items()
    )


def parameter_groups(model: Model) -> dict[str, list[str]]:
    """The fitted parameters under headings, those of most interest first."""
    return model.parameter_groups() if isinstance(model, Conditional) else {"parameters": list(model.names)}


def column_roles(model: Model) -> ColumnRoles:
    """The model's `column_roles`. By default it predicts all its columns."""
    names = *model.required, *model.optional
    return getattr(model, "column_roles", None) or ColumnRoles(predicted=names, readable=names)


def efficiencies(model: Model) -> tuple[float | None, ...]:
    """Each population's chance of passing the classifiers, or None where the user does not declare it."""
    return getattr(model, "efficiencies", (None,) * len(model.populations))


def declared_efficiencies(model: Model) -> Floats | None:
    """The `efficiencies` as an array, or None unless every population has one."""
    return None if None in (declared := efficiencies(model)) else np.array(declared, dtype=float)


def grid_step(model: Model) -> float | None:
    """The `resolution` of a model with one required column, if it has one.

    That is a step so small that a cubic through four points gives any density between them. Sums over many objects
    then collapse onto a grid with that step.
    """
    return getattr(model, "resolution", None)


def starting_point(model: Model, objects: Columns) -> Floats:
    """Rough parameters for a catalogue, to start from when the fiducial ones are far off."""
    return np.asarray(getattr(model, "starting_point", lambda _: model.fiducial)(objects))
