"""Whole commands beside the last release and BBC, and how their time grows. docs/performance.md has the figures.

It needs TAUPROBE_DATA; TAUPROBE_RELEASE (see release.py); TAUPROBE_JAX_SNANA (see jax_snana.py); and
TAUPROBE_SUPERNNOVA, the Python of an environment that holds this code and SuperNNova.
"""

import json
import os
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

import accuracy
import dusty_surveys
import gain
import generator
import jax_snana
import survey_fits
import targets
from cases import serving_estimator
from processes import Measured, measure
from release import RELEASE
from verdicts import Verdicts, arguments

ROOT = Path(__file__).parents[1]
PYTHONS = RELEASE / ".venv/bin/python", sys.executable


def run(python: Path | str, study: Path, *settings: str, seed: int = 1) -> Measured:
    """From an empty cache."""
    with TemporaryDirectory() as folder:
        options = "--json", f"--cache={folder}/cache.sqlite", f"--seed={seed}"
        # A PYTHONPATH that leads to this code would make the release run it too.
        isolated = ["env", "PYTHONPATH="] if python == PYTHONS[0] else []
        command = *isolated, python, "-m", "tauprobe", "run"
        return measure(*command, study, *options, *(f"--set={one}" for one in settings))


def in_turns(sides: list[tuple], repeats: int) -> list[tuple[Measured, ...]]:
    """The runs of each side, with a new seed each round. A slow spell of the machine then falls on all."""
    rounds = [[run(*side, seed=seed) for side in sides] for seed in range(1, repeats + 1)]
    return list(zip(*rounds, strict=True))


def queries(runs: tuple[Measured, ...]) -> str:
    return f"{median(json.loads(one.output)['queries']['requested'] for one in runs):,.0f}"


def des(table: Verdicts, repeats: int | None) -> None:
    sides = in_turns([(python, RELEASE / "examples/des.toml") for python in PYTHONS], repeats or 7)
    then, now = (median(one.cpu_seconds for one in runs) for runs in sides)
    table.table("The release's des.toml", "release", "now", "ratio")
    table.row("CPU seconds", f"{then:.1f}", f"{now:.1f}", table.within("DES: CPU", now / then, high=0.4))
    table.row("queries", *map(queries, sides), "")


def mock(table: Verdicts, repeats: int | None) -> None:
    theirs = accuracy.bbc("A", "B")["seconds"]
    table.table("Mock A, CPU seconds", "BBC and wfit", "tauprobe", "ratio")
    for route, simulations in ("fitted curves", []), ("B's simulated fits", accuracy.files("B")):
        study = accuracy.study(accuracy.table("A"), simulations)
        ours = median(one.cpu_seconds for one in in_turns([(sys.executable, study)], repeats or 3)[0])
        table.row(route, f"{theirs:.0f}", f"{ours:.1f}", table.within(route, ours / theirs, high=0.5))


def fink(table: Verdicts, repeats: int | None) -> None:
    command = os.environ["TAUPROBE_SUPERNNOVA"], ROOT / "examples/fink.toml"
    sides = in_turns([(*command, f"integration.method={one}") for one in ("plain", "auto")], repeats or 3)
    plain, auto = (median(one.seconds for one in runs) for runs in sides)
    table.table("examples/fink.toml", "plain", "auto", "ratio")
    table.row("seconds", f"{plain:.0f}", f"{auto:.0f}", table.within("Fink: time", auto / plain, high=0.5))
    table.row("queries, both stages", *map(queries, sides), "")


def scaling(table: Verdicts, _: int | None) -> None:
    def supernovae(size: int) -> Measured:
        return run(sys.executable, ROOT / "examples/lsst/study.toml", f"data.simulate={size}")

    def simulated_fits(size: int) -> Measured:
        rng = np.random.default_rng(17)
        catalogue, simulation = dusty_surveys.survey(rng, 5000), dusty_surveys.survey(rng, size, Om=0.29)
        with TemporaryDirectory() as folder:
            file = jax_snana.write(simulation, Path(folder, "simulation.FITRES"))
            return run(sys.executable, accuracy.study(catalogue, [file]))

    table.table("Growth", "10⁵ (s)", "10⁶ (s)", "ratio", "peak memory at 10⁶ (GB)")
    for case in supernovae, simulated_fits:
        name, small, large = case.__name__.replace("_", " "), case(10**5), case(10**6)
        table.row(
            name,
            *(f"{one.seconds:.0f}" for one in (small, large)),
            table.within(f"{name}: growth", large.seconds / small.seconds, high=12, form=".1f"),
            table.within(f"{name}: memory", large.peak_bytes / 1e9, high=6, form=".1f"),
        )


def plain(table: Verdicts, repeats: int | None) -> None:
    table.table("Plain study, seconds", "queries", "release", "now", "ratio")
    for name in "pure.toml", "two_population.toml":
        for size, most, rounds in (10**7, 0.6, 3), (10**4, 0.5, 9):
            study = ROOT / "client/tauprobe/config/examples" / name
            setting = f'integration={{ method = "plain", queries = {size} }}'
            sides = in_turns([(python, study, setting) for python in PYTHONS], repeats or rounds)
            then, now = (median(one.seconds for one in runs) for runs in sides)
            ratio = table.within(f"{name}, {size:,}", now / then, high=most)
            table.row(name, f"{size:,}", f"{then:.2f}", f"{now:.2f}", ratio)


def gains(table: Verdicts, repeats: int | None) -> None:
    gain.measure(table, list(gain.PLAN), repeats)
    with serving_estimator(generator.classifier(), generator.FEATURES) as stage:
        survey_fits.monte_carlo(table, stage, repeats or 200)


def forecasts(table: Verdicts, repeats: int | None) -> None:
    targets.measure(table, ["two-population mock"], repeats or 200)


def main() -> None:
    cases = {case.__name__: case for case in (des, mock, fink, scaling, plain, gains, forecasts)}
    options, table = arguments(__doc__, list(cases)), Verdicts()
    for name in options.cases:
        cases[name](table, options.repeats)
    table.exit()


if __name__ == "__main__":
    main()
