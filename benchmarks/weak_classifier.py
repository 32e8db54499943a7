"""Standard candles with contaminants that are hard to tell from them, and a weak classifier that uses brightness.

The catalogues come from numpy alone. The classifier reads m and a feature x that is not fitted.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from tauprobe.config.schema import built_in
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import solve
from tauprobe.models.candles import CandlesSection
from tauprobe.models.model import SCORE
from tauprobe.sampling.selector import Selector
from tauprobe.workflows.samplers import make_sampler

FRACTIONS, OFFSETS, WIDTHS, FEATURES = np.array([[0.8, 0.2], [0.0, 0.3], [0.15, 0.25], [0.75, -0.75]])
LIMIT = 0.6
MODEL = {
    "kind": "candles",
    "m_lim": LIMIT,
    "populations": [
        {"name": name, "fraction": fraction, "M": M, "sigma": sd, "features": {"x": {"mean": x, "sd": 1.0}}}
        for name, fraction, M, sd, x in zip(("Ia", "cc"), FRACTIONS, OFFSETS, WIDTHS, FEATURES, strict=True)
    ],
}


def score(objects):
    return expit(1.5 + objects["x"] - 3 * objects["m"])


def survey(rng, size, mu=0.0, fractions=FRACTIONS):
    """`size` detected objects, with their scores and their true types."""
    kind = (rng.random(2 * size) >= fractions[0]).astype(int)
    objects = {
        "m": mu + rng.normal(OFFSETS[kind], WIDTHS[kind]),
        "x": rng.normal(FEATURES[kind]),
        "kind": kind,
    }
    objects = {name: values[objects["m"] <= LIMIT][:size] for name, values in objects.items()}
    return objects | {"score": score(objects)}


def drawn(objects, threshold=0.0, use_score=True, method="sobol", queries=4096, seed=0):
    """The problem and the draws, for the objects that pass the threshold."""
    passed = objects["score"] >= threshold
    columns = {"m": objects["m"][passed]} | ({SCORE: objects["score"][passed]} if use_score else {})
    problem = Problem(built_in(CandlesSection(**MODEL)), Catalogue.of(columns), ("m", "x"))
    selector = Selector(problem.seen, np.array([threshold]), lambda some: score(some)[:, None])
    selector, seeds = replace(selector, evidence=-1 if use_score else None), np.random.SeedSequence(seed)
    sample = make_sampler(method, problem, None, problem.model.fiducial, selector, seeds).extend(queries)
    return problem, sample


def fitted(*arguments, **keys):
    """What `drawn` gives, and the solution."""
    problem, sample = drawn(*arguments, **keys)
    return problem, sample, solve(problem, sample)
