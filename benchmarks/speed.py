"""The time of whole commands, and how it grows. docs/performance.md has the figures.

The case `fink` needs TAUPROBE_DATA, and TAUPROBE_SUPERNNOVA: the Python of an environment that holds this code and
SuperNNova. release.py compares the time with a release's, and validation.py with that of BBC.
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
import jax_snana
from processes import Measured, measure
from verdicts import Verdicts, arguments

ROOT = Path(__file__).parents[1]


def run(python: Path | str, study: Path, *settings: str, seed: int = 1) -> Measured:
    """From an empty cache."""
    with TemporaryDirectory() as folder:
        options = "--json", f"--cache={folder}/cache.sqlite", f"--seed={seed}"
        command = python, "-m", "tauprobe", "run"
        return measure(*command, study, *options, *(f"--set={one}" for one in settings))


def in_turns(sides: list[tuple], repeats: int) -> list[tuple[Measured, ...]]:
    """The runs of each side, with a new seed each round. A slow spell of the machine then falls on all."""
    rounds = [[run(*side, seed=seed) for side in sides] for seed in range(1, repeats + 1)]
    return list(zip(*rounds, strict=True))


def queries(runs: tuple[Measured, ...]) -> str:
    return f"{median(json.loads(one.output)['queries']['requested'] for one in runs):,.0f}"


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
    """Beside bare.py, which makes the same draws with no HTTP, cache or fit."""
    table.table("Plain study, seconds", "queries", "numpy alone", "tauprobe", "ratio")
    for name in "pure.toml", "two_population.toml":
        for size, rounds in (10**7, 3), (10**4, 9):
            study = ROOT / "client/tauprobe/config/examples" / name
            setting = f'integration={{ method = "plain", queries = {size} }}'
            seconds = [
                (
                    measure(sys.executable, ROOT / "benchmarks/bare.py", study, size).seconds,
                    run(sys.executable, study, setting, seed=seed).seconds,
                )
                for seed in range(1, (repeats or rounds) + 1)
            ]
            bare, ours = np.median(seconds, axis=0)
            table.row(name, f"{size:,}", f"{bare:.2f}", f"{ours:.2f}", f"{ours / bare:.1f}")


def main() -> None:
    cases = {case.__name__: case for case in (fink, scaling, plain)}
    options, table = arguments(__doc__, list(cases)), Verdicts()
    for name in options.cases:
        cases[name](table, options.repeats)
    table.exit()


if __name__ == "__main__":
    main()
