"""How many draws a run with one selection would need for its target, from the influences alone.

A run spreads its draws over the groups as its catalogue is spread, which gives the variance of plain draws. What
Sobol points gain over those is measured on the comparison's own, at their full length and at a sixteenth, and
extrapolated as a power of the number of draws.
"""

import numpy as np

from tauprobe.arrays import Floats, Mask
from tauprobe.inference.comparison.expected_error import ExpectedError
from tauprobe.inference.comparison.survey import ExpectedSurvey, Selected
from tauprobe.inference.likelihood.normaliser import effective_draws
from tauprobe.inference.planning.targets import FEWEST_TO_STOP, ErrorTarget

_SHORT = 1 / 16
_MARGIN = 1.15
"""A run raises its error by that error's own uncertainty, and passes its target by part of a step."""


def chance_of_draw(survey: ExpectedSurvey, passed: Mask) -> Floats:
    """For each of the survey's draws, the chance that one draw of a run is like it."""
    if survey.draw_at is None:
        return np.full(len(passed), 1 / survey.drawn)
    group, weight = survey.points.group, survey.draws.weight
    counts, detected = np.bincount(group, weight * passed), np.bincount(group, weight)
    share = counts / np.maximum(detected * counts.sum(), np.finfo(float).tiny)
    return np.asarray(weight * share[group] * len(weight) / survey.drawn)


def draws_needed(
    target: ErrorTarget, survey: ExpectedSurvey, sample: Selected, error: ExpectedError
) -> dict[str, float]:
    """The draws that `plain` and `sobol` would each need."""
    points, weight, blocks, drawn = sample.points, sample.weight, survey.blocks, survey.drawn
    # The weight that each draw would have as a run's only one. Unequal weights add to a variance.
    plain_weight = weight / chance_of_draw(survey, sample.rows)[sample.rows]
    if survey.draw_at is not None and len(first := weight[points.population == 0]):
        plain_weight *= len(first) / effective_draws(first)
    sigma = error.sigma.value
    scaled = error.influence / sigma[:, None]
    curvature = scaled**2 - scaled**2 @ weight[:, None] / weight.sum()
    if np.isfinite(target.sigma).any():
        # The part that follows the gradient is undone by the shift of the fit.
        basis = np.nan_to_num(scaled)
        curvature -= (curvature * weight) @ basis.T @ np.linalg.pinv((basis * weight) @ basis.T) @ basis
    influence = np.vstack([error.influence, curvature * sigma[:, None] / 2])
    terms = influence * weight

    def shortfall(variance: Floats) -> float:
        return target.ratio(sigma, *np.sqrt(variance).reshape(2, -1))

    def sobol_variance(share: float) -> Floats:
        rows = points.position < share
        stratified = np.sum(blocks.deviations(terms[:, rows] / share, points.block[rows]) ** 2, axis=1)
        independent = np.sum(terms[:, rows] ** 2, axis=1) / share**2
        with np.errstate(invalid="ignore"):
            return np.asarray(one_draw / (drawn * share) * np.minimum(stratified / independent, 1))

    one_draw = influence**2 @ (weight * plain_weight)
    plain, short, full = shortfall(one_draw) ** 2, *(shortfall(sobol_variance(s)) ** 2 for s in (_SHORT, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.clip(np.nan_to_num(np.log(np.divide(short, full)) / -np.log(_SHORT), nan=1), 1, 2.2)
    sobol = np.minimum(drawn * (_MARGIN**2 * full) ** (1 / power), _MARGIN * plain)
    return {
        "plain": float(np.maximum(1.05 * plain, FEWEST_TO_STOP)),
        "sobol": float(np.maximum(sobol, FEWEST_TO_STOP)),
    }
