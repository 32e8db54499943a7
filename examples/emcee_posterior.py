"""Sample a study's full log-likelihood with emcee, and set the posterior beside the result's own intervals.

    python -m pip install emcee
    tauprobe init studies
    python examples/emcee_posterior.py studies/two_population.toml

The classifiers are asked only while the study runs; the chain makes no queries. In place of a study, give
the folder that `tauprobe run --out` wrote, and they are not needed at all.

A survey has some forty parameters, for which emcee's usual moves need millions of evaluations. So the move here is
Hamiltonian Monte Carlo (Neal 2011), with tauprobe's gradient, and the fit's covariance as the inverse mass matrix.
The chain is saved as it grows, and Ctrl-C ends it early with a summary.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import repeat
from pathlib import Path

import emcee
import numpy as np
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import tauprobe

# emcee's own rule: a shorter chain does not even tell its autocorrelation time.
AUTOCORRELATION_TIMES = 50
WALKERS, ACCEPTANCE, MOST_LEAPFROGS, SECONDS_BETWEEN_SAVES = 4, 0.7, 24, 20

log_likelihood = None
"""Set once in each process, so that it is not sent again with every walker."""


def use(function):
    global log_likelihood
    log_likelihood = function
    threadpool_limits(1)


def trajectory(start, momentum, root, step, count):
    """The end of `count` leapfrog steps, and the fall in kinetic energy. `root` is the covariance's Cholesky factor."""
    position, moving = start, momentum + step / 2 * log_likelihood.gradient(start) @ root
    for leap in range(1, count + 1):
        position = position + step * root @ moving
        force = log_likelihood.gradient(position) @ root
        if not np.isfinite(force).all():
            return start, -np.inf  # It left the bounds, so the move is rejected.
        moving = moving + (step if leap < count else step / 2) * force
    return position, (momentum @ momentum - moving @ moving) / 2


class Hamiltonian:
    """A proposal for emcee's Metropolis–Hastings move. Its `step` is in units of the errors."""

    def __init__(self, covariance, map_walkers):
        self.root, self.step, self.map = np.linalg.cholesky(covariance), 0.3, map_walkers

    def __call__(self, walkers, random):
        # Paths of random length, up to two errors, cannot all return to where they began.
        steps = self.step * random.uniform(0.5, 1.2, len(walkers))
        count = random.randint(1, min(int(2 / self.step) + 1, MOST_LEAPFROGS) + 1)
        momenta = random.normal(size=walkers.shape)
        ends = self.map(trajectory, walkers, momenta, repeat(self.root), steps, repeat(count))
        return tuple(map(np.array, zip(*ends, strict=True)))


def sample(result, steps, seed, file, map_walkers=map):
    """The chain after burn-in, of shape (steps, walkers, parameters). `file` gets it, with `names` and `blinded`.

    The prior is flat within `log_likelihood.bounds`, times the study's own priors.
    """
    use(result.log_likelihood)
    covariance = np.add(result.covariance["statistical"], result.covariance["systematic"])
    if not np.isfinite(covariance).all():
        sys.exit(
            "error: the fit gives some parameter no error, so the chain has no scale for it; see the warnings"
        )
    best, sigma = np.array([one.value for one in result.parameters.values()]), np.sqrt(np.diag(covariance))
    (lower, upper), proposal = np.array(log_likelihood.bounds).T, Hamiltonian(covariance, map_walkers)
    start = np.tile(np.clip(best, lower + sigma / 100, upper - sigma / 100), (WALKERS, 1))
    sampler = emcee.EnsembleSampler(WALKERS, len(best), log_likelihood, moves=emcee.moves.MHMove(proposal))
    state, burn_in = emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps // 5

    def save():
        chain = sampler.get_chain(discard=burn_in)
        np.savez(file, chain=chain, names=log_likelihood.names, blinded=result.blinded)
        return chain

    saved, states = time.monotonic(), sampler.sample(state, iterations=steps, skip_initial_state_check=True)
    with suppress(KeyboardInterrupt):
        for number, state in enumerate(track(states, "Sampling", steps, console=Console(stderr=True))):
            if number < burn_in:
                # The step is tuned only in the burn-in, so that the rest is a true Markov chain.
                accepted = np.mean(np.any(state.coords != start, axis=1))
                proposal.step *= np.exp((accepted - ACCEPTANCE) / np.sqrt(1 + number))
                start = state.coords.copy()
            if time.monotonic() > saved + SECONDS_BETWEEN_SAVES:
                saved, _ = time.monotonic(), save()
    return save()


def summarise(result, chain):
    times, width = emcee.autocorr.integrated_time(chain, tol=0), max(map(len, result.parameters)) + 1
    header = "best fit", "result: 16%", "84%", "chain: 16%", "84%", "independent"
    print(" " * width + "".join(f"{title:>13}" for title in header))
    for k, (name, fit) in enumerate(result.parameters.items()):
        figures = fit.value, *fit.interval, *np.percentile(chain[..., k], [15.87, 84.13])
        independent = chain[..., k].size / max(times[k], 1)
        print(f"{name:{width}}{''.join(f'{x:13.5f}' for x in figures)}{independent:13.0f}")
    if len(chain) < (needed := AUTOCORRELATION_TIMES * times.max()):
        print(f"warning: the chain is short; use --steps {1.25 * needed:.0f} or more", file=sys.stderr)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, help="a study file, or the --out folder of a run")
    parser.add_argument("--steps", type=int, default=500, help="for each of 4 walkers (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the chain (default: %(default)s)")
    parser.add_argument(
        "--chain", type=Path, default="chain.npz", help="where to save it (default: %(default)s)"
    )
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="default: one for each core")
    options = parser.parse_args(arguments)
    if options.steps < 50:
        parser.error(f"--steps must be at least 50; found {options.steps}")
    try:
        result = tauprobe.replay(options.study) if options.study.is_dir() else tauprobe.run(options.study)
    except tauprobe.TauprobeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    for warning in [*["These values are blinded."] * result.blinded, *result.warnings]:
        print(f"warning: {warning}", file=sys.stderr)

    if (processes := min(options.processes or 1, WALKERS)) > 1:
        with ProcessPoolExecutor(processes, initializer=use, initargs=(result.log_likelihood,)) as pool:
            chain = sample(result, options.steps, options.seed, options.chain, pool.map)
    else:
        chain = sample(result, options.steps, options.seed, options.chain)
    if len(chain) < 10:
        sys.exit("The chain was stopped in its burn-in, so there is nothing to summarise.")
    summarise(result, chain)
    print(f"The chain is in {options.chain}.")


if __name__ == "__main__":
    main()
