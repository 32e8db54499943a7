"""The studies that the statistical benchmarks repeat, each with a truth that owes nothing to tauprobe."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import numpy as np
from scipy import optimize, stats
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import awkward

IA = {"name": "Ia", "fraction": 0.5, "M": 0.0, "sigma": 0.1}
CORE_COLLAPSE = {"name": "core-collapse", "fraction": 0.5, "M": 1.0, "sigma": 0.5}
IA_FEATURES = {"c": {"mean": 0.0, "sd": 0.1}, "x1": {"mean": 0.0, "sd": 1.0}}
CORE_COLLAPSE_FEATURES = {"c": {"mean": 0.15, "sd": 0.2}, "x1": {"mean": -0.5, "sd": 1.5}}
OBJECTS = 10_000
# Midpoints of cells 10⁻⁵ mag wide up to the limit m = 0; the notch's edges fall between cells.
GRID = (np.arange(-300_000, 0) + 0.5) * 1e-5


@dataclass(frozen=True)
class Case:
    study: dict
    truth: float
    """The exact maximum-likelihood μ for the study's catalogue."""


@contextmanager
def serving(plugin: str, options: dict | None = None) -> Iterator[dict]:
    """A [[classifiers]] table for one real service that many runs share."""
    spec = {"name": "model", "plugin": plugin, "options": options or {}, "base": str(Path(__file__).parent)}
    command = [sys.executable, "-m", "tauprobe_service", "--spec", json.dumps(spec)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as service:
        answer = json.loads(service.stdout.readline())
        if "error" in answer:
            raise RuntimeError(answer["error"])
        yield {"url": answer["url"], "name": "model"}


@contextmanager
def serving_estimator(estimator, features=("m", "c", "x1")) -> Iterator[dict]:
    with TemporaryDirectory() as folder:
        joblib.dump(estimator, path := Path(folder) / "model.joblib")
        with serving("sklearn", {"file": str(path), "features": features, "positive_class": 1}) as stage:
            yield stage


def _case(populations: list[dict], stage: dict, efficiencies: list[np.ndarray]) -> Case:
    """The catalogue is evenly spaced quantiles of the selected m, given each population's ε on the grid."""

    def rate(m, theta, efficiencies):
        fractions = [theta[1], 1 - theta[1]] if len(populations) == 2 else [1]
        parts = zip(fractions, populations, efficiencies, strict=True)
        return sum(p * e * stats.norm.pdf(m, theta[0] + one["M"], one["sigma"]) for p, one, e in parts)

    fiducial = np.array([0.0, 0.5])[: len(populations)]
    cumulative = np.cumsum(rate(GRID, fiducial, efficiencies))
    m = GRID[np.searchsorted(cumulative / cumulative[-1], (np.arange(OBJECTS) + 0.5) / OBJECTS)]
    in_rate = [one.get("efficiency", 1) for one in populations]

    def log_likelihood(theta):
        return np.log(rate(m, theta, in_rate)).mean() - np.log(rate(GRID, theta, efficiencies).sum())

    def gradient(theta):
        return [log_likelihood(theta + h) - log_likelihood(theta - h) for h in 1e-5 * np.eye(len(theta))]

    model = {"kind": "candles", "mu": 0.0, "m_lim": 0.0, "populations": populations}
    study = {"model": model, "classifiers": [stage], "data": {"file": {"m": m}}}
    return Case(study, float(optimize.root(gradient, fiducial, options={"eps": 1e-8}).x[0]))


@contextmanager
def _mock(efficiency: float, two_populations: bool = False) -> Iterator[Case]:
    populations, rates = [IA], [efficiency]
    if two_populations:
        populations, rates = (
            [{**IA, "efficiency": efficiency}, {**CORE_COLLAPSE, "efficiency": 0.05}],
            [efficiency, 0.05],
        )
    with serving("random-efficiency", {"efficiency": efficiency, "false_positive": 0.05}) as stage:
        yield _case(populations, stage, rates)


@contextmanager
def _awkward(kind: type, features: dict) -> Iterator[Case]:
    with serving(f"awkward:{kind.__name__}") as stage:
        yield _case([{**IA, "features": features}], stage, [kind.efficiency(GRID)])


@cache
def _trained(name: str):
    """Classes that overlap, so that the trees' boundaries are as speckled as real ones."""
    rng = np.random.default_rng(0)
    ia, other = (
        rng.normal(0, [0.1, 0.1, 1], (3000, 3)),
        rng.normal([0.3, 0.15, -0.5], [0.4, 0.2, 1.5], (3000, 3)),
    )
    estimator = {
        "boosted trees": HistGradientBoostingClassifier(random_state=0),
        "random forest": RandomForestClassifier(random_state=0),
        "MLP": make_pipeline(StandardScaler(), MLPClassifier((32, 32), max_iter=500, random_state=0)),
    }[name]
    return estimator.fit(np.vstack([ia, other]), np.repeat([1, 0], 3000))


@contextmanager
def _learned(name: str) -> Iterator[Case]:
    """The threshold passes 85% of the Ia. ε(m) comes from 2²³ Sobol points, scored in this process."""
    estimator, points = _trained(name), stats.qmc.Sobol(3, rng=0)
    threshold, passed = None, np.zeros(len(GRID))
    for _ in range(2**7):
        objects = stats.norm.ppf((points.random(2**16) + 2**-31) * [0.5, 1, 1]) * [0.1, 0.1, 1]
        scores = estimator.predict_proba(objects)[:, 1]
        threshold = threshold or round(float(np.quantile(scores, 0.15)), 2) + 1e-4
        passed += np.bincount(
            np.floor(objects[:, 0] * 1e5).astype(int) + len(GRID), scores >= threshold, len(GRID)
        )
    efficiency = passed / 2**23 / (2e-5 * np.maximum(stats.norm.pdf(GRID, 0, 0.1), 1e-100))
    with serving_estimator(estimator) as stage:
        yield _case([{**IA, "features": IA_FEATURES}], {**stage, "threshold": threshold}, [efficiency])


CASES: dict[str, Callable] = {
    "pure mock": lambda: _mock(0.95),
    "two-population mock": lambda: _mock(0.95, two_populations=True),
    "boosted trees": lambda: _learned("boosted trees"),
    "random forest": lambda: _learned("random forest"),
    "MLP": lambda: _learned("MLP"),
    "narrow notch": lambda: _awkward(awkward.Notch, {}),
    "brightness cut": lambda: _awkward(awkward.BrightnessCut, {}),
    "2% acceptance": lambda: _awkward(awkward.Rare, IA_FEATURES),
    "ten features": lambda: _awkward(awkward.TenFeatures, {f: {"mean": 0.0, "sd": 1.0} for f in awkward.TEN}),
    "pure noise": lambda: _mock(0.5),
}
