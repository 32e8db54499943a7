"""Warnings that the draws, or a table of simulations, are too few or in the wrong place."""

from collections.abc import Iterator

import numpy as np

from tauprobe.arrays import Integers
from tauprobe.inference.checks.maximum import MORE_QUERIES, moved_most
from tauprobe.inference.errors.monte_carlo import REGION, MonteCarloError, overlap
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.problem import Problem
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.sample import Sample

_FEW_DRAWS = 30
_NOTABLE_MC_ERROR = 0.6
_MANY_OUTSIDE = 0.005
"""The share of the catalogue beyond the simulated range from which the result is not to be relied on."""


def accepted_by_population(model: Model, sample: Sample) -> Integers:
    return np.bincount(sample.accepted.objects[TRUE_TYPE], minlength=len(model.populations))


def about_coverage(problem: Problem, sample: Sample, mc_error: MonteCarloError) -> Iterator[str]:
    catalogue, drawn = problem.catalogue, sample.accepted
    for name in (
        name
        for name in protocols.column_roles(problem.model).predicted
        if name in catalogue.columns and name in drawn.objects
    ):
        low, high = drawn.objects[name].min(), drawn.objects[name].max()
        outside = np.sum((catalogue.objects[name] < low) | (catalogue.objects[name] > high))
        # Each extreme of n draws leaves an exponential share of mean 1/n beyond it.
        if outside > 2 + 10 * catalogue.size / len(drawn):
            yield (Reason if outside > _MANY_OUTSIDE * catalogue.size else str)(
                f"The simulations do not cover the data: {outside:,} objects have {name} outside "
                f"[{low:.4g}, {high:.4g}], the range of the selected simulated ones, so S̄ is biased. "
                "Simulate a wider population."
            )
    if mc_error.effective_draws < 0.1 * len(drawn):
        yield (
            f"The simulations do not cover the fitted population well: their {len(drawn):,} selected objects count as "
            f"only {mc_error.effective_draws:.0f}. Simulate nearer the fitted parameters, or a wider population."
        )


def about_the_table(model: Model, fit: Fit, mc_error: MonteCarloError) -> Iterator[str]:
    """A survey's simulation is seldom large enough for the usual limits on noise, so its share is simply stated."""
    ratio = np.where([p.primary for p in model.parameters], np.nan_to_num(mc_error.of_value / fit.sigma), 0)
    k = int(np.argmax(ratio))
    if (of_table := mc_error.of_table[k] / fit.sigma[k]) > _NOTABLE_MC_ERROR:
        yield Note(
            f"The simulation is small, so the mc_error of {model.names[k]} is {ratio[k]:.2g} of its sigma. With "
            f"{(of_table / 0.3) ** 2:.0f} times as many rows it would add under 5% to the error."
        )


def about_the_noise(problem: Problem, sample: Sample, fit: Fit, mc_error: MonteCarloError) -> Iterator[str]:
    model, size = problem.model, problem.catalogue.size
    if mc_error.n_eff < 4 * size:
        yield (
            f"S̄ is too noisy for {size:,} objects: N_eff = {mc_error.n_eff:,.0f} is below 4N = {4 * size:,} "
            f"(Farr 2019). {MORE_QUERIES}."
        )
    if np.any(mc_error.log_likelihood_variance > 1):
        worst = int(np.nanargmax(mc_error.log_likelihood_variance))
        yield (
            f"Monte Carlo noise distorts the confidence region of {model.names[worst]}: ln L has a variance of "
            f"{mc_error.log_likelihood_variance[worst]:.2g} at {REGION:g}σ, and should have less than 1. "
            f"{MORE_QUERIES}: its mc_error should be under a fifth of its sigma."
        )
    if (left := overlap(problem, sample, fit.theta)) < 0.3 and not fit.at_range_edge.any():
        yield (
            f"The fit is far from where the draws were made, and keeps {left:.0%} of their effective sample size. "
            f"{protocols.start_at(model, moved_most(model, fit.theta, sample.centre))} and run again."
        )


def about_the_draws(problem: Problem, sample: Sample, fit: Fit, mc_error: MonteCarloError) -> Iterator[str]:
    model = problem.model
    if mc_error.effective_draws < _FEW_DRAWS:
        yield Reason(
            f"The effective sample size is only {mc_error.effective_draws:.0f} draws, so mc_error is itself "
            f"unreliable. {MORE_QUERIES}."
        )
    if problem.treatment is not Treatment.CANCELS:
        for name, count in zip(model.populations, accepted_by_population(model, sample), strict=True):
            if count < _FEW_DRAWS and not fit.unconstrained.any():
                yield (
                    f"{f'Only {count}' if count else 'No'} draws of '{name}' were accepted, so its share is "
                    f"poorly known and mc_error may be too small. {MORE_QUERIES}."
                )
    lower, upper = model.bounds
    edges = np.array(
        [np.maximum(fit.theta - 3 * fit.sigma, lower), np.minimum(fit.theta + 3 * fit.sigma, upper)]
    )
    if (
        np.any(fit.box.clip(edges) != edges, where=np.isfinite(edges) & [p.primary for p in model.parameters])
        and not fit.at_range_edge.any()
    ):
        yield (
            "The 3σ region extends beyond the range that the fit searches, and is "
            "unlikely to be Gaussian. Treat sigma as a rough guide; only more data will narrow it."
        )
