"""Whether a fit has left its draws behind, and where to draw afresh."""

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.checks.draws import accepted_by_population
from tauprobe.inference.errors.monte_carlo import overlap
from tauprobe.inference.fitting.objective import REWEIGHTING_RANGE
from tauprobe.inference.fitting.uncorrected import fit_uncorrected
from tauprobe.inference.likelihood.efficiency import Treatment
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Solution
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.sample import Sample

MOST_MOVES = 8
_LEAST_OVERLAP = 0.5


def better_centre(problem: Problem, sample: Sample, solution: Solution | None) -> Floats | None:
    """Where to draw afresh. None unless the fit is surely far away: noise alone must not cost the draws so far."""
    model, centre = problem.model, sample.centre
    if solution is None or solution.fit.at_range_edge.any():
        start = protocols.starting_point(model, problem.catalogue.objects)
        if np.any(np.abs(start - model.fiducial) > REWEIGHTING_RANGE * model.scales):
            uncorrected = fit_uncorrected(problem)[0]
            if np.any(np.abs(uncorrected - centre) > (REWEIGHTING_RANGE + 1) * model.scales):
                return _on_lattice(model, np.where(np.isnan(uncorrected), centre, uncorrected))
    if solution is None:
        return None
    # Until each population has some accepted draws, declared efficiencies and S̄ disagree, and the fit can go anywhere.
    declared = protocols.declared_efficiencies(model) if problem.treatment is Treatment.DECLARED else None
    if declared is not None and np.any((accepted_by_population(model, sample) < 10) & (declared > 0)):
        return None

    best, errors = solution.fit, solution.mc_error
    shift = best.theta - centre
    noise = np.where(np.isnan(errors.of_value), np.where(best.at_range_edge, 0, np.inf), 3 * errors.of_value)
    significant = np.sign(shift) * np.maximum(np.abs(shift) - noise, 0)
    # Along a degeneracy the whole shift changes less than its significant parts do.
    kept = max(overlap(problem, sample, centre + significant), overlap(problem, sample, best.theta))
    if kept >= _LEAST_OVERLAP and not np.any(best.at_range_edge & (significant != 0)):
        return None
    return _on_lattice(model, np.where(np.abs(shift) > noise / 3, best.theta, centre))


def _on_lattice(model: Model, theta: Floats) -> Floats:
    """`theta` rounded, so that similar studies draw alike, and off the bounds, where a population vanishes."""
    step = model.scales / (4 if len(theta) <= 4 else 16)
    lower, upper = model.bounds
    rounded = model.fiducial + np.round((theta - model.fiducial) / step) * step
    margin = np.minimum(model.scales / 8, (upper - lower) / 4)
    return np.where(rounded == model.fiducial, rounded, np.clip(rounded, lower + margin, upper - margin))
