"""The survey model: pulls over simulated surveys, and the honesty and cost of the Monte Carlo error on w0."""

from functools import partial

import numpy as np

import generator
import tauprobe
from cases import serving_estimator
from parallel import each
from verdicts import Verdicts, arguments

PRIOR = 0.04
"""Supernovae alone leave Om and w0 on a curved ridge, where no pull is Gaussian. So each survey has an outside
measurement of Om with this error, drawn afresh. The second fit, with w0 held at its true value, has none."""
FITS = {
    "wCDM": lambda measured: {"priors": {"Om": {"mean": measured, "sd": PRIOR}}},
    "w0 fixed": lambda _: {"cosmology": "LCDM", "w0": generator.TRUTH["w0"]},
}


def study(stage: dict, seed: int, fit: str, method: str, queries: int) -> dict:
    rng = np.random.default_rng(seed)
    return {
        "model": generator.model_table(**FITS[fit](rng.normal(generator.TRUTH["Om"], PRIOR))),
        "classifiers": [stage],
        "data": {"file": generator.survey(rng)},
        "integration": {"method": method, "queries": queries},
    }


def _pulls(stage: dict, fit: str, seed: int) -> dict[str, list[float]]:
    """Each parameter's pull with the selection, and without it."""
    result = tauprobe.run(study(stage, seed, fit, "sobol", 16_384), cache=None, seed=seed)
    return {
        name: [(one.value - truth) / one.sigma for one in (result.parameters[name], result.uncorrected[name])]
        for name, truth in generator.TRUTH.items()
        if name in result.parameters
    }


def closure(table: Verdicts, stage: dict, fit: str, repeats: int) -> None:
    table.table("fit", "surveys", "parameter", "mean pull", "width", "mean pull without selection")
    surveys = each(partial(_pulls, stage, fit), range(repeats))
    for name in surveys[0]:
        rows = [one[name] for one in surveys]
        (mean, naive), width = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1)[0]
        cells = f"{mean:+.2f}", f"{width:.2f}"
        if name in ("Om", "w0"):
            cells = (
                table.within(f"{fit}: mean pull of {name}", mean, -0.2, 0.2, "+.2f"),
                table.within(f"{fit}: width of {name}", width, 0.85, 1.15),
            )
        table.row(fit, repeats, name, *cells, f"{naive:+.1f}")


def _w0(study: dict, seed: int) -> tuple[float, float, int]:
    result = tauprobe.run(study, cache=None, seed=seed)
    return result.parameters["w0"].value, result.parameters["w0"].mc_error, result.queries["requested"]


def monte_carlo(table: Verdicts, stage: dict, repeats: int) -> None:
    table.table(
        "method", "runs", "queries", "mean w0", "scatter", "scatter ÷ mc_error", "gain", "by mc_error"
    )
    for method in "plain", "auto":
        runs = each(partial(_w0, study(stage, 0, "wCDM", method, 16_384)), range(repeats))
        (mean, claimed, queries), scatter = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1)[0]
        if method == "plain":
            plain_cost, plain_claim = scatter**2 * queries, claimed**2 * queries
        table.row(
            method,
            repeats,
            f"{queries:,.0f}",
            f"{mean:.4f}",
            f"{scatter:.4f}",
            table.within(f"{method}: scatter ÷ mc_error", scatter / claimed, 0.8, 1.25),
            table.within(
                f"{method}: gain",
                plain_cost / (scatter**2 * queries),
                100 if method == "auto" else 0,
                form=".1f",
            ),
            f"{plain_claim / (claimed**2 * queries):.1f}",
        )


def main() -> None:
    options, table = arguments(__doc__, [*FITS, "mc_error"]), Verdicts()
    with serving_estimator(generator.classifier(), generator.FEATURES) as stage:
        for name in options.cases:
            if name in FITS:
                closure(table, stage, name, options.repeats or 200)
            else:
                monte_carlo(table, stage, options.repeats or 200)
    table.exit()


if __name__ == "__main__":
    main()
