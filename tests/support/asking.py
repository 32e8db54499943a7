"""One whole run of a pipeline, in a line."""

from typing import NamedTuple

import numpy as np

from tauprobe.querying import Stage, StageCounts, open_pipeline


class Run(NamedTuple):
    scores: np.ndarray
    counts: StageCounts
    warnings: list


def draw(count, seed=0):
    """The first objects are the same whatever the count."""
    m, c = np.random.default_rng(seed).standard_normal((count, 2)).T
    return {"m": m, "c": c, "true_type": np.arange(count) % 2}


def table(objects):
    return np.column_stack([objects["m"], objects["c"]])


def run(stage, objects, cache=None, confirm=True, **keywords):
    with open_pipeline([Stage(**stage)], cache=cache, **keywords) as pipeline:
        answers = pipeline.ask(objects)
        if confirm:
            pipeline.confirm()
        return Run(answers.scores[:, 0], pipeline.counts()[0], pipeline.warnings)
