"""The fit as it is reported: with the systematics marginalised, if the study has any."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.marginal import MarginalFit
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.fitting.valid_range import PROMISED, valid_range
from tauprobe.messages import Reason
from tauprobe.results.analysis import Analysis
from tauprobe.results.log_likelihood import LogLikelihood, Marginalised

_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Reported:
    theta: Floats
    systematic: Floats
    monte_carlo: Floats
    """This and `systematic` are covariance matrices."""
    systematics: dict[str, Any] | None
    """The result's key of that name."""
    log_likelihood: LogLikelihood
    warnings: list[str]


def reported(analysis: Analysis) -> Reported:
    fit, marginal, given = analysis.outcome.fit, analysis.marginal, analysis.data.systematics
    theta, systematic, monte_carlo = fit.theta, 0 * fit.covariance, analysis.outcome.mc_error.covariance
    likelihood, covariance, stored, summary, warnings = fit.likelihood, fit.covariance, None, None, []
    if marginal is not None and given is not None:
        theta, systematic, monte_carlo = marginal.theta, marginal.systematic, marginal.monte_carlo
        stored = Marginalised(given.shifts, marginal.nuisances.group, fit.theta, theta, marginal.nu)
        likelihood, covariance = marginal.likelihood.given(stored.pulls), fit.covariance + systematic
        summary = _summary(analysis, marginal)
        warnings = [*_about_the_fit(analysis, marginal), *_about_pulls(summary["nuisances"])]
    valid = valid_range(likelihood, fit.box, theta, covariance)
    if valid.short:
        ends = ", ".join(f"{errors:.1f}σ in {name}" for name, errors in valid.short.items())
        warnings.append(
            f"log_likelihood does not reach {PROMISED:g}σ from the best fit: it is cut off at {ends}, where the draws "
            "can no longer be reweighted. If you sample it, give such a parameter a prior."
        )
    function = LogLikelihood(analysis.study.model, fit.likelihood, valid.box, stored)
    return Reported(theta, systematic, monte_carlo, summary, function, warnings)


def _summary(analysis: Analysis, marginal: MarginalFit) -> dict[str, Any]:
    assert analysis.data.systematics is not None
    names, nuisances, parts = (
        analysis.problem.model.names,
        analysis.data.systematics.nuisances,
        marginal.covariances,
    )
    fit, groups = analysis.outcome.fit, np.array([one.group for one in nuisances])

    def errors(variance: Floats) -> dict[str, float]:
        sizes = np.where(np.isnan(np.diag(marginal.statistical)), np.nan, np.sqrt(np.maximum(variance, 0)))
        return dict(zip(names, sizes.tolist(), strict=True))

    without = np.column_stack([fit.theta, fit.sigma, analysis.outcome.mc_error.of_value]).tolist()
    pulls = np.column_stack([marginal.nu, np.sqrt(np.diag(parts.nuisances))]).tolist()
    return {
        "without": {
            name: dict(zip(("value", "sigma", "mc_error"), row, strict=True))
            for name, row in zip(names, without, strict=True)
        },
        "nuisances": {
            one.name: {"group": one.group, "pull": pull, "sigma": sigma, "missing": one.missing}
            for one, (pull, sigma) in zip(nuisances, pulls, strict=True)
        },
        "budget": {
            group: {
                "nuisances": int(np.sum(groups == group)),
                "alone": errors(parts.alone(groups == group)),
                "removed": errors(parts.removed(groups == group)),
            }
            for group in dict.fromkeys(groups.tolist())
        },
    }


def _about_the_fit(analysis: Analysis, marginal: MarginalFit) -> Iterator[str]:
    advice = "A prior on the worst measured parameters, or a smaller `scale`, may mend it."
    if not marginal.converged:
        yield Reason(
            f"The fit with the systematics did not reach a maximum, so do not use its values. {advice}"
        )
    model = analysis.problem.model
    newly_bound = Box(*model.bounds).touches(marginal.theta) & ~analysis.outcome.fit.at_bound
    for one, value, bound in zip(model.parameters, marginal.theta, newly_bound, strict=True):
        if bound and one.primary:
            yield Reason(
                f"With the systematics {one.name} is on its bound, at {value:g}, so its error is only a guide. {advice}"
            )
    lost = np.isnan(np.diag(marginal.statistical)) & np.isfinite(analysis.outcome.fit.sigma)
    if lost.any():
        names = "any parameter" if np.isnan(marginal.statistical).all() else None
        yield Reason(
            "With the systematics the Hessian is not positive definite, so there is no sigma_total for "
            f"{names or ', '.join(np.array(analysis.problem.model.names)[lost])}. {advice}"
        )


def _about_pulls(nuisances: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Over repeated surveys a pull has the variance 1 − sigma², which is small for one that the data hardly see."""
    far = {
        name: one["pull"]
        for name, one in nuisances.items()
        if abs(one["pull"]) > 1
        and 2 * ndtr(-abs(one["pull"]) / np.sqrt(max(1 - one["sigma"] ** 2, 1e-6))) * len(nuisances)
        < _FALSE_ALARM
    }
    if far:
        worst = sorted(far, key=lambda name: -abs(far[name]))
        listed = ", ".join(f"'{name}' by {far[name]:+.1f}" for name in worst[:5])
        yield (
            f"The data pull {len(far)} of the systematics further than their priors allow: {listed}. Either such a "
            "systematic is larger than stated, so raise its `scale`, or it stands in for a fault of the model."
        )
