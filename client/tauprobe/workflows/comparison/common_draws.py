"""The detected objects that every candidate of a comparison is asked about."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tauprobe.arrays import Columns, Floats, length
from tauprobe.config.limits import require_memory
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import Study
from tauprobe.errors import StudyError
from tauprobe.inference.comparison.biases import Biases
from tauprobe.inference.comparison.survey import Elsewhere, ExpectedSurvey
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.executor import Executor, LocalExecutor
from tauprobe.sampling.points import Stream, draw_population, sobol_points, spawn
from tauprobe.sampling.sample import Draws
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.sobol import SCRAMBLINGS, Sobol
from tauprobe.workflows.data import NOTHING_DETECTED, observed_columns, true_parameters

_USUAL_POWERS = 16, 18
_FOR_EACH_OBJECT = 10
_FEWEST_DRAWS = 1000
_PILOT = 8192
_SPARE_SHARE = 0.25


def prepare_survey(loaded: LoadedStudy, detected: int) -> Callable[[Executor], ExpectedSurvey]:
    """Do what needs no cluster, so that a mistake is found first, and return the rest of the work."""
    model, study = loaded.model, loaded.study
    truth, observed = true_parameters(study.data, model), observed_columns(study.data, model)
    count, seed = draw_count(study), np.random.SeedSequence(study.seed)
    require_memory("compare.draws", count, model)

    def of_size(count: int, executor: Executor) -> ExpectedSurvey:
        draws, draw_at = (
            scaled(_sobol(model, seed, count, truth, executor), detected),
            partial(_sobol, model, seed, count),
        )
        given = conditioned(model, draws.objects, draws.weight, count)
        return ExpectedSurvey(given, truth, observed, draws, count, draw_at)

    def with_spare_draws(executor: Executor) -> ExpectedSurvey:
        """A pilot, which costs no query, shows whether a fit that assumes purity will need some."""
        pilot = of_size(min(count, _PILOT), executor)
        if (centre := Biases(pilot, pilot.unselected, {}).needs_spare_draws()) is None:
            return of_size(count, executor)
        # Rounded, so that other machines draw the same objects, and can share a cache.
        step = model.scales / 64
        centre = np.clip(truth + np.round((centre - truth) / step) * step, *model.bounds)
        each = int(_SPARE_SHARE * count) // SCRAMBLINGS
        spare = Elsewhere(_first_population(model, spawn(seed, Stream.REDRAW), each, centre), centre)
        return replace(of_size(count - each * SCRAMBLINGS, executor), spare=spare)

    return partial(of_size, count) if len(model.populations) == 1 else with_spare_draws


def draw_count(study: Study) -> int:
    """Never a matter of the candidates. In units of σ, a bias has an error of at most about √(detected / draws)."""
    section, integration = study.compare, study.integration
    assert section is not None
    usual = 1 << int(np.clip(np.ceil(np.log2(_FOR_EACH_OBJECT * section.detected)), *_USUAL_POWERS))
    count = section.draws or integration.queries or min(integration.max_queries or usual, usual)
    if count < _FEWEST_DRAWS:
        raise StudyError(
            f"a comparison needs at least {_FEWEST_DRAWS:,} draws; found {count}. Set compare.draws"
        )
    return count


def conditioned(model: Model, objects: Columns, weight: Floats, draws: int) -> Model:
    """On the expected catalogue, or where draws are few on a smaller one, so that each group has some."""
    return protocols.given(model, objects, weight * min(draws / weight.sum() / 2, 1))


def _sobol(
    model: Model, seed: np.random.SeedSequence, count: int, theta: Floats, executor: Executor | None = None
) -> Draws:
    """The contaminants get half of the draws however rare they are, since few of them will pass."""
    others = len(model.populations) - 1
    shares = np.array([0.5, *[0.5 / others] * others] if others else [1.0])
    no_stages = Selector((), np.empty(0), _no_scores, executor or LocalExecutor())
    return Sobol(model, theta, no_stages, seed, shares=shares).extend(count).queried


def _no_scores(objects: Columns) -> Floats:
    return np.empty((length(objects), 0))


def _first_population(model: Model, seed: np.random.SeedSequence, each: int, theta: Floats) -> Draws:
    points = (sobol_points(model.dimensions, spawn(seed, block), 0, each) for block in range(SCRAMBLINGS))
    return Draws.join([draw_population(model, 0, some, theta, block) for block, some in enumerate(points)])


def scaled(draws: Draws, size: int) -> Draws:
    # A population that a sample is free of may have draws there, whose weight is all but zero.
    draws = draws.take(draws.weight > 1e-30 * draws.weight.max())
    if not len(draws):
        raise StudyError(NOTHING_DETECTED)
    return replace(draws, weight=draws.weight * (size / draws.weight.sum()))
