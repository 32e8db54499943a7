"""Two-fold cross-fitting, which gives the first adaptive round a control variate after the fact.

That round has no earlier answers, and a poor prediction at objects that are rejected leaves weights of both signs
there, whose noise can cancel S̄. So the even blocks take their prediction from a surrogate trained on the odd ones,
and the reverse. No block's prediction depends on its own answers, so nothing is biased, and the two folds are
correlated only at second order.

Chernozhukov et al. (2018), Econometrics Journal 21, C1.
"""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import take
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.adaptive.rounds import Block, Round
from tauprobe.sampling.adaptive.surrogate import Learner
from tauprobe.sampling.points import spawn
from tauprobe.sampling.sample import Sample, passing

_TOLERANCE = 0.15
"""The fraction by which the prior's S̄ may be off, and the prior still be kept."""


def cross_fit(first: Round, sample: Sample, learner: Learner) -> dict[int, Block]:
    """By index, the blocks of `sample` for which the other fold has a better prediction than the prior."""
    sizes, revised = np.bincount(sample.queried.block), {}
    for fold in (0, 1):
        other = sample.queried_rows(sample.queried.block % 2 != fold)
        surrogate = learner.learn(other, spawn(first.seed, 5, fold))
        weight, prior = other.queried.weight, first.predict(other.queried.objects)[0]
        if surrogate.skill or abs(weight @ (other.passed - prior)) > _TOLERANCE * (weight @ prior):
            for index in range(fold, len(sizes), 2):
                revised[index] = first.draw_block(index, int(sizes[index]), surrogate)
    return revised


def for_stricter_thresholds(
    sample: Sample, model: Model, learner: Learner, seed: np.random.SeedSequence
) -> Sample:
    """A finished sample as the `learner`'s thresholds select it, with a control variate that suits them.

    The prediction is multiplied by the chance that an object which passed before passes still. Each fold takes that
    chance from the answers of the other, so the estimate stays unbiased.
    """
    assert sample.prediction is not None
    assert sample.unqueried is not None
    stricter = replace(sample, passed=passing(sample.scores, learner.thresholds))
    factors = [np.ones(len(draws)) for draws in (sample.queried, sample.unqueried)]
    for fold in (0, 1):
        other = stricter.queried_rows(sample.passed & (sample.queried.block % 2 != fold))
        surrogate = learner.learn(other, spawn(seed, 6, fold))
        for factor, draws in zip(factors, (sample.queried, sample.unqueried), strict=True):
            own = (draws.block % 2 == fold) & ~protocols.exempt(model, draws.objects)
            factor[own] = surrogate.predict(take(draws.objects, own))[0]
    unqueried = replace(sample.unqueried, weight=sample.unqueried.weight * factors[1])
    return replace(stricter, prediction=sample.prediction * factors[0], unqueried=unqueried)
