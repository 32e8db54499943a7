"""The sampler behind each `method` of a study."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.schema import Method
from tauprobe.inference.planning.influence import influence_for_sampling
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.inference.problem import Problem
from tauprobe.sampling.adaptive.sampler import Adaptive
from tauprobe.sampling.plain import Plain
from tauprobe.sampling.sample import Sample, Sampler
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.sobol import Sobol


def make_sampler(
    method: Method,
    problem: Problem,
    target: ErrorTarget | None,
    centre: Floats,
    selector: Selector,
    seed: np.random.SeedSequence,
) -> Sampler:
    """Scores and known types have no say in where the draws are made, so a study that adds them keeps its cache."""
    stage, unscored = selector.evidence if problem.scored else None, problem.without_evidence()
    sampler: Sampler
    if method in ("plain", "sobol"):
        compact = problem.compact if problem.on_grid and not problem.scored else None
        sampler = (Plain if method == "plain" else Sobol)(problem.model, centre, selector, seed, compact)
    else:
        guide = partial(influence_for_sampling, unscored, target, centre)
        sampler = Adaptive(problem.model, centre, selector, seed, guide, problem.compact)
    return sampler if stage is None else _Scored(sampler, stage)


@dataclass(frozen=True)
class _Scored:
    sampler: Sampler
    stage: int

    def extend(self, draws: int) -> Sample:
        return self.sampler.extend(draws).with_score(self.stage)
