"""Designs each round of the adaptive sampler from the answers of the earlier ones.

It trains the surrogate, estimates the influence function, and shares the pool among the populations in proportion
to Σ weight × |influence| × sd(τ − prediction): Neyman allocation. Neyman (1934), J. R. Stat. Soc. 97, 558.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.sampling.adaptive.calibration import Calibration
from tauprobe.sampling.adaptive.influences import Guide
from tauprobe.sampling.adaptive.pools import FINE, Pool
from tauprobe.sampling.adaptive.rounds import BLOCKS_PER_ROUND, Round
from tauprobe.sampling.adaptive.surrogate import Learner, Surrogate, constant
from tauprobe.sampling.inclusion import priorities
from tauprobe.sampling.points import detected, spawn
from tauprobe.sampling.sample import Compact, Draws, Sample

_POOLS = 8, 16
"""Draws in the pool for each query. Only a well-trained surrogate is good enough to need the larger."""
_POOL_LIMIT = 2**22
"""Where a round's pools would keep more numbers than this, their draws for each query fall towards 3."""
_ENOUGH_TO_FIT = 2048
_LEAST_SAVING = 4
"""A pool is calibrated only if it is this many times the size of a half of the small one."""
_LARGEST_CALIBRATION = 64
"""The most draws for each query that are summed and not kept."""


@dataclass
class Planner:
    model: Model
    centre: Floats
    seed: np.random.SeedSequence
    learner: Learner
    guide: Guide
    compact: Compact

    def __post_init__(self) -> None:
        self._quadrature = detected(self.model, self.centre)
        self._grouped = bool(np.ptp(protocols.groups(self.model, self._quadrature.objects)))
        if self._grouped:
            self._quadrature = detected(self.model, self.centre, FINE)

    def plan(self, number: int, size: int, earlier: Sample | None) -> Round:
        """Round `number`, of `size` queries. `earlier` holds all the rounds before it."""
        quadrature = self._quadrature
        if earlier is None:
            start, surrogate, selected = 0, self._prior_surrogate(), self._prior_selected()
        else:
            surrogate = self.learner.learn(earlier, spawn(self.seed, 0, number))
            start, selected = len(earlier), self._estimated_selected(earlier)
        influence = self.guide(selected, float(quadrature.weight.sum()) / size, start >= _ENOUGH_TO_FIT)
        at_nodes = influence(quadrature.objects)
        priority = priorities(quadrature.weight, at_nodes, surrogate.predict(quadrature.objects)[1])
        shares = np.bincount(quadrature.objects[TRUE_TYPE], priority, len(self.model.populations))
        pool = Pool(self.model, self.centre, shares.astype(float))
        factor = _POOLS[surrogate.skill > 0.3 and start >= 2**14]
        factor = max(min(factor, _POOL_LIMIT // (size * self.model.dimensions)), 3)
        planned = Round(self.seed, start, size, influence, surrogate, pool, factor, self.compact)
        return self._for_groups(planned, np.abs(quadrature.weight * at_nodes)) if self._grouped else planned

    def _prior_surrogate(self) -> Surrogate:
        """The declared efficiencies; or else most of the first population passes, and none of any other."""
        declared, populations = protocols.declared_efficiencies(self.model), len(self.model.populations)
        rates = 0.9 * (np.arange(populations) == 0) if declared is None else declared
        return constant(rates, residual_sd=np.ones(populations))

    def _prior_selected(self) -> Draws:
        declared, quadrature = protocols.declared_efficiencies(self.model), self._quadrature
        return (
            quadrature if declared is None else quadrature.weighted(declared[quadrature.objects[TRUE_TYPE]])
        )

    def _estimated_selected(self, sample: Sample) -> Draws:
        """With a little of the prior, which keeps the influence defined while little has been accepted."""
        if self._grouped:
            # Many groups have no queried draw at all, so they need the unqueried ones, and more of the prior.
            known, share = sample.selected.take(sample.selected.weight > 0).thinned(2**18), 32 / len(sample)
        else:
            known, share = sample.accepted.thinned(2**14), 1 / len(sample)
        prior = self._prior_selected()
        return Draws.join([known, replace(prior, weight=prior.weight * share)])

    def _for_groups(self, planned: Round, terms: Floats) -> Round:
        """Favour the influential groups, and calibrate the pool where its noise would exceed that of the queries.

        `terms` is weight × |influence| at each node of the quadrature.
        """
        optimal = partial(Pool.optimal, self.model, self.centre)
        pool = optimal(terms)
        planned = replace(planned, pool=replace(pool, shares=(planned.pool.shares + pool.shares) / 2))
        prediction, residual_sd = planned.predict(self._quadrature.objects)
        # With independent draws the two noises would be equal at the square of this factor; Sobol's need fewer.
        ratio = (terms @ prediction) / max(terms @ residual_sd, 1e-3 * terms.sum(), np.finfo(float).tiny)
        per_query = min(int(ratio**2 / 2), _LARGEST_CALIBRATION)
        calibration = Calibration(optimal(terms * prediction), min(planned.draws_per_query, _POOLS[0]))
        queries = planned.size // BLOCKS_PER_ROUND
        if per_query <= _POOLS[1] or per_query * queries < _LEAST_SAVING * calibration.half(queries):
            return planned
        large = optimal(terms * (prediction + residual_sd))
        return replace(planned, pool=large, draws_per_query=per_query, calibration=calibration)
