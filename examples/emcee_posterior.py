"""Sample a study's log-likelihood with emcee, and set the posterior beside the errors from the Hessian.

    python -m pip install emcee
    tauprobe init studies
    python examples/emcee_posterior.py studies/two_population.toml

The classifiers are asked only while the study runs; the chain makes no queries. In place of a study, give
the folder that `tauprobe run --out` wrote, and they are not needed at all.
"""

import argparse
import sys
from pathlib import Path

import emcee
import numpy as np

import tauprobe

# emcee's own rule: a shorter chain does not even tell its autocorrelation time.
AUTOCORRELATION_TIMES = 50


def sample(result, steps, seed):
    """The chain after burn-in, of shape (samples, parameters), and the longest autocorrelation time.

    The prior is flat within `log_likelihood.bounds`. For another, add its logarithm to the log-likelihood.
    """
    log_likelihood = result.log_likelihood
    estimates = [result.parameters[name] for name in log_likelihood.names]
    best, sigma = np.array([(one.value, one.sigma) for one in estimates]).T
    if not np.isfinite(sigma).all():
        sys.exit("error: the fit gives no errors to compare with; see the warnings")

    lower, upper = np.array(log_likelihood.bounds).T
    walkers, random = max(12, 4 * len(best)), np.random.default_rng(seed)
    start = random.uniform(
        np.maximum(best - sigma, lower), np.minimum(best + sigma, upper), (walkers, len(best))
    )
    sampler = emcee.EnsembleSampler(walkers, len(best), log_likelihood)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps)
    burn_in = steps // 5
    return sampler.get_chain(discard=burn_in, flat=True), sampler.get_autocorr_time(
        discard=burn_in, tol=0
    ).max()


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, help="a study file, or the --out folder of a run")
    parser.add_argument("--steps", type=int, default=2500, help="for each walker (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the chain (default: %(default)s)")
    options = parser.parse_args(arguments)
    if options.steps < 100:
        parser.error(f"--steps must be at least 100; found {options.steps}")
    try:
        result = tauprobe.replay(options.study) if options.study.is_dir() else tauprobe.run(options.study)
    except tauprobe.TauprobeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)

    chain, autocorrelation = sample(result, options.steps, options.seed)
    print(f"{'':10}{'best fit':>12}{'Hessian σ':>12}{'post. mean':>12}{'post. s.d.':>12}{'s.d. / σ':>12}")
    for (name, fit), values in zip(result.parameters.items(), chain.T, strict=True):
        figures = "".join(f"{x:12.5f}" for x in (fit.value, fit.sigma, values.mean(), values.std()))
        print(f"{name:10}{figures}{values.std() / fit.sigma:12.2f}")
    print(f"About {len(chain) / autocorrelation:,.0f} independent samples.")
    if options.steps < (needed := AUTOCORRELATION_TIMES * autocorrelation):
        print(f"warning: the chain is short; use --steps {needed:.0f} or more", file=sys.stderr)


if __name__ == "__main__":
    main()
