from dataclasses import replace

import numpy as np
import pytest

from support import surveys
from support.toys import candles
from tauprobe.config.loading import load
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.planning.influence import influence_for_sampling
from tauprobe.inference.problem import Problem
from tauprobe.sampling.inclusion import priorities
from tauprobe.sampling.points import detected, draw_population
from tauprobe.sampling.sample import Draws

FAINT = {"offset": 3.5, "sigma": 1.5, "x1": {"mean": -0.4, "sd": 1.3}, "c": {"mean": 0.2, "sd": 0.2}}


@pytest.fixture(scope="module")
def problem():
    """Its catalogue scatters more than the fiducial Ia do, and its classifier knows the type."""
    contaminants = [{"name": "cc", "fraction": 0.02, "components": [FAINT]}]
    model = load(surveys.study(surveys.catalogue(), contaminants=contaminants, sigma_int=0.1)).model
    truth = np.where(np.array(model.names) == "sigma_int", 0.125, model.fiducial)
    objects = draw_population(
        model, 0, np.random.default_rng(0).random((1500, model.dimensions)), truth
    ).objects
    return Problem.of(model, Catalogue.of({name: objects[name] for name in model.required}), ("true_type",))


def test_a_contaminant_that_is_never_accepted_does_not_take_the_queries(problem):
    model = problem.model
    prior = detected(model, model.fiducial, 14)
    accepted = draw_population(
        model, 0, np.random.default_rng(1).random((2**15, model.dimensions)), model.fiducial
    )
    selected = Draws.join([accepted, replace(prior, weight=prior.weight / 1024)])
    influence = influence_for_sampling(problem, None, model.fiducial, selected, 2**-15, fit=True)
    ia = prior.objects["true_type"] == 0
    priority = priorities(prior.weight, influence(prior.objects), np.where(ia, 0.1, 0.01))
    assert priority[ia].sum() > 0.5
    assert priority.max() < 0.01


def test_the_influence_of_a_candle_is_its_pull_times_the_root_of_the_catalogues_size():
    """An object moves μ̂ by (m − μ) / N, and the error of μ̂ is σ / √N. A unit weight stands for N / S̄ objects."""
    model, m = candles(m_lim=np.inf), np.array([-0.2, 0.05, 0.3])
    problem = Problem.of(model, Catalogue.of({"m": np.zeros(400)}), ("m",))
    influence = influence_for_sampling(
        problem, None, model.fiducial, detected(model, model.fiducial, 14), 1, False
    )
    # S̄ is the population's fraction, which is one half.
    objects = {"m": m, "true_type": np.zeros(3, int)}
    for found in influence(objects), influence.by_parameter(objects)[0], influence.both(objects)[1][0]:
        assert found == pytest.approx(20 * m / 0.1 / 0.5, rel=1e-3)
