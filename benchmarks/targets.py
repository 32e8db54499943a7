"""Runs with a target: the error they reach, their cost against hindsight, and the forecast of that cost.

Hindsight is the fixed number of queries whose RMS error equals the target, read off independent runs of fixed
sizes on either side of it.
"""

import numpy as np

import tauprobe
from cases import CASES
from verdicts import Verdicts, arguments

# For each case and method, the target on μ.
PLAN = {
    "pure mock": {"plain": 1e-3, "sobol": 2e-4, "auto": 2e-4},
    "two-population mock": {"auto": 3e-4},
    "boosted trees": {"plain": 1e-3, "sobol": 3e-4, "auto": 1.6e-4},
}
FORECASTS = 15


def main() -> None:
    options = arguments(__doc__, list(PLAN))
    repeats = options.repeats or 200
    table = Verdicts(
        "case",
        "method",
        "target",
        "RMS ÷ target",
        "mean queries",
        "÷ hindsight",
        "forecast ÷ spent",
        "within 1.5",
    )
    for name in options.cases:
        with CASES[name]() as case:
            for method, target in PLAN[name].items():
                study = {**case.study, "integration": {"method": method, "target": {"mu": target}}}
                runs = [_run(study, seed, case.truth) for seed in range(repeats)]
                error, spent = np.transpose(runs)
                sizes, errors = [int(spent.mean() * factor) for factor in (0.45, 1.0)], []
                for size in sizes:
                    fixed = {**case.study, "integration": {"method": method, "queries": size}}
                    errors.append(
                        _rms([_run(fixed, size + seed, case.truth)[0] for seed in range(repeats // 2)])
                    )
                hindsight = np.exp(np.polyval(np.polyfit(np.log(errors), np.log(sizes), 1), np.log(target)))
                forecasts = [
                    tauprobe.forecast(study, cache=None, seed=seed) for seed in range(min(FORECASTS, repeats))
                ]
                ratio = [
                    one.methods[method]["queries"] / cost for one, cost in zip(forecasts, spent, strict=False)
                ]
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
                )
    table.exit()


def _run(study: dict, seed: int, truth: float) -> tuple[float, int]:
    result = tauprobe.run(study, cache=None, seed=seed)
    return result.parameters["mu"].value - truth, result.queries["requested"]


def _rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


if __name__ == "__main__":
    main()
