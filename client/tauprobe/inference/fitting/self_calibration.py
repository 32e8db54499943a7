"""Fits the parameters and a calibration of recorded scores in turn, where the draws have no scores to measure one."""

from dataclasses import replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.objective import Objective
from tauprobe.inference.fitting.solver import maximize
from tauprobe.inference.fitting.tolerances import STEERING
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.inference.scores.baseline import Baseline
from tauprobe.inference.scores.from_catalogue import CatalogueCalibration
from tauprobe.models import protocols
from tauprobe.models.model import SCORE
from tauprobe.sampling.sample import Sample

_MOST_TURNS = 8
_SETTLED = 0.1
"""The square of the last turn's step, in statistical errors."""


def self_calibrated(problem: Problem, sample: Sample, final: bool = True) -> Problem:
    """The problem with its `calibration`, if it needs one. Only a `final` one uses all the draws."""
    if not problem.scored or SCORE in sample.queried.objects or len(problem.model.populations) == 1:
        return problem
    objective = Objective(replace(problem, calibration=None), sample, final)
    model, catalogue = problem.model, problem.catalogue
    group = protocols.groups(model, catalogue.objects)

    def density(calibration: CatalogueCalibration | None) -> MixtureDensity:
        efficiency = replace(objective.efficiency, score=calibration)
        return MixtureDensity.mixed(model, catalogue.objects, efficiency.log(catalogue.objects))

    calibration, theta = None, objective.centre
    others = np.nan
    for whole in (False, True)[: 1 + final]:
        for _ in range(_MOST_TURNS):
            draws = (objective.anchored_at(theta) if whole else objective.coarse).draws
            likelihood = Likelihood(density(calibration), catalogue.weight, problem.counts, draws)
            before, theta = theta, _maximum(objective, likelihood, theta)
            if calibration is None:
                others = float(catalogue.weight @ (1 - likelihood.density.log_and_posterior(theta)[1][0]))
            first = draws.shares_at(theta) * draws.density.log_and_posterior(theta)[1][0]
            share = np.bincount(draws.group, first, draws.groups)[group].astype(float)
            had_one, baseline = (
                calibration is not None,
                Baseline(model, catalogue.columns, theta, objective.efficiency),
            )
            calibration = CatalogueCalibration.fitted(catalogue, baseline, share)
            step = theta - before
            if calibration is None or (had_one and step @ objective.information @ step < _SETTLED):
                break
    return replace(problem, calibration=calibration and replace(calibration, others_without_scores=others))


def _maximum(objective: Objective, likelihood: Likelihood, start: Floats) -> Floats:
    """A search that fails, as at a pole of S̄, leaves the parameters where they were."""
    found = maximize(likelihood, start, objective.information, objective.box, STEERING)
    return found.theta if found.converged else start
