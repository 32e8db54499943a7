"""The surrogate g(x) ≈ P(τ = 1 | x): a cheap prediction of the classifiers' decision, learned from their answers.

Gradient-boosted trees regress the margin by which an object passed or failed, which says more than the decision
alone. Isotonic regression on held-out answers turns the predicted margin into a probability, and those answers
also show whether the trees have any skill. If they have none, as for a random classifier, g is each population's
pass rate.

Friedman (2001), Ann. Statist. 29, 1189; Zadrozny and Elkan (2002), Proc. KDD, 694.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.models.model import TRUE_TYPE
from tauprobe.sampling.sample import Sample

_MOST_TRAINING = 2**17
_HELD_OUT = 0.2
_SIGNIFICANCE = 4.0
_FEWEST_EXAMPLES = 5
_FEWEST_ACCEPTED = 30


@dataclass(frozen=True)
class Surrogate:
    predict: Callable[[Columns], tuple[Floats, Floats]]
    """Objects ↦ the probability g that each passes, and the standard deviation of the residual τ − g."""
    skill: float = 0.0
    """The share of the variance of τ, within populations, that it explains."""


def constant(rates: Floats, residual_sd: Floats) -> Surrogate:
    """One prediction for each population."""
    return Surrogate(lambda objects: (rates[objects[TRUE_TYPE]], residual_sd[objects[TRUE_TYPE]]))


@dataclass(frozen=True)
class Learner:
    """Trains surrogates for classifiers that read `inputs` and have these `thresholds`."""

    inputs: tuple[str, ...]
    thresholds: Floats
    populations: int

    def learn(self, sample: Sample, seed: np.random.SeedSequence) -> Surrogate:
        sample = sample.queried_rows(np.flatnonzero(np.isfinite(sample.scores[:, :1]).all(axis=1)))
        population, weight = sample.queried.objects[TRUE_TYPE], sample.queried.weight
        mass = np.maximum(np.bincount(population, weight, self.populations), np.finfo(float).tiny)
        rates = np.bincount(population, weight * sample.passed, self.populations) / mass
        sd = np.sqrt(rates * (1 - rates) + 1 / (np.bincount(population, minlength=self.populations) + 2))
        # A control variate for a population that hardly ever passes would bury its few accepted draws in noise.
        common = np.bincount(population, sample.passed, self.populations) >= _FEWEST_ACCEPTED
        return self._boosted(sample, common, seed) or constant(rates * common, sd)

    def _boosted(self, sample: Sample, common: Mask, seed: np.random.SeedSequence) -> Surrogate | None:
        """None if the trees find no pattern. The prediction is zero but for the `common` populations."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        rng = np.random.default_rng(seed)
        rows = rng.permutation(len(sample))[:_MOST_TRAINING]
        held, training = np.split(rows, [int(_HELD_OUT * len(rows))])
        passed, population = sample.passed[held], sample.queried.objects[TRUE_TYPE][held]
        if not self.inputs or min(passed.sum(), np.sum(~passed)) < _FEWEST_EXAMPLES:
            return None
        features = self._features(sample.queried.objects)
        margins = _margins(sample.scores[training], self.thresholds, sample.passed[training])
        trees = HistGradientBoostingRegressor(
            learning_rate=0.3,
            max_leaf_nodes=int(np.clip(len(training) // 100, 12, 255)),
            min_samples_leaf=3,
            early_stopping=False,
            warm_start=True,
            random_state=int(rng.integers(2**31)),
        )
        y = _centred(passed.astype(float), population)
        # The first few trees show whether there is anything to learn: a test of the held-out correlation.
        for count in (3, 30):
            trees.set_params(max_iter=count).fit(features[training], margins)
            predicted = trees.predict(features[held])
            x = _centred(predicted, population)
            if not y @ x > _SIGNIFICANCE * np.sqrt((y @ y) * (x @ x) / len(held)):
                return None
        levels, probability, residual_sd = _isotonic(predicted, passed)

        def predict(objects: Columns) -> tuple[Floats, Floats]:
            margin = trees.predict(self._features(objects))
            prediction = np.interp(margin, levels, probability) * common[objects[TRUE_TYPE]]
            return prediction, np.interp(margin, levels, residual_sd)

        residual = passed - np.interp(predicted, levels, probability)
        return Surrogate(predict, max(float(1 - (residual @ residual) / (y @ y)), 0.0))

    def _features(self, objects: Columns) -> Floats:
        return np.column_stack([objects[name] for name in self.inputs]).astype(float, copy=False)


def _margins(scores: Floats, thresholds: Floats, passed: Mask) -> Floats:
    """The rank of the distance from the nearest threshold, positive for a pass.

    Ranks suit scores on any scale, and sharpen by themselves as the queries gather near the boundary.
    """
    from scipy.stats import rankdata

    distance = np.abs(np.nanmin(scores - thresholds, axis=1))
    margins = np.empty(len(distance))
    for side, sign in ((passed, 1), (~passed, -1)):
        margins[side] = sign * rankdata(distance[side]) / max(side.sum(), 1)
    return margins


def _centred(values: Floats, population: Integers) -> Floats:
    index = np.unique(population, return_inverse=True)[1]
    return np.asarray(values - (np.bincount(index, values) / np.bincount(index))[index])


def _isotonic(predicted: Floats, passed: Mask) -> tuple[Floats, Floats, Floats]:
    """The distinct predicted margins, and at each the pass rate and the residual's standard deviation."""
    levels, index, count = np.unique(predicted, return_inverse=True, return_counts=True)
    rate = isotonic_regression(np.bincount(index, passed) / count, weights=count).x
    # Beyond the last held-out mistake there are still some, fewer with each answer that was right.
    rank = np.cumsum(count) - count / 2
    last_failure, first_pass = count[rate <= 0].sum(), count[rate < 1].sum()
    distance = np.maximum(np.maximum(last_failure - rank, rank - first_pass), 0)
    unseen = np.where((rate > 0) & (rate < 1), 0, 0.25 * (1 + distance / 3) ** -1.5)
    return levels, rate, np.sqrt(rate * (1 - rate) + unseen + 0.25 / len(passed))
