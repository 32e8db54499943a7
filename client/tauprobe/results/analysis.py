"""A finished analysis, from which the result, the report and the bundle are made."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tauprobe.arrays import Floats
from tauprobe.config.blinding import Key
from tauprobe.config.by_parameter import error_target
from tauprobe.config.schema import Study
from tauprobe.inference.catalogue import Data
from tauprobe.inference.checks.verdict import Checks
from tauprobe.inference.fitting.marginal import MarginalFit, fit_marginal
from tauprobe.inference.fitting.nodes import COSMOLOGY, NodeDistances, node_distances
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome
from tauprobe.models.survey.model import Survey
from tauprobe.querying import StageCounts
from tauprobe.results.blinding.offsets import Offsets
from tauprobe.results.posterior import Posterior

_NEARLY_LINEAR = 0.1
"""Distances are nearly linear in a cosmological parameter over this share of its scale."""


@dataclass(frozen=True)
class Variant:
    """An entry of the result's `variants` with its true values, and what blinding adds to each of them."""

    figures: dict[str, Any]
    offsets: dict[str, float]


@dataclass(frozen=True)
class Analysis:
    """All that the report and the bundle are made from."""

    study: Study
    data: Data
    problem: Problem
    outcome: Outcome
    stages: tuple[StageCounts, ...]
    notes: tuple[str, ...]
    """The messages that arose while querying."""
    key: Key | None = None
    """Blinds the result. It is None if the study has no [blinding], or was unblinded."""
    variants: tuple[Variant, ...] = ()

    def with_variants(self, variants: Iterable[Variant]) -> Self:
        """A copy that keeps what has been computed so far."""
        other = copy.copy(self)
        vars(other)["variants"] = tuple(variants)
        return other

    @cached_property
    def offsets(self) -> Offsets | None:
        if self.key is None or self.study.blinding is None:
            return None
        return Offsets.of(self.key, self.study.blinding.ranges, self.problem.model)

    @cached_property
    def marginal(self) -> MarginalFit | None:
        """The fit with the study's systematics. `outcome` is the one without."""
        if self.data.systematics is None:
            return None
        return fit_marginal(
            self.problem, self.outcome.integral.sample, self.outcome.fit, self.data.systematics.shifts
        )

    @cached_property
    def distances(self) -> NodeDistances | None:
        """The true distances at the nodes. Outputs take `shown_distances`."""
        if not isinstance(self.problem.model, Survey):
            return None
        with threadpool_limits(1):
            return node_distances(self.problem, self.outcome.integral.sample, self.outcome.fit, self.marginal)

    @property
    def shown_distances(self) -> NodeDistances | None:
        """The distances, blinded if the analysis is."""
        if self.distances is None or self.offsets is None:
            return self.distances
        return self.offsets.on_nodes((self.marginal or self.outcome.fit).theta, self.distances)

    @cached_property
    def posterior(self) -> Posterior | None:
        """That of the `shown_distances`, and so blinded if they are: a shifted bound would give an offset away.

        It is None where the Hessian describes the posterior well: for one cosmological parameter that is well measured.
        """
        model, fit, marginal = self.problem.model, self.outcome.fit, self.marginal
        theta = (marginal or fit).theta
        error = np.sqrt(np.diag(fit.covariance + (0 if marginal is None else marginal.systematic)))
        fitted = [k for k, name in enumerate(model.names) if name in COSMOLOGY]
        room = np.min(np.abs(theta - np.array(model.bounds)), axis=0)
        gaussian = error < np.minimum(_NEARLY_LINEAR * model.scales, room / 5)
        if not (isinstance(model, Survey) and fitted and np.isfinite(error[fitted]).all()):
            return None
        if (len(fitted) == 1 and gaussian[fitted[0]]) or (distances := self.shown_distances) is None:
            return None
        shown = theta if self.offsets is None else theta + self.offsets.vector
        M = dict(zip(model.names, theta.tolist(), strict=True)).get("M", model.values["M"])
        return Posterior.of(model, distances, M, {model.names[k]: (shown[k], error[k]) for k in fitted})

    @cached_property
    def checks(self) -> Checks:
        variance = 0 * self.outcome.fit.sigma if self.marginal is None else np.diag(self.marginal.systematic)
        measured = self.study.data.file is not None
        return Checks.of(
            self.problem, self.outcome, self.data.covariates, measured, np.sqrt(np.abs(variance))
        )

    @property
    def thresholds(self) -> Floats:
        return np.array([stage.threshold for stage in self.stages])

    @property
    def target(self) -> ErrorTarget | None:
        """A user's own simulations are all that there is, so they have no default target."""
        if self.study.simulations is not None and self.study.integration.target is None:
            return None
        return error_target(self.study.integration, self.problem.model)

    @property
    def prices(self) -> list[float | None]:
        """For each stage; a recorded flag, which comes first, has none."""
        own = [stage.cost_per_query for stage in self.study.classifiers]
        return [None] * (len(self.stages) - len(own)) + own
