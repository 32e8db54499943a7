"""What a comparison returns. docs/compare.md describes each key."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tauprobe.arrays import Mask
from tauprobe.config.compare import NONE, PERFECT
from tauprobe.errors import TauprobeError
from tauprobe.inference.comparison.appraisal import FEWEST_ACCEPTED, Appraisal
from tauprobe.inference.comparison.paired import Paired
from tauprobe.inference.comparison.ranking import ranks, separated
from tauprobe.inference.comparison.survey import ExpectedSurvey
from tauprobe.messages import Note
from tauprobe.models.model import Model
from tauprobe.querying import StageCounts
from tauprobe.report.contents import Row
from tauprobe.results.files.atomic_write import replacing, write_json, writing
from tauprobe.results.files.binned import efficiency_by_column
from tauprobe.results.notebook.view import View
from tauprobe.results.record import Drawings, Record, plain, query_totals
from tauprobe.results.schema.common import Provenance, Queries
from tauprobe.results.schema.comparison import Difference, FailedCandidate, RankedEntry, SurveySummary
from tauprobe.sampling.sample import Draws

if TYPE_CHECKING:
    import pandas as pd

_NO_SHIFT = (
    "No change of the contaminants is tried, so the ranks take them to be exactly as modelled. State one in "
    "compare.contaminant_shift."
)
_IMPRECISE = 0.05
_FEW_OBJECTS = 30
"""For each parameter."""


@dataclass(frozen=True)
class Entry:
    """A candidate at one threshold; or with no threshold, a candidate's score as evidence or a reference."""

    name: str
    threshold: float | None
    passed: Mask
    appraisal: Appraisal
    needs: dict[str, float]

    @property
    def is_score(self) -> bool:
        return self.threshold is None and self.name not in (PERFECT, NONE)

    @property
    def key(self) -> dict[str, Any]:
        return {
            "name": f"{self.name}: score as evidence" if self.is_score else self.name,
            "threshold": self.threshold,
        }


@dataclass(frozen=True, repr=False)
class Comparison(Record):
    """The errors and biases that a survey can expect with each candidate classifier.

    NaN, which is null in JSON, stands for a figure that cannot be given.

    Attributes
    ----------
    candidates : list of dict
        Each candidate at each threshold, with its `rank`, `efficiency`, `purity` and `parameters`.
    scores, references : list of dict
        The same for each candidate's score used as evidence, and for a perfect classifier and for none.
    ranked_by : str
        The parameter whose total error decides the ranks.

    Examples
    --------
    >>> comparison = tauprobe.compare("compare.toml")
    >>> [(one.name, one.threshold) for one in comparison.candidates if one.rank == 1]
    """

    candidates: list[RankedEntry]
    scores: list[RankedEntry]
    references: list[RankedEntry]
    differences: list[Difference]
    failed: list[FailedCandidate]
    ranked_by: str
    survey: SurveySummary
    queries: Queries
    warnings: list[str]
    provenance: Provenance
    _model: Model = field(repr=False, compare=False)
    _draws: Draws = field(repr=False, compare=False)
    _entries: Sequence[Entry] = field(repr=False, compare=False)

    def summary(self) -> "pd.DataFrame":
        """Tabulate the ranking, with the errors and biases of the parameter `ranked_by`.

        Returns
        -------
        pandas.DataFrame
            A row for each candidate and threshold, score and reference, indexed by name, from the least total error.

        Examples
        --------
        >>> comparison.summary()[["threshold", "purity", "total_error"]]
        """
        from tauprobe.results.notebook import frames

        return frames.of_comparison(self.to_dict())

    def _view(self) -> View:
        from tauprobe.results.notebook import views

        return views.of_comparison(self.to_dict())

    def _drawings(self) -> Drawings:
        from tauprobe.report.comparison_page import comparison_figures

        return comparison_figures(self.to_dict(), self._efficiency())

    def _efficiency(self) -> list[Row]:
        return [
            plain({**entry.key, **row})
            for entry in self._entries
            if entry.threshold is not None
            for row in efficiency_by_column(self._model, self._draws, entry.passed)
        ]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write compare.json, the tables, the figures and compare.html.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.

        Examples
        --------
        >>> comparison.write("out")
        """
        from tauprobe.report.comparison_page import write_comparison

        with writing(Path(folder)), replacing(Path(folder), "compare") as draft:
            write_json(draft / "compare.json", comparison := self.to_dict())
            write_comparison(draft, comparison, self._efficiency())


def conclude_comparison(
    survey: ExpectedSurvey,
    entries: Sequence[Entry],
    parameter: str,
    contaminant_shift: dict[str, float],
    method: str,
    failed: Mapping[str, TauprobeError],
    stages: Sequence[StageCounts],
    notes: Sequence[str],
    provenance: dict[str, Any],
) -> Comparison:
    model, index = survey.model, survey.model.names.index(parameter)
    candidates = [entry for entry in entries if entry.threshold is not None]
    scores = [entry for entry in entries if entry.is_score]
    useful = [entry for entry in scores if not _adds_nothing(entry, entries)]
    errors = [entry.appraisal.parameters["total_error"][index] for entry in (*candidates, *useful)]
    places, overall = ranks(errors[: len(candidates)]), ranks(errors)
    of_scores = {entry.name: rank for entry, rank in zip(useful, overall[len(candidates) :], strict=True)}
    return Comparison._of(
        candidates=[_described(one, model, places[k], overall[k]) for k, one in enumerate(candidates)],
        scores=[_described(one, model, None, of_scores.get(one.name)) for one in scores],
        references=[
            _described(entry, model, None, None) for entry in entries if entry.name in (PERFECT, NONE)
        ],
        differences=[_difference(one, other, model, index) for one, other in combinations(entries, 2)],
        failed=[
            {"name": name, "error": str(error), "exit_status": error.exit_status}
            for name, error in failed.items()
        ],
        ranked_by=parameter,
        survey={
            "detected": round(survey.draws.weight.sum()),
            "draws": survey.drawn + len(survey.queried) - len(survey.draws),
            "simulations": survey.draw_at is None,
            "populations": list(model.populations),
            "truth": dict(zip(model.names, survey.truth.tolist(), strict=True)),
            "contaminant_shift": contaminant_shift,
            "method": method,
        },
        queries=query_totals(stages),
        warnings=[
            *(f"The candidate '{name}' failed, and is left out: {error}" for name, error in failed.items()),
            *_warnings(survey, entries, index),
            *_about_scores(entries),
            *[_NO_SHIFT] * (len(model.populations) > 1 and not contaminant_shift),
            *notes,
        ],
        provenance=provenance,
        _model=model,
        _draws=survey.draws,
        _entries=entries,
    )


def _described(entry: Entry, model: Model, rank: int | None, overall_rank: int | None) -> dict[str, Any]:
    appraisal = entry.appraisal
    return {
        **entry.key,
        "candidate": entry.name,
        "rank": rank,
        "overall_rank": overall_rank,
        **_with_errors(appraisal.sample),
        "parameters": _by_parameter(appraisal.parameters, model, range(len(model.names))),
        "rough": list(appraisal.rough),
        **entry.needs,
    }


def _difference(first: Entry, second: Entry, model: Model, index: int) -> dict[str, Any]:
    one, other = first.appraisal, second.appraisal
    shown = [k for k, parameter in enumerate(model.parameters) if parameter.primary or k == index]
    parameters = {key: figure - other.parameters[key] for key, figure in one.parameters.items()}
    return {
        "first": first.key,
        "second": second.key,
        "separated": separated(one.parameters["total_error"][index], other.parameters["total_error"][index]),
        **_with_errors({key: figure - other.sample[key] for key, figure in one.sample.items()}),
        "parameters": _by_parameter(parameters, model, shown),
    }


def _with_errors(figures: Mapping[str, Paired]) -> dict[str, Any]:
    return {
        name: values.tolist()
        for key, figure in figures.items()
        for name, values in ((key, figure.value), (f"{key}_mc_error", figure.error))
    }


def _by_parameter(figures: Mapping[str, Paired], model: Model, shown: Sequence[int]) -> dict[str, Any]:
    columns, names = _with_errors(figures), model.names
    return {names[k]: {key: values[k] for key, values in columns.items()} for k in shown}


def _warnings(survey: ExpectedSurvey, entries: Sequence[Entry], index: int) -> Iterator[str]:
    model, name = survey.model, survey.model.names[index]
    more = "Simulate more" if survey.draw_at is None else "Raise compare.draws"
    usable = [entry for entry in entries if entry.appraisal.accepted >= FEWEST_ACCEPTED]
    sigmas = [(entry, entry.appraisal.parameters["sigma"][index]) for entry in usable]
    few = _FEW_OBJECTS * len(model.names)
    found = {
        f"Fewer than {FEWEST_ACCEPTED} draws pass {{}}, too few for errors or biases. Check the thresholds.": [
            entry for entry in entries if entry.appraisal.accepted < FEWEST_ACCEPTED
        ],
        f"The sample does not constrain {name}, or another parameter that it depends on, with {{}}. A prior, or "
        "fewer free parameters, may help.": [entry for entry, sigma in sigmas if np.isnan(sigma.value)],
        f"The error of {name} is known to no better than {_IMPRECISE:.0%} with {{}}. {more}.": [
            entry for entry, sigma in sigmas if sigma.error > _IMPRECISE * sigma.value
        ],
        f"Fewer than {few:,} objects are expected with {{}}. The figures hold for large samples, and a fit of "
        f"{len(model.names)} parameters to so few may scatter more.": [
            entry for entry in usable if entry.appraisal.sample["objects"].value < few
        ],
    }
    for bias in dict.fromkeys(bias for entry in entries for bias in entry.appraisal.rough):
        cause = "that fit ends far from the draws or on a bound, or has no clear maximum"
        text = f"{bias} is rough, or unknown, with {{}}: {cause}."
        found[text] = [entry for entry in entries if bias in entry.appraisal.rough]
    yield from (text.replace("{}", _listed(some), 1) for text, some in found.items() if some)


def _adds_nothing(score: Entry, entries: Sequence[Entry]) -> bool:
    none = next(entry.appraisal.parameters["sigma"].value for entry in entries if entry.name == NONE)
    return np.array_equal(score.appraisal.parameters["sigma"].value, none, equal_nan=True)


def _about_scores(entries: Sequence[Entry]) -> Iterator[str]:
    if idle := [f"'{entry.name}'" for entry in entries if entry.is_score and _adds_nothing(entry, entries)]:
        yield Note(
            f"As evidence, the score of {', '.join(idle)} is the same as no classifier, and has no rank. A classifier "
            "that sees only the fitted columns tells nothing of an object's type that the model does not."
        )


def _listed(entries: Sequence[Entry]) -> str:
    thresholds: dict[str, list[str]] = {}
    for entry in entries:
        thresholds.setdefault(entry.key["name"], []).extend(
            [] if entry.threshold is None else [f"{entry.threshold:g}"]
        )
    return "; ".join(
        f"'{name}'" + (f" at {', '.join(some)}" if some else "") for name, some in thresholds.items()
    )
