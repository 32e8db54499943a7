"""Pulls of μ over simulated samples that a scikit-learn classifier has cut on brightness.

The samples are made and selected here, with numpy and the estimator itself, at a distance and a fraction
that are not the study's fiducial ones.
"""

from functools import partial

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

import tauprobe
from cases import CORE_COLLAPSE, CORE_COLLAPSE_FEATURES, IA, IA_FEATURES, serving_estimator
from parallel import each
from verdicts import Verdicts, arguments

MU, P0, M_LIM, OBJECTS, QUERIES = 0.02, 0.3, 0.3, 2000, 60_000
# Contaminants bright enough to be several percent of the selected sample.
POPULATIONS = [
    {**IA, "features": IA_FEATURES},
    {**CORE_COLLAPSE, "M": 0.5, "features": CORE_COLLAPSE_FEATURES},
]
PLAN = {
    "one population, m": (1, ["m"]),
    "one population, m c x1": (1, ["m", "c", "x1"]),
    "two populations, m": (2, ["m"]),
    "two populations, m c x1": (2, ["m", "c", "x1"]),
}


def generate(rng: np.random.Generator, n: int, mu: float, p0: float) -> tuple[np.ndarray, np.ndarray]:
    kind = (rng.random(n) >= p0).astype(int)
    mean = np.array([[mu + p["M"], *(f["mean"] for f in p["features"].values())] for p in POPULATIONS])
    sd = np.array([[p["sigma"], *(f["sd"] for f in p["features"].values())] for p in POPULATIONS])
    return rng.normal(mean[kind], sd[kind]), kind


def fitted(estimator, stage: dict, populations: int, columns: list[str], seed: int) -> tuple[list, float]:
    """One sample's pulls (uncorrected μ, then each corrected parameter), and its share of contaminants."""
    rng = np.random.default_rng([seed, populations, len(columns)])
    objects, kind = generate(rng, 10 * OBJECTS, MU, P0 if populations == 2 else 1)
    selected = (objects[:, 0] <= M_LIM) & (estimator.predict_proba(objects)[:, 1] >= 0.5)
    rows = np.flatnonzero(selected)[:OBJECTS]
    study = {
        "model": {"kind": "candles", "m_lim": M_LIM, "populations": POPULATIONS[:populations]},
        "classifiers": [stage],
        "data": {"file": dict(zip(columns, objects[rows].T, strict=False))},
        "integration": {"method": "plain", "queries": QUERIES},
    }
    result = tauprobe.run(study, cache=None, seed=seed)
    estimates = [(result.uncorrected["mu"], MU), *zip(result.parameters.values(), (MU, P0), strict=False)]
    return [(one.value - truth) / one.sigma for one, truth in estimates], kind[rows].mean()


def main() -> None:
    options = arguments(__doc__, list(PLAN))
    rng = np.random.default_rng(0)
    objects, kind = generate(rng, 20_000, 0.0, 0.5)
    # It is taught to want bright Ia, with a limit that depends on colour.
    wanted = (kind == 0) & (objects[:, 0] + 0.5 * objects[:, 1] + rng.normal(0, 0.03, len(kind)) < 0.05)
    estimator = HistGradientBoostingClassifier(max_iter=40, random_state=0).fit(objects, wanted.astype(int))
    table = Verdicts(
        "case", "samples", "contaminants", "uncorrected pull", "mean pull", "width", "p0: mean, width"
    )
    with serving_estimator(estimator) as stage:
        for name in options.cases:
            populations, columns = PLAN[name]
            fit = partial(fitted, estimator, stage, populations, columns)
            pulls, contaminants = zip(*each(fit, range(options.repeats or 200)), strict=True)
            mean, width = np.mean(pulls, axis=0), np.std(pulls, axis=0, ddof=1)
            table.row(
                name,
                len(pulls),
                f"{np.mean(contaminants):.1%}",
                table.within(f"{name}: uncorrected pull", mean[0], high=-5, form="+.1f"),
                table.within(f"{name}: mean pull", mean[1], -0.2, 0.2, "+.2f"),
                table.within(f"{name}: width", width[1], 0.85, 1.15),
                f"{mean[2]:+.2f}, {width[2]:.2f}" if populations == 2 else "",
            )
    table.exit()


if __name__ == "__main__":
    main()
