"""What a run returns. docs/results.md describes each key."""

import math
import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from tauprobe.fields import Keyed, Named
from tauprobe.inference.errors.selection_fraction import SelectionFraction
from tauprobe.results.analysis import Analysis
from tauprobe.results.blinding.hidden import Hidden
from tauprobe.results.log_likelihood import LogLikelihood
from tauprobe.results.notebook.distances import Distances
from tauprobe.results.notebook.view import View
from tauprobe.results.record import Drawings, Record
from tauprobe.results.schema.common import Provenance, Queries
from tauprobe.results.schema.run import (
    Covariance,
    Diagnostics,
    FittedData,
    Integration,
    Systematics,
    VariantFit,
)

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ParameterEstimate(Keyed):
    """NaN, which is null in JSON, stands for an error that the fit does not give; a warning says why."""

    value: float
    sigma: float
    mc_error: float
    sigma_mc_error: float
    sigma_total: float
    sigma_sandwich: float
    sigma_model: float
    error: float
    """The one to quote: the statistical, Monte Carlo, systematic and model errors in quadrature."""
    interval: tuple[float, float] = (math.nan, math.nan)
    """The central 68% of the posterior, with the systematic and Monte Carlo errors, but without `sigma_model`."""


@dataclass(frozen=True)
class UncorrectedEstimate(Keyed):
    """Both are NaN for a parameter that describes only the detection."""

    value: float
    sigma: float


@dataclass(frozen=True, repr=False)
class Result(Record):
    """The selection-corrected fit of one study. Each field, at any depth, is both an attribute and a key.

    Attributes
    ----------
    parameters : dict
        For each parameter: its `value`, the `error` to quote, the parts of that error, and its 68% `interval`.
    diagnostics : dict
        Whether the fit is `reliable`, the `reasons` if it is not, and the tests of the model.
    warnings : list of str
        Messages that ask you to do something.
    covariance : dict
        The `statistical`, `monte_carlo` and `systematic` matrices of the parameters, in the order of `names`.
    objects : dict of ndarray
        The fitted objects, with each one's probability of being an Ia and, for a survey, its distance.
    log_likelihood : LogLikelihood
        The fitted ln L as a function, for other samplers.
    blinded : bool
        Whether the cosmology and the distances are shifted by hidden offsets.

    Examples
    --------
    >>> result = tauprobe.run("study.toml")
    >>> result.parameters.Om.value == result["parameters"]["Om"]["value"]
    True
    """

    parameters: Named[ParameterEstimate]
    parameter_groups: Named[list[str]]
    uncorrected: Named[UncorrectedEstimate]
    covariance: Covariance
    systematics: Systematics | None
    selection: SelectionFraction
    queries: Queries
    data: FittedData
    integration: Integration
    diagnostics: Diagnostics
    warnings: list[str]
    provenance: Provenance
    log_likelihood: LogLikelihood = field(repr=False, compare=False)
    objects: Named[NDArray[Any]] = field(repr=False, compare=False)
    _analysis: Analysis | Hidden[Analysis] = field(repr=False, compare=False)
    blinded: bool = False
    variants: list[VariantFit] = field(default_factory=list)

    @property
    def distances(self) -> Distances | None:
        """The distance moduli at nodes in redshift, with their covariance, as `write` exports them.

        It is None if the model is no survey, if the fit has no errors, or if all objects are at one redshift.

        Examples
        --------
        >>> distances = result.distances
        >>> distances.z, distances.mu, distances.covariance
        """
        nodes = self._true_analysis().shown_distances
        return None if nodes is None else Distances.of(nodes, self.blinded)

    def summary(self) -> "pd.DataFrame":
        """Tabulate the fitted parameters.

        Returns
        -------
        pandas.DataFrame
            Indexed by parameter: `value`, the `error` to quote, the 68% interval, the four parts of the error, the
            `uncorrected` value and the `group`. That of a blinded result also has a column `blinded`.

        Examples
        --------
        >>> result.summary().loc["Om", ["value", "error"]]
        """
        from tauprobe.results.notebook import frames

        return frames.of_result(self.to_dict())

    def _view(self) -> View:
        from tauprobe.results.notebook import views

        return views.of_result(self.to_dict())

    def _drawings(self) -> Drawings:
        from tauprobe.report.sections import SECTIONS
        from tauprobe.results.files.output import report_contents

        contents = report_contents(self.to_dict(), self.objects, self._true_analysis())
        return {
            section.name: partial(section.figure, contents)
            for section in sorted(SECTIONS, key=lambda section: section.name != "hubble")
            if section.figure and section.table in contents.tables
        }

    def _true_analysis(self) -> Analysis:
        """It is a method and no property, since a notebook's inspector evaluates properties."""
        return self._analysis() if isinstance(self._analysis, Hidden) else self._analysis

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, the tables, the figures, report.html and the replay bundle.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.

        Examples
        --------
        >>> result.write("out")
        """
        from tauprobe.results.files.output import write_result

        write_result(self.to_dict(), self.objects, self._true_analysis(), Path(folder))
