"""What a validation returns, and how the mocks' fits are judged. docs/validate.md describes each key."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tauprobe.config.validate import Criteria
from tauprobe.fields import Named
from tauprobe.inference.catalogue import Data
from tauprobe.inference.recovery import Recovery
from tauprobe.inference.shared_draws import SharedDraws
from tauprobe.messages import Note
from tauprobe.models.model import Model
from tauprobe.models.survey.model import Survey
from tauprobe.report.contents import Row
from tauprobe.results.files.atomic_write import replacing, write_json, writing
from tauprobe.results.files.mock_tables import distribution_rows, redshift_rows
from tauprobe.results.mocks import FailedMock, FittedMock
from tauprobe.results.notebook.view import View
from tauprobe.results.record import Drawings, Record, plain
from tauprobe.results.schema.common import DataSummary, DrawsSummary, Provenance, Queries
from tauprobe.results.schema.validation import Criterion, MockSummary

if TYPE_CHECKING:
    import pandas as pd

_SCOPE: dict[str, list[str]] = {
    "files": [],
    "simulation": [
        Note(
            "The mocks are parts of the simulation that corrects them. This tests the method and its errors, and not "
            "whether the simulation is like the data."
        )
    ],
    "model": [
        "The mocks were drawn from the fitted model, so this checks the arithmetic and not the model. To test the "
        "model, name mocks from another generator in validate.files."
    ],
}
_WEAK = 0.5
"""A `bias_error` above this share of one mock's error leaves room for a bias that matters."""
_LINEAR = 1 / 3
"""The Monte Carlo error of our own draws, over the whole error, up to which the delta method is trusted."""
_MOST_QUOTED = 3
_FIXED_TOLERANCE = 0.005


@dataclass(frozen=True, repr=False)
class Validation(Record):
    """The fits to many mocks, set against their truth.

    Attributes
    ----------
    passed : bool
        Whether every entry of `criteria` is met.
    source : str
        Where the mocks came from: "files", "simulation" or "model".
    parameters : dict
        For each parameter with a known truth, its `bias`, `bias_error`, `pull_width` and `coverage`.
    criteria : list of dict
        Each test, with its value and its limits.
    mocks : list of dict
        Each mock's values, verdict and flags, or the reason for its `failure`.

    Examples
    --------
    >>> validation = tauprobe.validate("study.toml")
    >>> [one.name for one in validation.mocks if not one.reliable]
    """

    passed: bool
    source: str
    parameters: Named[Recovery]
    criteria: list[Criterion]
    mocks: list[MockSummary]
    queries: Queries
    data: DataSummary
    integration: DrawsSummary
    warnings: list[str]
    provenance: Provenance
    _tables: dict[str, list[Row]] = field(repr=False, compare=False)

    def summary(self) -> "pd.DataFrame":
        """Tabulate how well the mocks recover each parameter.

        Returns
        -------
        pandas.DataFrame
            The columns of validate-parameters.csv, indexed by parameter.

        Examples
        --------
        >>> validation.summary().loc["Om", ["bias", "bias_error", "pull_width"]]
        """
        from tauprobe.results.notebook import frames

        return frames.of_validation(self.to_dict())

    def _view(self) -> View:
        from tauprobe.results.notebook import views

        return views.of_validation(self.to_dict())

    def _drawings(self) -> Drawings:
        from tauprobe.report.validation.page import validation_figures

        return validation_figures(self.to_dict(), self._tables)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write validate.json, the tables, the figures and validate.html.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.

        Examples
        --------
        >>> validation.write("out")
        """
        from tauprobe.report.validation.page import write_validation

        with writing(Path(folder)), replacing(Path(folder), "validate") as draft:
            write_json(draft / "validate.json", figures := self.to_dict())
            write_validation(draft, figures, self._tables)


def conclude_validation(
    model: Model,
    criteria: Criteria,
    source: str,
    mocks: Sequence[FittedMock | FailedMock],
    data: Data,
    shared: SharedDraws,
    queries: dict[str, Any],
    messages: Sequence[str],
    provenance: dict[str, Any],
) -> Validation:
    """At least one of the `mocks` must have been fitted."""
    fitted = [one for one in mocks if isinstance(one, FittedMock)]
    known = [name for name in model.names if any(name in one.truth for one in fitted)]
    parameters = {name: _recovery(fitted, name, model.names.index(name)) for name in known}
    judged = criteria.parameters or [
        one.name for one in model.parameters if one.primary and one.name in known
    ]
    judged = [name for name in judged if name in known]
    # Leaving out the fits that give no error, as on a bound, could hide a bias.
    unusable = {
        one.name: lacking[0]
        for one in fitted
        if (lacking := [name for name in judged if not _usable(one, name, model.names.index(name))])
    }
    tests = [test for name in judged for test in _tests(name, parameters[name], criteria)]
    tests.append(_test("failures", None, len(mocks) - len(fitted) + len(unusable), (0, criteria.failures)))
    tables = {
        "redshift": redshift_rows(model, fitted, shared),
        "distributions": distribution_rows(model, data, fitted),
    }
    return Validation._of(
        passed=bool(judged) and all(test["passed"] for test in tests),
        source=source,
        parameters=parameters,
        criteria=tests,
        mocks=[_entry(model, one) for one in mocks],
        queries=queries,
        data={"objects": data.catalogue.size, "source": data.source},
        integration={
            "method": shared.integral.method,
            "draws": shared.integral.draws,
            "simulations": shared.integral.simulations,
        },
        warnings=[
            *_SCOPE[source],
            *_about_failures(mocks, unusable),
            *_about_fixed_values(model, fitted),
            *_about_power(
                {name: parameters[name] for name in judged}, shared.integral.simulations is not None
            ),
            *_about_verdicts(fitted),
            *messages,
        ],
        provenance=provenance,
        _tables={name: plain(list(rows)) for name, rows in tables.items()},
    )


def _usable(mock: FittedMock, name: str, k: int) -> bool:
    return name in mock.truth and bool(mock.fit.error[k] > 0)


def _recovery(mocks: Sequence[FittedMock], name: str, k: int) -> Recovery:
    used = [one for one in mocks if _usable(one, name, k)]
    value, error, predicted, noise = (
        np.array([getattr(one.fit, key)[k] for one in used])
        for key in ("theta", "error", "predicted_scatter", "noise")
    )
    return Recovery.of(value, np.array([one.truth[name] for one in used]), error, predicted, noise)


def _tests(name: str, found: Recovery, criteria: Criteria) -> Iterator[dict[str, Any]]:
    significance = criteria.significance
    yield _test("bias", name, found.bias, found.bias_limits(criteria.bias, significance))
    if found.mocks > 1:
        limits = found.pull_width_limits(criteria.pull_width, significance)
        yield _test("pull_width", name, found.pull_width, limits)
    yield _test(
        "coverage", name, found.coverage["95"], found.coverage_limits(criteria.coverage, significance)
    )


def _test(kind: str, parameter: str | None, value: float, limits: tuple[float, float]) -> dict[str, Any]:
    low, high = limits
    passed = bool(low <= value <= high)
    return {"test": kind, "parameter": parameter, "value": value, "low": low, "high": high, "passed": passed}


def _entry(model: Model, mock: FittedMock | FailedMock) -> dict[str, Any]:
    if isinstance(mock, FailedMock):
        verdict = {"reliable": False, "reasons": [mock.failure], "flags": [], "warnings": []}
        return {"name": mock.name, "objects": None, "failure": mock.failure, **verdict, "parameters": {}}
    fit, parameters = mock.fit, {}
    for k, name in enumerate(model.names):
        value, truth, error = float(fit.theta[k]), mock.truth.get(name, math.nan), float(fit.error[k])
        parts = {key: float(getattr(fit, key)[k]) for key in ("sigma", "mc_error", "sigma_model")}
        pull = (value - truth) / error if error > 0 else math.nan
        parameters[name] = {"value": value, "error": error, **parts, "truth": truth, "pull": pull}
    return {
        "name": mock.name,
        "objects": mock.data.catalogue.size,
        "failure": None,
        "reliable": not fit.reasons,
        "reasons": fit.reasons,
        "flags": fit.flags,
        "warnings": [str(one) for one in fit.messages if not isinstance(one, Note)],
        "parameters": parameters,
    }


def _about_failures(mocks: Sequence[FittedMock | FailedMock], unusable: dict[str, str]) -> Iterator[str]:
    failures = [(one.name, one.failure) for one in mocks if isinstance(one, FailedMock)]
    failures += [(name, f"it gives {lacking} no error or no truth") for name, lacking in unusable.items()]
    for names, text in _alike(failures):
        listed = ", ".join(names[:_MOST_QUOTED]) + ", …" * (len(names) > _MOST_QUOTED)
        yield f"{len(names)} of {len(mocks)} mocks failed ({listed}): {text.rstrip('.')}."


def _about_fixed_values(model: Model, mocks: Sequence[FittedMock]) -> Iterator[str]:
    """A cosmology that the study holds at the wrong value shows as a bias of the rest."""
    if not isinstance(model, Survey) or model.section.bins is not None:
        return
    for name in (name for name in ("Om", "w0", "wa") if name not in model.names):
        fixed = model.values[name]
        truth = max((one.truth.get(name, fixed) for one in mocks), key=lambda value: abs(value - fixed))
        if abs(truth - fixed) > _FIXED_TOLERANCE:
            yield (
                f"The study fixes {name} at {fixed:g}, but the mocks have {truth:.3g}, which biases the other "
                f"parameters. Set model.{name} to that value, or fit it."
            )


def _about_power(judged: dict[str, Recovery], simulated: bool) -> Iterator[str]:
    if not simulated and (
        noisy := [name for name, one in judged.items() if one.shared_error > _LINEAR * one.error]
    ):
        yield (
            f"The draws are too few: their noise is {judged[noisy[0]].shared_error / judged[noisy[0]].error:.2g} of "
            f"the error of {noisy[0]}. Such noise biases every fit, and bias_error understates it. Allow more queries "
            "in [integration]."
        )
    ratios = {name: one.bias_error / one.error for name, one in judged.items() if one.mocks}
    if ratios and ratios[name := max(ratios, key=ratios.__getitem__)] > _WEAK:
        remedy = "Use more mocks."
        if judged[name].shared_error > judged[name].bias_error / math.sqrt(2):
            more = "Simulate more" if simulated else "Allow more queries in [integration]"
            remedy = (
                f"Most of that is the noise that the mocks share, which more mocks would not reduce. {more}."
            )
        yield (
            f"The test is weak: the bias_error of {name} is {ratios[name]:.2g} of one mock's error, so a bias as large "
            f"as that error could pass. {remedy}"
        )


def _about_verdicts(mocks: Sequence[FittedMock]) -> Iterator[str]:
    """The commonest reasons for an unreliable fit, and any other warning that most of the mocks have."""
    reasons = _alike((one.name, text) for one in mocks for text in one.fit.reasons)
    for names, text in reasons[:_MOST_QUOTED]:
        yield f"{len(names)} of {len(mocks)} mocks are not reliable for a reason like this: {text}"
    others = _alike(
        (one.name, text)
        for one in mocks
        for text in one.fit.messages
        if not isinstance(text, Note) and text not in one.fit.reasons
    )
    for names, text in others:
        if 2 * len(names) > len(mocks):
            yield f"{len(names)} of {len(mocks)} mocks have a warning like this: {text}"


def _alike(messages: Iterable[tuple[str, str]]) -> list[tuple[list[str], str]]:
    """For messages that differ only in their numbers: the mocks that have one, and the first. The commonest lead."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name, text in messages:
        groups[re.sub(r"[-+]?\d[\d,.]*(e[-+]?\d+)?", "", text)].setdefault(name, text)
    found = [(list(group), next(iter(group.values()))) for group in groups.values()]
    return sorted(found, key=lambda pair: -len(pair[0]))
