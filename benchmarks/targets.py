"""Runs with a target: the error they reach, their cost against hindsight, and the forecast of that cost.

Hindsight is the fixed number of queries whose RMS error equals the target. It is scaled from the RMS error of
independent runs of a size near that, by the power with which their mc_error falls.

The case "tutorial" follows docs/tutorial.md: for each seed, a forecast and then the run, which shares its cache.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import numpy as np

import tauprobe
from cases import CASES, Case, serving_estimator
from parallel import each
from verdicts import Verdicts, arguments

# For each case and method, the target on μ.
PLAN = {
    "pure mock": {"plain": 1e-3, "sobol": 2e-4, "auto": 2e-4},
    "two-population mock": {"auto": 3e-4},
    "boosted trees": {"plain": 1e-3, "sobol": 3e-4, "auto": 1.6e-4},
}
FORECASTS = 15
TUTORIAL_FILES = Path(__file__).parents[1] / "examples/tutorial/make_files.py"


def measure(table: Verdicts, cases: list[str], repeats: int) -> None:
    table.table(
        "case",
        "method",
        "target",
        "RMS ÷ target",
        "mean queries",
        "÷ hindsight",
        "forecast ÷ spent",
        "within 1.5",
        "within its range",
    )
    for name in cases:
        with CASES[name]() as case:
            for method, target in PLAN[name].items():
                study = {**case.study, "integration": {"method": method, "target": {"mu": target}}}
                error, _, spent = _runs(study, range(repeats), case.truth)
                hindsight = _hindsight(case, method, int(0.8 * spent.mean()), target, repeats)
                forecasts = [
                    tauprobe.forecast(study, cache=None, seed=seed).methods[method]
                    for seed in range(min(FORECASTS, repeats))
                ]
                ratio, low, high = (
                    np.array([one[key] for one in forecasts]) / spent[: len(forecasts)]
                    for key in ("queries", "queries_low", "queries_high")
                )
                held = np.sum((low <= 1) & (high >= 1))
                what = f"{name}, {method}:"
                table.row(
                    name,
                    method,
                    f"{target:g}",
                    table.within(f"{what} RMS ÷ target", _rms(error) / target, high=1.1),
                    f"{spent.mean():,.0f}",
                    table.within(f"{what} queries ÷ hindsight", spent.mean() / hindsight, high=2),
                    table.within(f"{what} median forecast ÷ spent", np.median(ratio), 1 / 1.5, 1.5),
                    f"{np.sum(np.abs(np.log(ratio)) <= np.log(1.5))} of {len(ratio)}",
                    f"{table.within(f'{what} within its range', held, 0.8 * len(ratio), form='d')} of {len(ratio)}",
                )


def tutorial(table: Verdicts, seeds: range) -> None:
    """The width of each forecast's range for `auto`, and whether it holds the queries of the run."""
    table.table("seed", "forecast", "low", "high", "spent", "of those, from the pilot")
    widths, held = [], 0
    with TemporaryDirectory() as name:
        folder = Path(name)
        for command in [TUTORIAL_FILES], ["-m", "tauprobe", "init", ".", "--catalogue", "catalogue.csv"]:
            subprocess.run([sys.executable, *command], cwd=folder, check=True, capture_output=True)
        with serving_estimator(joblib.load(folder / "classifier.joblib"), ("zHD", "mB", "x1", "c")) as stage:
            study = folder / "study.toml"
            with study.open("a", encoding="utf-8") as file:
                file.write(
                    '[[classifiers]]\nurl = "{url}"\nname = "{name}"\nthreshold = 0.9\n'.format(**stage)
                )
            for seed in seeds:
                cache = folder / f"{seed}.sqlite"
                auto = tauprobe.forecast(study, cache, seed=seed).methods["auto"]
                queries = tauprobe.run(study, cache, seed=seed).queries
                low, high, spent = auto["queries_low"], auto["queries_high"], queries["requested"]
                widths.append(high / low)
                held += low <= spent <= high
                table.row(seed, *(f"{n:,}" for n in (auto["queries"], low, high, spent, queries["cached"])))
    table.table("case", "median high ÷ low", "largest", "within its range")
    table.row(
        "tutorial",
        table.within("tutorial: median high ÷ low", np.median(widths), high=4),
        table.within("tutorial: largest high ÷ low", np.max(widths), high=30),
        f"{table.within('tutorial: within its range', held, 0.8 * len(seeds), form='d')} of {len(seeds)}",
    )


def main() -> None:
    options, table = arguments(__doc__, [*PLAN, "tutorial"]), Verdicts()
    if candles := [name for name in options.cases if name in PLAN]:
        measure(table, candles, options.repeats or 200)
    if "tutorial" in options.cases:
        tutorial(table, range(1, 1 + (options.repeats or 20)))
    table.exit()


def _runs(study: dict, seeds: range, truth: float) -> np.ndarray:
    """The errors, the claimed errors and the queries."""

    def one(seed: int) -> tuple[float, float, int]:
        result = tauprobe.run(study, cache=None, seed=seed)
        return (
            result.parameters["mu"].value - truth,
            result.parameters["mu"].mc_error,
            result.queries["requested"],
        )

    return np.transpose(each(one, seeds))


def _hindsight(case: Case, method: str, size: int, target: float, repeats: int) -> float:
    def fixed(queries: int, count: int) -> np.ndarray:
        study = {**case.study, "integration": {"method": method, "queries": queries}}
        return _runs(study, range(repeats, repeats + count), case.truth)

    (error, claimed, _), smaller = fixed(size, repeats // 2), fixed(size // 3, 15)[1]
    power = np.log(smaller.mean() / claimed.mean()) / np.log(3)
    return size * (_rms(error) / target) ** (1 / power)


def _rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


if __name__ == "__main__":
    main()
