"""The paper's two examples with plain draws, against closed forms and quadrature."""

import numpy as np
from scipy.stats import norm

import tauprobe
from cases import CORE_COLLAPSE, IA, serving
from verdicts import Verdicts, arguments

EFFICIENCIES = (0.95, 0.05)
# Populations, m_lim, queries, seeds, and the tolerance on the scatter.
PLAN = {
    "pure": ([IA], -0.1, 10**4, 200, 0.15),
    "two populations": (
        [{**IA, "efficiency": 0.95}, {**CORE_COLLAPSE, "efficiency": 0.05}],
        -0.2,
        10**6,
        100,
        0.2,
    ),
}


def quadrature(populations: list[dict], m_lim: float) -> tuple[float, float, float]:
    """S̄, ∂S̄/∂μ, and s.d.(μ̂)·√queries to first order."""
    m = m_lim - (np.arange(300_000) + 0.5) * 1e-5
    detected = np.array([0.5 * norm.pdf(m, one["M"], one["sigma"]) * 1e-5 for one in populations])
    selected = detected * np.array(EFFICIENCIES[: len(populations)])[:, None]
    on_mu = [(m - one["M"]) / one["sigma"] ** 2 for one in populations]
    scores = np.array([on_mu] if len(populations) == 1 else [on_mu, [2 + 0 * m, -2 + 0 * m]])
    sbar, gradient = selected.sum(), (scores * selected).sum(axis=(1, 2))
    scores -= (gradient / sbar)[:, None, None]
    observed = (scores * selected).sum(axis=1) / selected.sum(axis=0)
    information = (observed * selected.sum(axis=0)) @ observed.T / sbar
    influence = np.tensordot(np.linalg.inv(information)[0], scores, 1) / sbar
    return sbar, gradient[0], np.sqrt(detected.sum() * (selected * influence**2).sum())


def main() -> None:
    options = arguments(__doc__, list(PLAN))
    table = Verdicts("case", "queries", "seeds", "quantity", "measured", "quadrature", "comparison")
    with serving(
        "random-efficiency", dict(zip(("efficiency", "false_positive"), EFFICIENCIES, strict=True))
    ) as stage:
        for name in options.cases:
            populations, m_lim, queries, seeds, tolerance = PLAN[name]
            seeds = options.repeats or seeds
            study = {
                "model": {"kind": "candles", "m_lim": m_lim, "populations": populations},
                "classifiers": [stage],
                "data": {"typical": 10_000},
                "integration": {"method": "plain", "queries": queries},
            }
            runs = []
            for seed in range(seeds):
                result = tauprobe.run(study, cache=None, seed=seed)
                mu, selection = result.parameters["mu"], result.selection
                runs.append((selection.sbar.value, selection.gradient["mu"].value, mu.value, mu.mc_error))
            sbar, slope, mu, claimed = np.transpose(runs)
            *exact, scatter = quadrature(populations, m_lim)
            lead = name, f"{queries:,}", seeds
            for label, values, truth in zip(("S̄", "∂S̄/∂μ"), (sbar, slope), exact, strict=True):
                pull = (values.mean() - truth) / values.std(ddof=1) * np.sqrt(seeds)
                verdict = table.within(f"{name}: pull of {label}", pull, -3, 3, "+.1f")
                table.row(*lead, f"mean {label}", f"{values.mean():.6g}", f"{truth:.6g}", f"{verdict}σ")
                lead = "", "", ""
            for label, value in ("s.d.(μ̂)", mu.std(ddof=1)), ("mean mc_error", claimed.mean()):
                value *= np.sqrt(queries)
                verdict = table.within(
                    f"{name}: {label} ratio", value / scatter, 1 - tolerance, 1 + tolerance
                )
                table.row(*lead, f"{label}·√queries", f"{value:.4f}", f"{scatter:.4f}", f"× {verdict}")
    table.exit()


if __name__ == "__main__":
    main()
