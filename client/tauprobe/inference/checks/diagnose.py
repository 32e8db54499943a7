"""All the messages about the maximum, the draws and the assumptions of one fit."""

from tauprobe.inference.checks.assumptions import about_declared_efficiencies, about_the_data
from tauprobe.inference.checks.draws import (
    about_coverage,
    about_the_draws,
    about_the_noise,
    about_the_table,
)
from tauprobe.inference.checks.maximum import MORE_QUERIES, about_the_maximum, about_the_shape
from tauprobe.inference.errors.monte_carlo import MonteCarloError
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample


def diagnose(
    problem: Problem,
    sample: Sample,
    fit: Fit,
    mc_error: MonteCarloError,
    own_draws: bool = True,
    fits: bool = False,
    judged: bool = False,
) -> list[str]:
    """Without `own_draws` the sample is a user's table of simulations, and with `fits` one of simulated fits.

    `judged` says whether the Hubble residuals were tested.
    """
    warnings = [
        *(() if own_draws else about_coverage(problem, sample, mc_error)),
        *about_the_maximum(problem, fit),
        *about_the_shape(problem.model, fit),
        *(
            about_the_table(problem.model, fit, mc_error)
            if fits
            else about_the_noise(problem, sample, fit, mc_error)
        ),
        *about_the_draws(problem, sample, fit, mc_error),
        *about_declared_efficiencies(problem, sample),
        # Noise-free simulations are narrower than any catalogue.
        *(
            about_the_data(problem, sample, fit, judged)
            if own_draws or fits or not protocols.column_roles(problem.model).noisy
            else ()
        ),
    ]
    advice = MORE_QUERIES if own_draws else "Simulate more objects"
    return [type(text)(text.replace(MORE_QUERIES, advice)) for text in warnings]
