"""From a finished analysis to its result. A run and a replay both end here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.checks.diagnose import diagnose
from tauprobe.inference.errors.selection_fraction import selection_fraction, stage_efficiencies
from tauprobe.inference.fitting.uncorrected import fit_uncorrected
from tauprobe.inference.planning.extrapolation import draws_needed
from tauprobe.messages import Reason
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.report.numbers import about
from tauprobe.results.analysis import Analysis
from tauprobe.results.blinding.shifted import blinded
from tauprobe.results.objects import object_table, population_shares
from tauprobe.results.photoz import about_redshift_bias
from tauprobe.results.record import query_totals
from tauprobe.results.result import ParameterEstimate, Result, UncorrectedEstimate
from tauprobe.results.systematics import reported
from tauprobe.results.table_errors import error_parts, missed_with_unqueried_rows
from tauprobe.results.variants.totals import about_variants, with_variants

_NOT_CORRECTED = Reason(
    "Nothing was corrected: the study has no detection limit, cut, classifier or simulations, so the fit takes the "
    "catalogue for a fair sample. If faint objects were missed, it is biased; say how they were selected."
)


def conclude(analysis: Analysis, provenance: dict[str, Any]) -> Result:
    problem, data, model = analysis.problem, analysis.data, analysis.problem.model
    integral, fit, mc_error = analysis.outcome.integral, analysis.outcome.fit, analysis.outcome.mc_error

    def named(values: Floats | Sequence[Any]) -> dict[str, Any]:
        return dict(
            zip(model.names, values.tolist() if isinstance(values, np.ndarray) else values, strict=True)
        )

    final = reported(analysis)
    scatter, total = np.sqrt([np.diag(final.monte_carlo), np.diag(fit.covariance + final.systematic)])
    checks = analysis.checks
    error = np.sqrt(total**2 + scatter**2 + checks.sigma_model**2)
    columns = np.column_stack(
        [
            final.theta,
            fit.sigma,
            scatter,
            mc_error.of_sigma,
            total,
            checks.sandwich,
            checks.sigma_model,
            error,
        ]
    ).tolist()
    half = np.hypot(total, scatter)
    intervals = named(list(zip((final.theta - half).tolist(), (final.theta + half).tolist(), strict=True)))
    intervals |= {} if analysis.posterior is None else analysis.posterior.intervals
    uncorrected = np.column_stack(fit_uncorrected(problem)).tolist()
    target, missed = about_the_target(analysis)
    queries = with_variants(query_totals(analysis.stages), analysis)
    efficiencies = stage_efficiencies(model, integral.sample, analysis.thresholds, fit.theta)
    for stage, efficiency in zip(queries["stages"], efficiencies, strict=True):
        stage.update(efficiency)
    with np.errstate(divide="ignore", invalid="ignore"):
        plain_draws = (mc_error.plain[0] / mc_error.of_value) ** 2
    messages = [*missed, *about_the_fit(analysis), *final.warnings, *data.notes, *analysis.notes]
    messages, reasons = with_reasons(messages, model, error)
    messages += about_variants(analysis, named(error))
    result = Result._of(
        parameters={
            name: replace(ParameterEstimate(*row), interval=intervals[name])
            for name, row in named(columns).items()
        },
        parameter_groups=protocols.parameter_groups(model),
        uncorrected=named([UncorrectedEstimate(*row) for row in uncorrected]),
        covariance={
            "names": model.names,
            "statistical": fit.covariance,
            "monte_carlo": final.monte_carlo,
            "systematic": final.systematic,
        },
        systematics=final.systematics,
        selection=selection_fraction(model, integral.at_fiducial),
        queries=queries,
        data={
            "objects": data.catalogue.size,
            "source": data.source,
            "columns": data.catalogue.columns,
            "rows": data.funnel,
            "shares": population_shares(problem, data, fit),
        },
        integration={
            "method": integral.method,
            "draws": integral.draws,
            "centre": named(integral.sample.centre),
            "efficiency": problem.treatment.value,
            "plain_equivalent": named(plain_draws),
            **target,
            "plain_for_target": analysis.target and analysis.target.ratio(fit.sigma, *mc_error.plain) ** 2,
            "simulations": integral.simulations,
            "mc_error_parts": error_parts(analysis, scatter),
            "steps": [
                {"draws": step.draws, "value": named(step.theta), "mc_error": named(step.error)}
                for step in integral.steps
            ],
        },
        diagnostics={
            "reliable": not reasons,
            "reasons": reasons,
            "flags": fit.flags,
            "corrected": analysis.study.selects,
            "effective_draws": mc_error.effective_draws,
            "n_eff": mc_error.n_eff,
            "log_likelihood_variance": float(np.fmax.reduce(mc_error.log_likelihood_variance)),
            "hessian_draws": fit.for_hessian and len(fit.for_hessian.selected),
            **checks.figures,
        },
        warnings=messages,
        provenance=provenance,
        log_likelihood=final.log_likelihood,
        objects=object_table(problem, data, integral.sample, fit) if data.source != "typical" else {},
        _analysis=analysis,
        variants=[one.figures for one in analysis.variants],
    )
    return blinded(result, analysis)


def with_reasons(messages: list[str], model: Model, error: Floats) -> tuple[list[str], list[str]]:
    """All of a fit's messages, and those that make it unreliable. A main parameter with no `error` always does."""
    reasons = [str(one) for one in messages if isinstance(one, Reason)]
    lacking = [
        p.name for p, size in zip(model.parameters, error, strict=True) if p.primary and np.isnan(size)
    ]
    if reasons or not lacking:
        return messages, reasons
    reason = f"The fit gives no error for {', '.join(lacking)}."
    return [*messages, reason], [reason]


def about_the_fit(analysis: Analysis) -> list[str]:
    outcome, integral, checks = analysis.outcome, analysis.outcome.integral, analysis.checks
    kind = integral.simulations is None, integral.of_simulated_fits, checks.residuals is not None
    return [
        *[_NOT_CORRECTED] * (analysis.study.data.file is not None and not analysis.study.selects),
        *diagnose(analysis.problem, integral.sample, outcome.fit, outcome.mc_error, *kind),
        *checks.warnings,
        *about_redshift_bias(analysis.problem.model, outcome),
    ]


def about_the_target(analysis: Analysis) -> tuple[dict[str, Any], list[str]]:
    outcome = analysis.outcome
    wanted = analysis.target
    if wanted is None or wanted.met(outcome.integral.sample, outcome):
        return {"target_reached": None if wanted is None else True, "queries_needed": None}, []
    spent, total = outcome.integral.draws, draws_needed(wanted, outcome).draws
    if math.isnan(total):
        advice = "A parameter that it names has no error; see the other warnings."
        return {"target_reached": False, "queries_needed": None}, [f"The target cannot be reached. {advice}"]
    if outcome.integral.sample.subsample is not None:
        return missed_with_unqueried_rows(analysis, wanted)
    more = max(math.ceil(total) - len(outcome.integral.sample), 1)
    warning = (
        f"The target was not reached in {spent:,} queries; about {about(more)} more are needed. Raise "
        "integration.max_queries and run again: the cache keeps the answers so far."
    )
    if outcome.integral.simulations is not None:
        more = math.ceil(spent * max(total / len(outcome.integral.sample) - 1, 0))
        warning = (
            f"The target was not reached with {spent:,} simulated objects; generate about {about(more)} more."
        )
    return {"target_reached": False, "queries_needed": more}, [warning]
