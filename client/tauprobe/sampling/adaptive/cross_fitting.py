"""Two-fold cross-fitting, which gives the first adaptive round a control variate after the fact.

That round has no earlier answers, and a poor prediction at objects that are rejected leaves weights of both signs
there, whose noise can cancel S̄. So the even blocks take their prediction from a surrogate trained on the odd ones,
and the reverse. No block's prediction depends on its own answers, so nothing is biased, and the two folds are
correlated only at second order.

Chernozhukov et al. (2018), Econometrics Journal 21, C1.
"""

import numpy as np

from tauprobe.sampling.adaptive.rounds import Block, Round
from tauprobe.sampling.adaptive.surrogate import Learner
from tauprobe.sampling.points import spawn
from tauprobe.sampling.sample import Sample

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
