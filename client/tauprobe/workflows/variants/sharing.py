"""A variant's fit with the main study's draws, where those can stand for its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.config.schema import Study
from tauprobe.inference.checks.assumptions import about_dropped_rows
from tauprobe.inference.likelihood.mixture import MixtureDensity
from tauprobe.inference.problem import Problem
from tauprobe.inference.shared_draws import SharedDraws
from tauprobe.inference.solution import Outcome, Solution, solvable, solve
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.results.analysis import Analysis
from tauprobe.sampling.points import detected
from tauprobe.sampling.sample import Sample, passing
from tauprobe.workflows.session import Session
from tauprobe.workflows.shared_fit import solve_shared

_LARGEST_RATIO, _LEAST_MISSED = 20.0, 1e-3
"""The draws miss a region if its importance weights would be this many times the usual, and it holds this share."""
_NOISE, _NOISIER = 0.3, 2.0
"""Shared draws are too noisy if their error is over this share of σ, and also this many times the main fit's."""
_ROLES_OF_SAMPLE = "name", "classified", "contaminated"


def with_shared_draws(
    main: Analysis, shared: SharedDraws, session: Session
) -> tuple[Analysis, Sample] | None:
    """The analysis of the variant in `session`, and all of its draws; or None if it needs draws of its own."""
    study, data, model = session.loaded.study, session.data, session.loaded.model
    if _settings(study) != _settings(main.study) or model.populations != main.problem.model.populations:
        return None
    if data.expected_fit is not None or data.catalogue.columns != main.data.catalogue.columns:
        return None
    if not _covers(shared, Problem.of(model, data.catalogue, shared.problem.seen)):
        return None
    if (drawn := _at_thresholds(shared.integral.sample, main, session)) is None:
        return None
    shared = replace(shared, integral=replace(shared.integral, sample=drawn))
    problem, sample, notes = shared.for_catalogue(model, data.catalogue)
    if not solvable(problem, sample):
        return None
    # The fit with systematics needs a likelihood that holds all the draws.
    held, solution = (
        solve_shared(problem, sample, same_data=True)[:2]
        if data.systematics is None
        else (sample, solve(problem, sample, start=sample.centre))
    )
    if not _good_enough(solution, problem.model, main):
        return None
    outcome = Outcome.of(replace(shared.integral, sample=held, at_fiducial=held), solution)
    notes += about_dropped_rows(problem.model, data.kept, held)
    return Analysis(study, data, problem, outcome, (), tuple(notes)), sample


def _settings(study: Study) -> tuple[Any, ...]:
    """All that decides how draws are made and answered, apart from the model's density and the thresholds."""
    samples = [[getattr(one, key) for key in _ROLES_OF_SAMPLE] for one in getattr(study.model, "samples", ())]
    stages = [one.model_copy(update={"threshold": 0.0}) for one in study.classifiers]
    own = study.seed, study.integration, study.lightcurves, study.simulations is None
    return type(study.model), samples, stages, own


def _covers(shared: SharedDraws, problem: Problem) -> bool:
    """Whether the draws reach wherever the variant expects objects, which they do not after a cut is loosened."""
    source, target = shared.problem.model, problem.model
    if not protocols.covers(source, problem.catalogue.objects).all():
        return False
    drawn_at = shared.integral.sample.centre
    values = dict(zip(source.names, drawn_at, strict=True))
    centre = np.array([values.get(one.name, one.value) for one in target.parameters])
    wanted = detected(target, centre, power=13)
    wanted = wanted.take(wanted.weight > 0)
    log_ratio = MixtureDensity.typed(target, wanted.objects).log(centre)
    log_ratio = log_ratio - MixtureDensity.typed(source, wanted.objects).log(drawn_at)
    reached = source.detects(wanted.objects) & (log_ratio < np.median(log_ratio) + np.log(_LARGEST_RATIO))
    return bool(np.average(~reached, weights=wanted.weight) < _LEAST_MISSED)


def _at_thresholds(sample: Sample, main: Analysis, session: Session) -> Sample | None:
    """The sample as the variant's thresholds select it, or None if that needs answers which it lacks."""
    thresholds = session.selector.thresholds
    if np.array_equal(thresholds, main.thresholds):
        return sample
    # A stage was not asked about the draws that an earlier one rejected.
    scores = sample.scores[sample.queried.weight > 0]
    unknown = any(
        np.isnan(scores[passing(scores[:, :k], thresholds[:k]), k]).any() for k in range(len(thresholds))
    )
    if unknown or sample.reduced or sample.unlisted:
        return None
    return replace(sample, passed=passing(sample.scores, thresholds))


def _good_enough(solution: Solution, model: Model, main: Analysis) -> bool:
    def noise(one: Solution, of: Model) -> float:
        primary = [parameter.primary for parameter in of.parameters]
        return float(np.max((one.mc_error.of_value / one.fit.sigma)[primary]))

    allowed = np.fmax(_NOISE, _NOISIER * noise(main.outcome, main.problem.model))
    reached = solution.fit.converged and not solution.fit.at_range_edge.any()
    return bool(reached and noise(solution, model) <= allowed)
