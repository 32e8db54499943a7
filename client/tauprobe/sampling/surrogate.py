"""A cheap guess at the classifiers' decision, learned from their answers so far.

Boosted trees regress the margin by which an object passed or failed, which says more than the decision alone.
Held-out answers turn the predicted margin into a probability, and show whether the trees have any skill. If
they have none, as for a random classifier, the guess is each population's pass rate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.stats import rankdata

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.models.model import TRUE_TYPE
from tauprobe.sampling.sample import Sample
from tauprobe.sampling.selector import Selector

_MOST_TRAINING = 2**17
_HELD_OUT = 0.2
_SIGNIFICANCE = 4.0
_FEWEST_EXAMPLES = 5
_FEWEST_ACCEPTED = 30


@dataclass(frozen=True)
class Surrogate:
    predict: Callable[[Columns], tuple[Floats, Floats]]
    """Objects ↦ the chance that each passes, and the expected size of τ less that chance: the doubt."""
    skill: float = 0.0
    """The share of the variance of τ, within populations, that it explains."""


def flat(rates: Floats, doubt: Floats) -> Surrogate:
    """One guess for each population."""
    return Surrogate(lambda objects: (rates[objects[TRUE_TYPE]], doubt[objects[TRUE_TYPE]]))


def learn(sample: Sample, selector: Selector, populations: int, seed: np.random.SeedSequence) -> Surrogate:
    from sklearn.ensemble import HistGradientBoostingRegressor

    asked = np.flatnonzero(np.isfinite(sample.scores[:, :1]).all(axis=1))
    sample = Sample(sample.centre, sample.queried.take(asked), sample.scores[asked], sample.passed[asked])
    population, weight = sample.queried.objects[TRUE_TYPE], sample.queried.weight
    mass = np.maximum(np.bincount(population, weight, populations), np.finfo(float).tiny)
    rates = np.bincount(population, weight * sample.passed, populations) / mass
    doubt = np.sqrt(rates * (1 - rates) + 1 / (np.bincount(population, minlength=populations) + 2))
    # Guessing at a population that hardly ever passes would bury its few accepted draws in noise.
    guessed = np.bincount(population, sample.passed, populations) >= _FEWEST_ACCEPTED
    fallback = flat(rates * guessed, doubt)
    if not selector.inputs or sample.passed.all() or not sample.passed.any():
        return fallback

    # The surrogate travels to a cluster's workers, and the selector cannot.
    inputs = selector.inputs

    def features(objects: Columns) -> Floats:
        return np.column_stack([objects[name] for name in inputs]).astype(float, copy=False)

    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(sample))[:_MOST_TRAINING]
    held, training = np.split(rows, [int(_HELD_OUT * len(rows))])
    passed = sample.passed[held]
    if min(passed.sum(), np.sum(~passed)) < _FEWEST_EXAMPLES:
        return fallback
    known = features(sample.queried.objects)
    margins = _margins(sample.scores[training], selector.thresholds, sample.passed[training])
    surprise = _centred(passed.astype(float), population[held])
    trees = HistGradientBoostingRegressor(
        learning_rate=0.3,
        max_leaf_nodes=int(np.clip(len(training) // 100, 12, 255)),
        min_samples_leaf=3,
        early_stopping=False,
        warm_start=True,
        random_state=int(rng.integers(2**31)),
    )
    # The first few trees show whether there is anything to learn.
    for count in (3, 30):
        predicted = trees.set_params(max_iter=count).fit(known[training], margins).predict(known[held])
        hint = _centred(predicted, population[held])
        if not surprise @ hint > _SIGNIFICANCE * np.sqrt((surprise @ surprise) * (hint @ hint) / len(held)):
            return fallback
    levels, chance, doubt = _calibrate(predicted, passed)

    def predict(objects: Columns) -> tuple[Floats, Floats]:
        margin = trees.predict(features(objects))
        return np.interp(margin, levels, chance) * guessed[objects[TRUE_TYPE]], np.interp(
            margin, levels, doubt
        )

    residual = passed - np.interp(predicted, levels, chance)
    return Surrogate(predict, max(float(1 - (residual @ residual) / (surprise @ surprise)), 0.0))


def _margins(scores: Floats, thresholds: Floats, passed: Mask) -> Floats:
    """The rank of the distance from the nearest threshold, positive for a pass.

    Ranks suit scores on any scale, and sharpen by themselves as the queries gather near the boundary.
    """
    distance = np.abs(np.nanmin(scores - thresholds, axis=1))
    margins = np.empty(len(distance))
    for side, sign in ((passed, 1), (~passed, -1)):
        margins[side] = sign * rankdata(distance[side]) / max(side.sum(), 1)
    return margins


def _centred(values: Floats, population: Integers) -> Floats:
    index = np.unique(population, return_inverse=True)[1]
    return np.asarray(values - (np.bincount(index, values) / np.bincount(index))[index])


def _calibrate(predicted: Floats, passed: Mask) -> tuple[Floats, Floats, Floats]:
    """The pass rate and the doubt at each predicted margin."""
    levels, index, count = np.unique(predicted, return_inverse=True, return_counts=True)
    chance = isotonic_regression(np.bincount(index, passed) / count, weights=count).x
    # Beyond the last held-out mistake there are still some, fewer with each answer that was right.
    rank = np.cumsum(count) - count / 2
    last_failure, first_pass = count[chance <= 0].sum(), count[chance < 1].sum()
    distance = np.maximum(np.maximum(last_failure - rank, rank - first_pass), 0)
    unseen = np.where((chance > 0) & (chance < 1), 0, 0.25 * (1 + distance / 3) ** -1.5)
    return levels, chance, np.sqrt(chance * (1 - chance) + unseen + 0.25 / len(passed))
