"""A comparison's numerics, with classifiers that are plain functions."""

from tauprobe.config.by_parameter import error_target
from tauprobe.config.loading import load
from tauprobe.config.schema import ComparisonStudy, IntegrationSection
from tauprobe.inference.comparison.appraisal import appraise
from tauprobe.inference.comparison.biases import Biases
from tauprobe.inference.comparison.survey import Selection
from tauprobe.models import protocols
from tauprobe.sampling.executor import LocalExecutor
from tauprobe.workflows.comparison.common_draws import prepare_survey

UNUSED = [{"name": "unused", "classifiers": [{"plugin": "unused"}]}]


def expected_survey(model, detected=20_000, draws=2**16, seed=0, **tables):
    compare = {"detected": detected, "draws": draws, "candidates": UNUSED}
    loaded = load({"model": model, "compare": compare, **tables}, seed, schema=ComparisonStudy)
    return prepare_survey(loaded, detected)(LocalExecutor())


def selection(survey, selector):
    if selector is None:
        return survey.unselected
    objects = survey.queried.objects
    asked = ~protocols.exempt(survey.model, objects)
    return Selection(selector.passes(objects) | ~asked, (*survey.seen, *selector.inputs), asked[:, None])


def appraised(survey, selector=None, common=None, shift=-0.2, target=None):
    """`selector` decides the whole selection, of which `common` is the part that all candidates share."""
    biases = Biases(survey, selection(survey, common), {"m": shift})
    wanted = error_target(IntegrationSection(target=target), survey.model)
    return appraise(biases, wanted, selection(survey, selector))
