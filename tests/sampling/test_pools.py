import numpy as np
import pytest

from support.toys import candles, deciding
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.likelihood import Problem
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SurveySection
from tauprobe.sampling import adaptive
from tauprobe.sampling.plain import DrawStream
from tauprobe.sampling.points import detected
from tauprobe.sampling.pools import Pool, Refinement
from tauprobe.sampling.sample import Draws
from tauprobe.study.integrate import analyse, make_sampler

MODEL = candles(m_lim=1.0, features=True)
"""Half of all objects, with independent normal m and c of width 0.1."""


def pool_of(densities=None):
    return Pool(MODEL, MODEL.fiducial, np.ones(1), densities)


def test_a_pool_that_favours_some_stretches_is_unbiased():
    draws = pool_of(np.array([[0.2, 2.6, 0.4, 0.8]])).draw(2**14, np.random.SeedSequence(0), 0)
    m = draws.objects["m"]
    assert np.mean((m > -0.06745) & (m < 0)) == pytest.approx(2.6 / 4, abs=1e-3)
    assert draws.weight @ m**2 == pytest.approx(0.5 * 0.1**2, rel=3e-3)


def refined(seed):
    """A small pool, its correction, and the large pool."""
    refinement = Refinement(
        pool_of(), 64, lambda o: np.array([o["m"], o["m"] * o["c"]]), detected(MODEL, MODEL.fiducial)
    )
    seeds = np.random.SeedSequence(seed).spawn(3)
    small, large = pool_of().draw(64, seeds[0], 0), pool_of().draw(1024, seeds[1], 0)
    return small, refinement.correction(small, large, seeds[2], 0), large


def test_a_refined_pool_has_the_pulls_of_the_large_one():
    small, correction, large = refined(0)
    both = Draws.join([small, correction])
    for pull in np.ones_like, lambda m: m:
        assert both.weight @ pull(both.objects["m"]) == pytest.approx(large.weight @ pull(large.objects["m"]))
    few, few_refined, many = (d.weight @ (d.objects["m"] * d.objects["c"]) for d in (small, both, large))
    assert few_refined == pytest.approx(many) != few


def test_refining_biases_no_other_sum():
    pools = (Draws.join(refined(seed)[:2]) for seed in range(300))
    sums = np.array([pool.weight @ np.exp(5 * (pool.objects["m"] + pool.objects["c"])) for pool in pools])
    assert abs(sums.mean() - 0.5 * np.exp(0.25)) < 3.5 * sums.std() / np.sqrt(len(sums))


@pytest.mark.slow
def test_a_survey_is_refined_where_its_pool_would_limit_it(monkeypatch):
    sample = {"redshifts": [0.2, 0.6], "detection": {"limit": 23.0, "width": 0.2}}
    model = Survey(SurveySection(kind="survey", samples=[sample], group_width=0.5))
    objects = DrawStream(model, model.fiducial, np.random.SeedSequence(0)).unweighted(0, 2000)
    catalogue = Catalogue.of({name: objects[name] for name in model.required})
    selector = deciding(lambda objects: objects["c"] < 0.15, ("c",))
    problem = Problem(model.given(catalogue.objects, catalogue.weight), catalogue, selector.inputs)

    def fitted():
        seed = np.random.SeedSequence(0)
        drawn = make_sampler("adaptive", problem, None, model.fiducial, selector, seed).extend(16_384)
        best, errors = analyse(problem, drawn, thorough=False)
        return best.theta[0], errors.error[0]

    fine, fine_error = fitted()
    monkeypatch.setattr(adaptive, "_REFINING_POOL", 0)
    coarse, coarse_error = fitted()
    assert abs(fine - coarse) < 3.5 * coarse_error
    assert fine_error < 0.8 * coarse_error
