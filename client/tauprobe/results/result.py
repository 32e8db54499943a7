"""What a run returns. docs/results.md describes each key."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tauprobe.arrays import Columns
from tauprobe.inference.errors.selection_fraction import SelectionFraction
from tauprobe.results.analysis import Analysis
from tauprobe.results.blinding.hidden import Hidden
from tauprobe.results.log_likelihood import LogLikelihood
from tauprobe.results.record import Record


@dataclass(frozen=True)
class ParameterEstimate:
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
class UncorrectedEstimate:
    """Both are NaN for a parameter that describes only the detection."""

    value: float
    sigma: float


@dataclass(frozen=True)
class Result(Record):
    """One analysis."""

    parameters: dict[str, ParameterEstimate]
    parameter_groups: dict[str, list[str]]
    uncorrected: dict[str, UncorrectedEstimate]
    covariance: dict[str, Any]
    systematics: dict[str, Any] | None
    selection: SelectionFraction
    queries: dict[str, Any]
    data: dict[str, Any]
    integration: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]
    log_likelihood: LogLikelihood = field(repr=False, compare=False)
    objects: Columns = field(repr=False, compare=False)
    _analysis: Analysis | Hidden[Analysis] = field(repr=False, compare=False)
    blinded: bool = False
    variants: list[dict[str, Any]] = field(default_factory=list)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, the tables, the figures, report.html and the replay bundle."""
        from tauprobe.results.files.output import write_result

        analysis = self._analysis() if isinstance(self._analysis, Hidden) else self._analysis
        write_result(self.to_dict(), self.objects, analysis, Path(folder))
