"""The local maxima of a likelihood, by multistart optimisation.

The starts lie far out on both sides of the first parameters, and along the directions that the data constrain
least, which is where a mixture's other maxima are. Each is followed on the coarse likelihood, and those that end
apart on the full one. A maximum with a parameter on its bound is tried again from the interior.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.objective import MANY_PARAMETERS, Objective
from tauprobe.inference.fitting.solver import LOOSE, Box, Optimum, maximize
from tauprobe.inference.likelihood.corrected import Likelihood, effective_draws

_FEW_PARAMETERS = 4
_WEAK_DIRECTIONS = 4
_FAR = 0.8
"""Of the way to the edge of the box."""
_CANCELLED = 10.0
"""Where the terms of S̄ cancel this many times more nearly than at the centre, ln L is rising to a pole."""
_FEWEST_EFFECTIVE_DRAWS = 20
_MOST_ANCHORS = 8
_NEAR = 0.25
"""The mean square distance from a maximum, in statistical errors along each axis."""
_SEARCH = 1e-3
"""The tolerance on the coarse likelihood."""
_ROUGH, _LEAST_KEPT = 0.1, 0.25
"""The tolerance of a rough maximum, and the share of the effective draws that it must keep."""
_STEERING = 1e-2
"""That for a fit of many parameters which only steers the sampling: some 0.02 errors in each."""


def find_modes(objective: Objective, multistart: bool, start: Floats | None = None) -> list[Optimum]:
    """Highest first. The first is not `converged` if all that were found are poles of S̄."""
    candidates = [_first_candidate(objective) if start is None else start]
    if multistart:
        first = candidates[0] if start is None else _search(objective, objective.centre).theta
        found = [first, *_other_candidates(objective, first)]
        candidates += (
            found[1:] if start is None else [one for one in found if separated(objective.coarse, one, start)]
        )
        # Where a few draws carry S̄, their noise makes maxima of its own.
        candidates = [one for one in candidates if _well_sampled(objective.coarse, one)] or candidates[:1]
    tolerance = LOOSE if multistart or len(candidates[0]) <= MANY_PARAMETERS else _STEERING
    modes = _ranked(objective, [refine(objective, theta, tolerance) for theta in candidates])
    if multistart and (interior := _interior_start(objective, modes[0].theta)) is not None:
        modes = _ranked(objective, [*modes, refine(objective, interior)])
    return modes


def rough_maximum(objective: Objective) -> Floats | None:
    """That of the coarse likelihood; None unless it is one that the draws can be reweighted to."""
    found = maximize(objective.coarse, objective.centre, objective.information, objective.box, _ROUGH)
    if not (found.converged and (normaliser := objective.coarse.normaliser)):
        return None
    before, after = (effective_draws(normaliser.shares_at(one)) for one in (objective.centre, found.theta))
    return found.theta if after > _LEAST_KEPT * before else None


def refine(objective: Objective, theta: Floats, tolerance: float = LOOSE) -> Optimum:
    """The maximum of the full likelihood, whose anchor is moved after it where ε is measured."""
    information = _information(objective, theta)
    for _ in range(_MOST_ANCHORS):
        found = maximize(objective.anchored_at(theta), theta, information, objective.box, tolerance)
        step, theta = found.theta - theta, found.theta
        if not objective.follows_fit or step @ information @ step < min(100 * tolerance, 0.1):
            break
    return found


def separated(likelihood: Likelihood, one: Floats, other: Floats) -> bool:
    """Whether ln L dips on the line between the two."""
    lower = min(likelihood.value(one), likelihood.value(other)) - 0.01
    return any(likelihood.value(one + k / 8 * (other - one)) < lower for k in (4, 2, 6, 1, 3, 5, 7))


def _search(objective: Objective, start: Floats) -> Optimum:
    return maximize(objective.coarse, start, objective.information, objective.box, _SEARCH)


def _first_candidate(objective: Objective) -> Floats:
    """The coarse maximum nearest the centre, unless the full likelihood is better at the centre itself."""
    theta, full = _search(objective, objective.centre).theta, objective.full
    better = objective.coarse is full or full.value(objective.centre) <= full.value(theta)
    return theta if better else objective.centre


def _other_candidates(objective: Objective, first: Floats) -> list[Floats]:
    """A start is given up once it comes so near to a known maximum that it can only end there."""
    known, information = [first], _information(objective, first)

    def returned(theta: Floats) -> bool:
        return any((theta - one) @ information @ (theta - one) < _NEAR * len(theta) for one in known)

    for start in _starts(objective, first, information):
        found = maximize(objective.coarse, start, information, objective.box, _SEARCH, returned)
        if found.converged and all(separated(objective.coarse, found.theta, other) for other in known):
            known.append(found.theta)
    return known[1:]


def _information(objective: Objective, theta: Floats) -> Floats:
    information = objective.fisher(theta) + np.diag(objective.problem.model.scales**-2)
    return information if np.isfinite(information).all() else objective.information


def _starts(objective: Objective, first: Floats, information: Floats) -> Iterator[Floats]:
    box, centre, scales = objective.box, objective.centre, objective.problem.model.scales
    free = np.flatnonzero(box.upper > box.lower)
    for axis in free[: 2 if len(centre) <= _FEW_PARAMETERS else 1]:
        for edge in box.lower, box.upper:
            yield np.where(np.arange(len(centre)) == axis, centre + _FAR * (edge - centre), centre)
    if len(free) <= _FEW_PARAMETERS:
        return
    inner = Box(centre + _FAR * (box.lower - centre), centre + _FAR * (box.upper - centre))
    information = information * np.outer(scales, scales)
    for axis in np.linalg.eigh(information[np.ix_(free, free)])[1].T[:_WEAK_DIRECTIONS]:
        direction = np.zeros(len(centre))
        direction[free] = 2 * axis * scales[free] / np.abs(axis).max()
        yield from (inner.clip(first + direction), inner.clip(first - direction))


def _interior_start(objective: Objective, theta: Floats) -> Floats | None:
    """`theta` with each parameter that is on its own bound moved one scale inside; None if none is."""
    model, box = objective.problem.model, objective.box
    lower, upper = model.bounds
    inwards = ((theta <= lower) * 1.0 - (theta >= upper)) * np.minimum(
        model.scales, (box.upper - box.lower) / 2
    )
    return theta + inwards if inwards.any() else None


def _ranked(objective: Objective, modes: list[Optimum]) -> list[Optimum]:
    full = objective.full
    limit = _CANCELLED * _cancellation(full, None)
    regular = [mode for mode in modes if np.all(_cancellation(full, mode.theta) < limit)]
    if len(regular) < 2:
        return regular or [replace(modes[0], converged=False)]
    return sorted(regular, key=lambda mode: -np.nan_to_num(full.value(mode.theta), nan=-np.inf))


def _well_sampled(likelihood: Likelihood, theta: Floats) -> bool:
    normaliser = likelihood.normaliser
    return normaliser is None or effective_draws(normaliser.shares_at(theta)) > _FEWEST_EFFECTIVE_DRAWS


def _cancellation(likelihood: Likelihood, theta: Floats | None) -> Floats:
    """For each S̄, the summed sizes of its terms over its own: 1 if none is negative. None stands for the anchor."""
    if (normaliser := likelihood.normaliser) is None or normaliser.weight.min() >= 0:
        return np.ones(1)
    shares = normaliser.shares(normaliser.log_anchor)[0] if theta is None else normaliser.shares_at(theta)
    return np.bincount(normaliser.group, np.abs(shares)).astype(float)
