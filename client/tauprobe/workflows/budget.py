"""How a study's [integration] table turns into a method and the sizes of the rounds."""

import math

from tauprobe.config.schema import IntegrationSection, Method, Study
from tauprobe.errors import StudyError
from tauprobe.inference.planning.targets import FEWEST_TO_STOP
from tauprobe.inference.problem import Problem
from tauprobe.models.model import Model
from tauprobe.sampling.adaptive.sampler import FIRST_ROUND
from tauprobe.sampling.sobol import SCRAMBLINGS

DEFAULT_MAX_QUERIES = 10_000_000
_LAST_CHECKPOINT = 2**18


def budget(section: IntegrationSection) -> int:
    return section.queries or section.max_queries or DEFAULT_MAX_QUERIES


def choose_method(section: IntegrationSection, model: Model) -> Method:
    most, fewest = budget(section), fewest_draws(model)
    if section.method == "auto":
        return "adaptive" if most >= fewest else "plain"
    if section.method != "plain" and most < fewest:
        raise StudyError(f'method = "{section.method}" needs at least {fewest} queries; found {most}')
    return section.method


def section_for_run(study: Study, model: Model) -> IntegrationSection:
    """[integration], with `auto` replaced by `sobol` for a model with outliers and no classifier.

    `adaptive` saves queries with weights of either sign. Outliers reach far into the tails, where a few such weights
    can cancel the selected fraction of a small sample. Sobol's are positive, and here there are no queries to save.
    """
    section, has_outliers = study.integration, getattr(study.model, "outliers", None) is not None
    if has_outliers and not study.classifiers and section.method == "auto":
        method = choose_method(section, model)
        return section.model_copy(update={"method": "sobol" if method == "adaptive" else method})
    return section


def fewest_draws(model: Model) -> int:
    return 2 * SCRAMBLINGS * len(model.populations)


def first_size(most: int, problem: Problem, method: Method) -> int:
    """Enough for a first fit, which needs some draws for each normaliser. Unqueried draws count too."""
    each = 25 if method == "adaptive" else 100
    first = max(FIRST_ROUND, 1 << math.ceil(math.log2(each * len(problem.counts))))
    if most >= 2 * first:
        return first
    return most // 4 if most >= 4 * fewest_draws(problem.model) else most


def next_checkpoint(size: int, most: int) -> int:
    """With a fixed budget, early fits show whether the draws are in the right place, and how the error falls."""
    return 4 * size if 8 * size <= most and size < _LAST_CHECKPOINT else most


def next_size(size: int, shortfall: float, method: Method) -> int:
    """Errors can fall faster than 1/√n, so a target is neared from below, in ever smaller steps."""
    factor = shortfall ** (1.8 if method == "plain" else 1.2) if shortfall > 1 else 2.0
    wanted = max(size * min(max(factor, 1.1), 4.0), FEWEST_TO_STOP)
    # Whole blocks of the adaptive sampler, and equal numbers for Sobol's scramblings.
    block = (1 << math.floor(math.log2(wanted))) // SCRAMBLINGS
    return math.ceil(wanted / block) * block
