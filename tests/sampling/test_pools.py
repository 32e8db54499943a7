from dataclasses import replace

import numpy as np
import pytest

from support.toys import candles, deciding
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import solve
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SurveySection
from tauprobe.sampling.adaptive import planning
from tauprobe.sampling.adaptive.calibration import calibrate, totals
from tauprobe.sampling.adaptive.pools import Pool
from tauprobe.sampling.plain import DrawStream
from tauprobe.sampling.sample import Draws
from tauprobe.workflows.samplers import make_sampler

MODEL = candles(m_lim=1.0, features=True)
"""Half of all objects, with independent normal m and c of width 0.1."""


def pool_of(densities=None):
    return Pool(MODEL, MODEL.fiducial, np.ones(1), densities)


def test_a_pool_that_favours_some_bins_is_unbiased():
    draws = pool_of(np.array([[0.2, 2.6, 0.4, 0.8]])).draw(2**14, np.random.SeedSequence(0), 0)
    m = draws.objects["m"]
    assert np.mean((m > -0.06745) & (m < 0)) == pytest.approx(2.6 / 4, abs=1e-3)
    assert draws.weight @ m**2 == pytest.approx(0.5 * 0.1**2, rel=3e-3)


def influences(objects):
    return np.array([objects["m"], 10 * objects["m"] * objects["c"], 1e-6 * objects["x1"]])


def pools(seed):
    """Two small pools joined, the same calibrated, and the large one."""
    seeds = np.random.SeedSequence(seed).spawn(3)
    one, other, large = (
        pool_of().draw(size, own, 0) for size, own in zip((64, 64, 4096), seeds, strict=True)
    )
    halves = [replace(half, weight=half.weight / 2) for half in (one, other)]
    wanted = totals(influences(large.objects), large.weight)
    return Draws.join(halves), calibrate(*halves, wanted, influences), large


def test_a_calibrated_pool_has_the_influences_of_the_large_one_and_positive_weights():
    sums = np.array([[influences(pool.objects) @ pool.weight for pool in pools(seed)] for seed in range(20)])
    before, after = np.std(sums[:, :2] - sums[:, 2:], axis=0)
    assert np.all(after[:2] < 0.03 * before[:2])
    # The last influence is too slight to be worth any change of weights.
    assert after[2] > 0.5 * before[2]
    assert pools(0)[1].weight.min() > 0


def test_calibration_biases_no_other_sum():
    calibrated = (pools(seed)[1] for seed in range(300))
    sums = np.array(
        [pool.weight @ np.exp(5 * (pool.objects["m"] + pool.objects["c"])) for pool in calibrated]
    )
    assert abs(sums.mean() - 0.5 * np.exp(0.25)) < 3.5 * sums.std() / np.sqrt(len(sums))


@pytest.mark.slow
def test_a_survey_is_calibrated_where_its_pool_would_limit_it(monkeypatch):
    sample = {"redshifts": [0.2, 0.6], "detection": {"limit": 23.0, "width": 0.2}}
    model = Survey(SurveySection(kind="survey", samples=[sample], group_width=0.5))
    objects = DrawStream(model, model.fiducial, np.random.SeedSequence(0)).unweighted(0, 2000)
    catalogue = Catalogue.of({name: objects[name] for name in model.required})
    selector = deciding(lambda objects: objects["c"] < 0.15, ("c",))
    problem = Problem(model.given(catalogue.objects, catalogue.weight), catalogue, selector.inputs)

    def fitted():
        seed = np.random.SeedSequence(0)
        drawn = make_sampler("adaptive", problem, None, model.fiducial, selector, seed).extend(16_384)
        solution = solve(problem, drawn, final=False)
        return solution.fit.theta[0], solution.mc_error.of_value[0]

    fine, fine_error = fitted()
    monkeypatch.setattr(planning, "_LARGEST_CALIBRATION", 0)
    coarse, coarse_error = fitted()
    assert abs(fine - coarse) < 3.5 * coarse_error
    assert fine_error < 0.8 * coarse_error
