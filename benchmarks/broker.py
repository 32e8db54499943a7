"""The figures of docs/public-data.md for examples/broker.toml. Needs TAUPROBE_DATA, and SuperNNova in this environment.

`cosmology` sets the corrected Om beside that which ignores the classifiers, and replays the bundle. `queries` sets
`auto` against querying every row, over many seeds. `rendered` corrects the same catalogue with rendered light curves.
"""

import os
import tempfile
import tomllib
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import tauprobe
from cases import serving
from parallel import each
from tauprobe.config.loading import load
from tauprobe.inference.errors.monte_carlo import monte_carlo_error
from tauprobe.inference.fitting.objective import Objective
from tauprobe.inference.fitting.solver import maximize
from tauprobe.inference.fitting.tolerances import LOOSE
from tauprobe.inference.solution import Solution, solve
from tauprobe.lightcurves.photometry import ZERO_POINT
from tauprobe.sampling.sample import Sample
from tauprobe.workflows.session import open_session
from tauprobe.workflows.simulations import PreparedTable
from verdicts import Verdicts, arguments

FILE = Path(__file__).parents[1] / "examples" / "broker.toml"
TRUTH = 0.3
CLASSIFIERS = {
    "fink": tomllib.loads(FILE.read_text(encoding="utf-8"))["classifiers"],
    "harsh": [{"plugin": "alert-cut", "options": {"min_detections": 1, "min_snr": 40}}],
}


@contextmanager
def served(stages):
    with ExitStack() as stack:
        yield {
            "classifiers": [stack.enter_context(serving(one["plugin"], one.get("options"))) for one in stages]
        }


def answered(overrides, cache_file):
    """The study's table with every answer in hand, and the study's integration."""
    loaded = load(FILE, overrides=overrides)
    with open_session(loaded, cache_file, offline=False, progress=False) as session:
        prepared = PreparedTable.of(session)
        table = prepared.table
        scores = table.score(np.arange(len(table.open)))
    features = table.features()
    table = replace(table, score=lambda rows: scores[rows], features=lambda: features)
    return replace(prepared, table=table), loaded.study.integration


def every_row(prepared, section, solver=solve):
    return prepared.queries(section.model_copy(update={"method": "plain"}), 0).fit(solver)[2]


def om(solution):
    return solution.fit.theta[0], np.hypot(solution.fit.sigma[0], solution.mc_error.of_value[0])


def cosmology(name, overrides, cache_file, table, repeats):
    result = tauprobe.run(FILE, cache_file, overrides=overrides)
    one, counts = result.parameters["Om"], result.integration["simulations"]
    error = np.hypot(one.sigma, one.mc_error)
    prepared = answered(overrides, cache_file)[0]
    rows = prepared.table
    unselected = Sample(
        rows.centre, rows.draws, np.zeros((len(rows.draws), 0)), np.ones(len(rows.draws), bool)
    )
    ignoring, its_error = om(solve(prepared.regrouped(unselected)[0], unselected))
    with tempfile.TemporaryDirectory() as folder:
        result.write(folder)
        # With TAUPROBE_DATA pointing nowhere there is no photometry, and a bundle is given no server.
        with patch.dict(os.environ, TAUPROBE_DATA=folder):
            replayed = tauprobe.replay(folder)
    table.table(name, "Om", "pull", "remarks")
    pull = table.within(f"{name}: pull", (one.value - TRUTH) / error, -2.5, 2.5, "+.1f")
    remarks = (
        f"{result.data['objects']:,} objects; {counts['rows_queried']:,} of {counts['rows_to_query']:,} rows"
    )
    table.row(
        "corrected", f"{one.value:.4f} ± {error:.4f}", pull, f"{remarks}; flags {result.diagnostics['flags']}"
    )
    pull = table.within(
        f"{name}: ignored", abs(ignoring - TRUTH) / its_error, 3 * (name != "fink"), form=".1f"
    )
    table.row("classifiers ignored", f"{ignoring:.4f} ± {its_error:.4f}", pull, "")
    moved = max(abs(replayed.parameters[key].value - p.value) for key, p in result.parameters.items())
    same = table.within(f"{name}: replay", moved, high=1e-9, form=".1g")
    table.row("replayed", f"{replayed.parameters['Om'].value:.4f}", "", f"largest change {same}")


def from_nearby(reference):
    """A `solve` that starts at a known fit and keeps its Hessian. It finds the same maximum, far sooner."""
    information = np.linalg.pinv(np.nan_to_num(reference.covariance)) + 1e-6 * np.eye(len(reference.theta))

    def quick(problem, sample):
        objective = Objective(problem, sample)
        theta = maximize(objective.full, reference.theta, information, objective.box, LOOSE).theta
        fit = replace(reference, theta=theta, likelihood=objective.full, for_hessian=None)
        return Solution(fit, monte_carlo_error(problem, sample, fit, final=False))

    return quick


def queries(name, overrides, cache_file, table, repeats):
    prepared, section = answered(overrides, cache_file)
    whole = every_row(prepared, section)
    reach = np.isfinite(prepared.table.score(slice(None)))

    def one(seed):
        steering = prepared.queries(section, seed)
        solution = steering.fit(from_nearby(whole.fit))[2]
        error = solution.mc_error
        share = np.isfinite(steering.sampler.answers).sum() / reach.sum()
        miss = solution.fit.theta[0] - whole.fit.theta[0]
        return share, miss, error.of_queries[0], error.of_table[0], error.of_value[0]

    runs = each(one, range(repeats or 100))
    share, miss, of_queries, of_table, stated = np.transpose(runs)
    least, rms = whole.mc_error.of_value[0], lambda values: np.sqrt(np.mean(values**2))
    table.table(f"{name}, {len(runs)} seeds", "value")
    table.row("Om and mc_error from every row", f"{whole.fit.theta[0]:.4f}, {least:.4f}")
    table.row("share of the queries, mean", f"{share.mean():.3f}")
    table.row(
        "share of the queries, largest", table.within(f"{name}: share", share.max(), high=1 / 3, form=".3f")
    )
    table.row("stated error from the table and the queries", f"{rms(of_table):.4f}, {rms(of_queries):.4f}")
    table.row("mean shift from every row's Om", f"{miss.mean():+.5f} ± {miss.std() / len(miss) ** 0.5:.5f}")
    actual = np.hypot(least, rms(miss))
    for what, value, limits in (
        ("actual error / every row's", actual / least, (0, 1.1)),
        ("stated error / every row's", rms(stated) / least, (0, 1.1)),
        ("actual / stated, from the queries", rms(miss) / rms(of_queries), (0.8, 1.25)),
        ("width of their pulls", rms(miss / of_queries), (0.8, 1.25)),
        ("actual / stated, in all", actual / rms(stated), (0.8, 1.25)),
    ):
        table.row(what, table.within(f"{name}: {what}", value, *limits, form=".3f"))


def description(phot):
    """The keys of [lightcurves] that describe a survey's photometry: its usual cadence and depths."""
    points = tauprobe.read_table(phot)
    band, mjd = points.text("BAND"), points.numbers("MJD")
    depth = {b: ZERO_POINT - 2.5 * np.log10(5 * points.numbers("FLUXCALERR")[band == b]) for b in "gr"}
    gaps = np.diff(mjd[band == "r"])
    return {
        "cadence": gaps[(gaps >= 0) & (gaps < 30)].mean(),
        "depth": {b: np.median(values) for b, values in depth.items()},
        "depth_scatter": depth["r"].std(),
    }


def rendered(name, overrides, cache_file, table, repeats):
    """Only one survey is classified at a time, since all rendered samples share one cadence and depth."""
    data = Path(os.environ["TAUPROBE_DATA"])
    table.table(f"{name} on", "Om, own light curves", "rendered, less that", "rows that pass: own, rendered")
    for index, (survey, filters) in enumerate({"DES": "decam_{}.dat", "PS1": "ps1_{}.txt"}.items()):
        alone = overrides | {f"model.samples.{k}.classified": k == index for k in range(3)}
        prepared, section = answered(alone, cache_file)
        own = every_row(prepared, section)
        keys = description(data / f"mocks/pantheon/{survey}_0004_PHOT.FITS.gz") | {
            "bands": {band: data / "filters" / filters.format(band) for band in "gr"},
            "salt": data / "des/SALT3.DOVEKIE",
            "peak": "PKMJD",
            "mwebv": 0.02,
        }
        changes = {"simulations.lightcurves": None} | {f"lightcurves.{key}": one for key, one in keys.items()}
        other = answered(alone | changes, cache_file)[0]
        shift = every_row(other, section, from_nearby(own.fit)).fit.theta[0] - own.fit.theta[0]
        shares = (np.all(one.table.score(slice(None)) >= 0.5, axis=1).mean() for one in (prepared, other))
        table.row(
            survey, "{:.4f} ± {:.4f}".format(*om(own)), f"{shift:+.4f}", "{:.0%}, {:.0%}".format(*shares)
        )


def main() -> None:
    cases = {case.__name__: case for case in (cosmology, queries, rendered)}
    options, table = arguments(__doc__, [*cases, *CLASSIFIERS]), Verdicts()
    with tempfile.TemporaryDirectory() as folder:
        for name in [name for name in CLASSIFIERS if name in options.cases] or CLASSIFIERS:
            with served(CLASSIFIERS[name]) as overrides:
                for case in [case for case in cases if case in options.cases] or cases:
                    cases[case](name, overrides, Path(folder, "cache.sqlite"), table, options.repeats)
    table.exit()


if __name__ == "__main__":
    main()
