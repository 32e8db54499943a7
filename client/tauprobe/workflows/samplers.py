"""The sampler behind each `method` of a study."""

from functools import partial

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.schema import Method
from tauprobe.inference.planning.influence import influence_for_sampling
from tauprobe.inference.planning.targets import ErrorTarget
from tauprobe.inference.problem import Problem
from tauprobe.sampling.adaptive.sampler import Adaptive
from tauprobe.sampling.plain import Plain
from tauprobe.sampling.sample import Sampler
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
    if method in ("plain", "sobol"):
        return (Plain if method == "plain" else Sobol)(
            problem.model, centre, selector, seed, problem.compact if problem.on_grid else None
        )
    return Adaptive(
        problem.model,
        centre,
        selector,
        seed,
        partial(influence_for_sampling, problem, target, centre),
        problem.compact,
    )
