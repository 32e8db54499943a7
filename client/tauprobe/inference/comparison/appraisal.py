"""The expected sample, errors, biases and cost of one selection from a survey."""

from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.comparison.biases import Biases
from tauprobe.inference.comparison.expected_error import expected_error, has_figure_of_merit
from tauprobe.inference.comparison.needs import chance_of_draw, draws_needed
from tauprobe.inference.comparison.paired import Paired
from tauprobe.inference.comparison.survey import Selection
from tauprobe.inference.planning.targets import ErrorTarget

BIASES = "bias_if_ignored", "bias_if_pure", "bias_if_contaminants_differ"
FEWEST_ACCEPTED = 50


@dataclass(frozen=True)
class Appraisal:
    sample: dict[str, Paired]
    """The sample's objects, efficiency and purity, and the figure of merit if there is one."""
    parameters: dict[str, Paired]
    """sigma, the biases and total_error, each with a value for every parameter."""
    accepted: int
    rough: tuple[str, ...]
    draws_needed: dict[str, float]
    """The draws that each method would need for the target."""
    share_asked: Floats
    """The share of a run's draws that each stage would be asked about."""


def appraise(biases: Biases, target: ErrorTarget, selection: Selection) -> Appraisal:
    survey = biases.survey
    blocks, weight, block = survey.blocks, survey.draws.weight, survey.draws.block
    first, passed = survey.points.population == 0, selection.passed[: len(weight)]
    objects, kept = blocks.total(weight * passed, block), blocks.total(weight * (passed & first), block)
    counts = {
        "objects": objects,
        "efficiency": kept / blocks.total(weight * first, block),
        "purity": kept / objects,
    }
    share_asked, accepted = chance_of_draw(survey, passed) @ selection.asked[: len(weight)], int(passed.sum())
    if accepted < FEWEST_ACCEPTED:
        if has_figure_of_merit(survey.model):
            counts["figure_of_merit"] = blocks.exact(np.array(np.nan))
        unknown = blocks.exact(np.full(len(survey.truth), np.nan))
        return Appraisal(
            counts, dict.fromkeys(("sigma", *BIASES, "total_error"), unknown), accepted, (), {}, share_asked
        )

    sample = survey.select(selection)
    error = expected_error(sample, blocks, survey.truth)
    if error.figure_of_merit is not None:
        counts["figure_of_merit"] = error.figure_of_merit
    found = (
        biases.if_ignored(sample),
        biases.if_pure(sample, selection),
        biases.if_contaminants_differ(sample),
    )
    shifts = {name: bias.shift for name, bias in zip(BIASES, found, strict=True)}
    parameters = {"sigma": error.sigma, **shifts, "total_error": error.sigma.hypot(found[-1].shift)}
    rough = tuple(name for name, bias in zip(BIASES, found, strict=True) if bias.rough)
    return Appraisal(
        counts, parameters, accepted, rough, draws_needed(target, survey, sample, error), share_asked
    )
