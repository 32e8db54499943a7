"""The fitted log-likelihood in the form that other samplers take.

A pickle of it names this class alone. Its state is a dict of arrays and plain values, in the format that
docs/results.md gives, so no other name of ours has to stay as it is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Floats, Integers
from tauprobe.config.own_model import PythonSection
from tauprobe.config.schema import MODELS, ModelSection, built_in
from tauprobe.errors import DataError, InputError
from tauprobe.inference.fitting.marginal import Profile
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.likelihood.normaliser import Normaliser
from tauprobe.inference.likelihood.nuisances import Nuisances
from tauprobe.models import protocols
from tauprobe.results.blinding.hidden import Hidden

FORMAT = 3
"""Only a blinded likelihood is stored in this format, which an earlier release refuses. Any other has format 2."""

Point = Sequence[float] | Floats | Mapping[str, float]


@dataclass(frozen=True)
class Marginalised:
    """What it takes to marginalise the systematics again."""

    shifts: Floats
    group: Integers
    """The group of each object."""
    without: Floats
    """θ at the best fit without the systematics."""
    theta: Floats
    pulls: Floats

    def shifted(self, offset: Floats) -> Self:
        return replace(self, without=self.without + offset, theta=self.theta + offset)


@dataclass(frozen=True)
class _Fitted:
    """The true likelihood. A blinded one is its value at θ − `offset`."""

    section: ModelSection | None
    likelihood: Likelihood
    systematics: Marginalised | None
    offset: Floats | None

    @cached_property
    def function(self) -> Likelihood | Profile:
        if (own := self.systematics) is None:
            return self.likelihood
        joint = Nuisances.of(self.likelihood, own.group, own.shifts).added_to(self.likelihood, own.without)
        return Profile(joint, np.append(own.theta, own.pulls))

    def true(self, theta: Floats) -> Floats:
        return theta if self.offset is None else theta - self.offset


class LogLikelihood:
    """θ ↦ ln L(θ), up to a constant. It can be pickled, and makes no queries.

    Call it with values in the order of `names`, or with a dict of them. Outside `bounds`, which are the
    parameters' own or else as far as the draws can be reweighted, it is −inf, as samplers expect.

    It includes the study's `priors`, a dict of (mean, sd), and marginalises any systematics. That of a blinded
    result has its maximum at the blinded values.

    Attributes
    ----------
    names : tuple of str
    bounds : tuple of (lower, upper)
    priors : dict of (mean, sd)

    Examples
    --------
    >>> log_likelihood = result.log_likelihood
    >>> best = {name: one.value for name, one in result.parameters.items()}
    >>> log_likelihood(best) - log_likelihood(best | {"Om": 0.25})
    """

    __module__ = "tauprobe"

    def __init__(
        self,
        section: ModelSection | None,
        likelihood: Likelihood,
        box: Box,
        systematics: Marginalised | None = None,
        offset: Floats | None = None,
    ) -> None:
        model = likelihood.model
        self.names = model.names
        self.bounds = tuple(zip(box.lower.tolist(), box.upper.tolist(), strict=True))
        self.priors = {one.name: one.prior for one in model.parameters if one.prior is not None}
        self._priors, self._fitted = (
            likelihood.priors,
            Hidden(_Fitted(section, likelihood, systematics, offset)),
        )

    def __call__(self, theta: Point) -> float:
        if not self._within(values := self._values(theta)):
            return -math.inf
        value = self._fitted().function.value(self._fitted().true(values))
        if not self.priors:
            value -= self._priors.log_density(values)
        return value if math.isfinite(value) else -math.inf

    def gradient(self, theta: Point) -> Floats:
        """The analytic gradient of the log-likelihood.

        Parameters
        ----------
        theta : sequence or dict
            A value for each parameter, by name or in the order of `names`.

        Returns
        -------
        ndarray
            In the order of `names`. It is NaN where the log-likelihood is −inf.

        Examples
        --------
        >>> result.log_likelihood.gradient(result.summary()["value"].to_dict())
        """
        if self._within(values := self._values(theta)):
            value, gradient = self._fitted().function.value_and_gradient(self._fitted().true(values))
            if math.isfinite(value):
                return gradient if self.priors else gradient - self._priors.gradient(values)
        return np.full(len(values), np.nan)

    def log_prior(self, theta: Point) -> float:
        """The part of the log-likelihood that is due to `priors`.

        Parameters
        ----------
        theta : sequence or dict
            A value for each parameter, by name or in the order of `names`.

        Returns
        -------
        float
            −½ Σ ((θ − mean) / sd)².

        Examples
        --------
        >>> result.log_likelihood.log_prior(result.summary()["value"].to_dict())
        """
        values = self._values(theta)
        return self._priors.log_density(values) if self.priors else 0.0

    def without_priors(self) -> Self:
        """Leave out the `priors`, for a sampler that adds its own.

        Returns
        -------
        LogLikelihood

        Examples
        --------
        >>> result.log_likelihood.without_priors().priors
        {}
        """
        bare = object.__new__(type(self))
        vars(bare).update(vars(self), priors={})
        return bare

    def _shifted(self, offset: Floats, box: Box) -> "LogLikelihood":
        """The blinded function, whose maximum is moved by `offset`, within the new bounds `box`."""
        fitted = self._fitted()
        return LogLikelihood(fitted.section, fitted.likelihood, box, fitted.systematics, offset)

    def _values(self, theta: Point) -> Floats:
        if isinstance(theta, Mapping):
            if set(theta) != set(self.names):
                raise InputError(
                    f"the log-likelihood takes {', '.join(self.names)}; found {', '.join(theta)}"
                )
            theta = [theta[name] for name in self.names]
        values = np.atleast_1d(np.asarray(theta, dtype=float))
        if values.shape != (len(self.names),):
            raise InputError(
                f"the log-likelihood takes one value each of {', '.join(self.names)}; found {theta}"
            )
        return values

    def _within(self, values: Floats) -> bool:
        return all(low <= value <= high for value, (low, high) in zip(values, self.bounds, strict=True))

    def __getstate__(self) -> dict[str, Any]:
        fitted = self._fitted()
        likelihood, section, systematics = fitted.likelihood, fitted.section, fitted.systematics
        blinding = {}
        if fitted.offset is not None:
            blinding, systematics = (
                {"offset": fitted.offset},
                systematics and systematics.shifted(fitted.offset),
            )
        data, draws = likelihood.density, likelihood.draws
        return {
            "format": FORMAT if blinding else 2,
            "model": data.model
            if section is None or isinstance(section, PythonSection)
            else section.model_dump(),
            "bounds": self.bounds,
            "data": {"objects": data.objects, "offset": data.offset, "weight": likelihood.weight},
            "draws": {
                "objects": draws.density.objects,
                "offset": draws.density.offset,
                "weight": draws.weight,
                "log_anchor": draws.log_anchor,
                "group": draws.group,
            },
            "counts": likelihood.counts,
            "priors": bool(self.priors),
            "systematics": systematics and vars(systematics),
            **blinding,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise DataError(
                f"this log-likelihood was pickled in format {state['format']}, and this tauprobe reads formats up "
                f"to {FORMAT}. Upgrade tauprobe"
            )
        model, data, draws, section = state["model"], state["data"], state["draws"], None
        if isinstance(model, dict):
            section = MODELS[model["kind"]].model_validate(model)
            model = protocols.given(built_in(section), data["objects"], data["weight"])
        density, drawn = (MixtureDensity(model, part["objects"], part["offset"]) for part in (data, draws))
        normaliser = Normaliser(
            drawn, draws["weight"], draws["log_anchor"], draws["group"], len(state["counts"])
        )
        likelihood = Likelihood(density, data["weight"], state["counts"], normaliser)
        systematics = Marginalised(**stored) if (stored := state.get("systematics")) else None
        if (offset := state.get("offset")) is not None:
            systematics = systematics and systematics.shifted(-offset)
        LogLikelihood.__init__(
            self, section, likelihood, Box(*np.array(state["bounds"]).T), systematics, offset
        )
        if not state.get("priors", True):
            self.priors = {}
