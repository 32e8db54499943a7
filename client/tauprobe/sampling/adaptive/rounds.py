"""One round of the adaptive sampler, whose blocks are each a two-phase sample.

The first phase is a pool of Sobol draws with weights w, over which the surrogate's prediction g is summed. The
second queries a few of them, with inclusion probabilities π. A block's estimate of ∫ τ f is the difference estimator

    Σ_pool w g f  +  Σ_queried (w / π) (τ − g) f.

The pool is sorted by population, prediction and influence before systematic sampling, which stratifies the queries.
A pool that is too large to keep is replaced in the first sum by a small, calibrated one (`calibration.py`).

Särndal, Swensson and Wretman (1992), Model Assisted Survey Sampling, chapters 6 and 9.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE
from tauprobe.sampling.adaptive.calibration import Calibration, calibrate, totals
from tauprobe.sampling.adaptive.influences import Influences
from tauprobe.sampling.adaptive.pools import Pool
from tauprobe.sampling.adaptive.surrogate import Surrogate
from tauprobe.sampling.inclusion import BY_DENSITY, inclusion_probabilities, priorities, systematic_sample
from tauprobe.sampling.points import spawn
from tauprobe.sampling.sample import Compact, Draws

BLOCKS_PER_ROUND = 32
_FIRST_BY_DENSITY = 0.6
"""Before any answer, the influence is that in an unselected sample, which vanishes where a cut may well lie."""


@dataclass(frozen=True)
class Block:
    queried: Draws
    """With weights w / π."""
    prediction: Floats
    """For the queried draws."""
    unqueried: Draws
    """The pool, with weights w g."""


@dataclass(frozen=True)
class Round:
    """All that the blocks of the queries from `start` to `start + size` know of the earlier answers."""

    seed: np.random.SeedSequence
    start: int
    size: int
    influence: Influences
    surrogate: Surrogate
    pool: Pool
    draws_per_query: int
    compact: Compact
    calibration: Calibration | None = None

    @property
    def stop(self) -> int:
        return self.start + self.size

    def draw_blocks(self, blocks: Sequence[tuple[int, int]]) -> list[Block]:
        """Each is given by its index and its number of queries."""
        return [self.draw_block(index, queries) for index, queries in blocks]

    def draw_block(self, index: int, queries: int, control: Surrogate | None = None) -> Block:
        """With `control`, the same objects are queried, but it is the control variate in place of the round's."""
        pool = self.pool.draw(self.draws_per_query * queries, spawn(self.seed, 1, index), index)
        prediction, residual_sd = self.predict(pool.objects)
        influence, by_parameter = self.influence.both(pool.objects)

        priority = priorities(
            pool.weight, influence, residual_sd, BY_DENSITY if self.start else _FIRST_BY_DENSITY
        )
        probability = inclusion_probabilities(priority, queries)
        order = np.lexsort((influence, np.round(4 * prediction), pool.objects[TRUE_TYPE]))
        offset = np.random.default_rng(spawn(self.seed, 2, index)).random()
        rows = order[systematic_sample(probability[order], queries, offset)]
        queried = replace(pool.take(rows), weight=pool.weight[rows] / probability[rows])

        if control is not None:
            prediction = self.predict(pool.objects, control)[0]
        if self.calibration is None:
            return Block(queried, prediction[rows], self.compact(pool.weighted(prediction)))
        one, other = (self._half(self.calibration, index, k, queries, control) for k in (0, 1))
        sums = totals(by_parameter, pool.weight * prediction)
        kept = calibrate(one, other, sums, self.influence.by_parameter)
        return Block(queried, prediction[rows], self.compact(kept))

    def predict(self, objects: Columns, surrogate: Surrogate | None = None) -> tuple[Floats, Floats]:
        """As `Surrogate.predict`, but an object that the classifiers never see passes for certain."""
        prediction, residual_sd = (surrogate or self.surrogate).predict(objects)
        exempt = protocols.exempt(self.pool.model, objects)
        return np.where(exempt, 1.0, prediction), np.where(exempt, 0.0, residual_sd)

    def _half(
        self, calibration: Calibration, index: int, half: int, queries: int, control: Surrogate | None
    ) -> Draws:
        """Half of the small pool that is kept in place of the large one."""
        draws = calibration.pool.draw(calibration.half(queries), spawn(self.seed, 3, index, half), index)
        return draws.weighted(self.predict(draws.objects, control)[0] / 2)
