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
from tauprobe.inference.fitting.solver import Box, Optimum, maximize, maximize_anchored
from tauprobe.inference.fitting.tolerances import LOOSE, ROUGH, SEARCH, STEERING
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.normaliser import effective_draws

_FEW_PARAMETERS = 4
_WEAK_DIRECTIONS = 4
_FAR = 0.8
"""A start lies this share of the way from the centre to the edge of the box."""
_CANCELLED = 10.0
"""Where the terms of S̄ cancel this many times more nearly than at the centre, ln L is rising to a pole."""
_FEWEST_EFFECTIVE_DRAWS = 20
_NEAR = 0.25
"""A search has returned to a known maximum within this mean square distance, in statistical errors along each axis."""
_LEAST_KEPT = 0.25
"""The share of their effective number that the draws must keep at a rough maximum."""


def find_modes(objective: Objective, multistart: bool, start: Floats | None = None) -> list[Optimum]:
    """The maxima, highest first. If all are poles of ln L, where S̄ vanishes, one is returned as not `converged`."""
    candidates = [_first_candidate(objective) if start is None else start]
    if multistart:
        first = candidates[0] if start is None else _search(objective, objective.centre).theta
        found = [first, *_other_candidates(objective, first)]
        candidates += (
            found[1:] if start is None else [one for one in found if separated(objective.coarse, one, start)]
        )
        # Where a few draws carry S̄, their noise makes maxima of its own.
        candidates = [one for one in candidates if _well_sampled(objective.coarse, one)] or candidates[:1]
    tolerance = LOOSE if multistart or len(candidates[0]) <= MANY_PARAMETERS else STEERING
    modes = _ranked(objective, [refine(objective, theta, tolerance) for theta in candidates])
    if multistart and (interior := _interior_start(objective, modes[0].theta)) is not None:
        modes = _ranked(objective, [*modes, refine(objective, interior)])
    return modes


def rough_maximum(objective: Objective) -> Floats | None:
    """The maximum of the coarse likelihood, or None if the draws cannot be reweighted to it."""
    found = maximize(objective.coarse, objective.centre, objective.information, objective.box, ROUGH)
    if not found.converged:
        return None
    draws = objective.coarse.draws
    before, after = (effective_draws(draws.shares_at(one)) for one in (objective.centre, found.theta))
    return found.theta if after > _LEAST_KEPT * before else None


def refine(objective: Objective, theta: Floats, tolerance: float = LOOSE) -> Optimum:
    """The maximum of the full likelihood near `theta`."""
    return maximize_anchored(
        objective.anchored_at, theta, _information(objective, theta), objective.box, tolerance
    )


def separated(likelihood: Likelihood, one: Floats, other: Floats) -> bool:
    """Whether ln L dips on the line between two points, so that they belong to different maxima."""
    lower = min(likelihood.value(one), likelihood.value(other)) - 0.01
    return any(likelihood.value(one + k / 8 * (other - one)) < lower for k in (4, 2, 6, 1, 3, 5, 7))


def _search(objective: Objective, start: Floats) -> Optimum:
    return maximize(objective.coarse, start, objective.information, objective.box, SEARCH)


def _first_candidate(objective: Objective) -> Floats:
    """The coarse maximum nearest the centre, unless the full likelihood is better at the centre itself."""
    theta, full = _search(objective, objective.centre).theta, objective.full
    better = objective.coarse is full or full.value(objective.centre) <= full.value(theta)
    return theta if better else objective.centre


def _other_candidates(objective: Objective, first: Floats) -> list[Floats]:
    """The other maxima of the coarse likelihood. A start is given up once it nears a known maximum."""
    known, information = [first], _information(objective, first)

    def returned(theta: Floats) -> bool:
        return any((theta - one) @ information @ (theta - one) < _NEAR * len(theta) for one in known)

    for start in _starts(objective, first, information):
        found = maximize(objective.coarse, start, information, objective.box, SEARCH, returned)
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
    return effective_draws(likelihood.draws.shares_at(theta)) > _FEWEST_EFFECTIVE_DRAWS


def _cancellation(likelihood: Likelihood, theta: Floats | None) -> Floats:
    """Σ |term| / Σ term for each S̄, which is 1 if no term is negative. It is taken at the anchor if `theta` is None."""
    if (normaliser := likelihood.draws).weight.min() >= 0:
        return np.ones(1)
    shares = normaliser.shares(normaliser.log_anchor)[0] if theta is None else normaliser.shares_at(theta)
    return np.bincount(normaliser.group, np.abs(shares)).astype(float)
