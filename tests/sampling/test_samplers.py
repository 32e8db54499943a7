from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from support.toys import METHODS, candles, coin, deciding, expected_problem, mock_rates, sample_of
from tauprobe.inference.errors.selection_fraction import selection_fraction
from tauprobe.inference.fitting.fit import fit
from tauprobe.sampling import accumulator, plain, sobol
from tauprobe.sampling.adaptive.surrogate import Learner, Surrogate
from tauprobe.workflows.samplers import make_sampler


def oblique(objects):
    return objects["c"] + objects["m"] < 0.02


def oblique_sbar():
    """Half of all objects are Ia, and (m, m + c) is a correlated pair of normals."""
    return 0.5 * stats.multivariate_normal([0, 0], [[0.01, 0.01], [0.01, 0.02]], seed=0).cdf([0, 0.02])


def problem_for(selector, populations=1, **model):
    return expected_problem(candles(populations, **model), selector, 0.0, mock_rates)


def z_scores_of_sbar(method, selector, draws, repeats):
    problem = problem_for(selector, features=True)
    samples = [sample_of(method, problem, selector, draws, seed) for seed in range(repeats)]
    weights = [(sample, sample.selected.weight) for sample in samples]
    return np.array([(weight.sum() - oblique_sbar()) / sample.error(weight)[0] for sample, weight in weights])


def assert_standard_normal(z_scores):
    assert abs(z_scores.mean()) < 3.5 / np.sqrt(len(z_scores))
    assert abs(z_scores.std(ddof=1) - 1) < 3.5 / np.sqrt(2 * len(z_scores))


@pytest.mark.parametrize(
    ("method", "draws", "repeats"),
    [("plain", 2300, 200), ("sobol", 2300, 60), ("adaptive", 2300, 20), ("adaptive", 512, 40)],
)
@pytest.mark.slow
def test_sbar_is_unbiased_with_an_honest_error(method, draws, repeats):
    assert_standard_normal(z_scores_of_sbar(method, deciding(oblique, ("m", "c")), draws, repeats))


@pytest.mark.parametrize("cut", [0.0, -0.1])
def test_a_first_round_beats_plain_draws_on_a_hard_cut_in_brightness(cut):
    selector = deciding(lambda objects: objects["m"] < cut)
    problem = expected_problem(candles(1, 1.0), selector, 1.0, lambda m: 1.0 * (m < cut)[None], 1000)
    fitted = [fit(problem, sample_of("adaptive", problem, selector, 1024, k)).theta[0] for k in range(12)]
    by_plain = 0.1 / np.sqrt(1024 * stats.norm.cdf(cut / 0.1) * stats.truncnorm.var(-np.inf, cut / 0.1))
    assert np.sqrt(np.mean(np.square(fitted))) < by_plain / 3


def test_no_block_of_the_first_round_is_predicted_from_its_own_answers():
    def with_first_answers(lie):
        asked = []

        def decide(objects):
            rows = len(asked) + np.arange(len(objects["m"]))
            asked.extend(rows)
            return oblique(objects) ^ (lie & (rows < 32))

        selector = deciding(decide, ("m", "c"))
        return sample_of("adaptive", problem_for(selector, features=True), selector, 1024).prediction

    changed = (with_first_answers(False) != with_first_answers(True)).reshape(32, 32).any(axis=1)
    assert not changed[0]
    assert changed.any()


def test_a_surrogate_that_is_sure_and_wrong_adds_no_bias(monkeypatch):
    def perverse(objects):
        return 1.0 - oblique(objects), np.where(objects["c"] < 0, 1.0, 1e-9)

    monkeypatch.setattr(Learner, "learn", lambda *_: Surrogate(perverse, skill=0.9))
    assert_standard_normal(z_scores_of_sbar("adaptive", deciding(oblique, ("m", "c")), 2048, 25))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("draws", [130, 1025, 3001])
def test_exactly_the_budget_is_asked(method, draws):
    asked = []
    selector = deciding(lambda objects: asked.extend(objects["m"]) or objects["m"] < -0.05)
    sample = sample_of(method, problem_for(selector, 2), selector, draws)
    assert len(asked) == len(set(asked)) == len(sample) == draws


@pytest.mark.parametrize(("method", "lost"), [("plain", 0), ("sobol", 0), ("adaptive", 64)])
def test_a_longer_run_asks_again_what_a_shorter_one_did(method, lost):
    selector = deciding(lambda objects: objects["m"] < -0.05)
    problem = problem_for(selector, 2)
    short, long = (set(sample_of(method, problem, selector, n).queried.objects["m"]) for n in (2500, 5000))
    assert len(short - long) <= lost


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_growing_in_steps_gives_the_same_sum(method):
    selector = deciding(lambda objects: objects["m"] < -0.05)
    problem = problem_for(selector, 2)
    sampler = make_sampler(method, problem, None, problem.model.fiducial, selector, np.random.SeedSequence(0))
    stepped = [sampler.extend(n) for n in (200, 777, 2000)][-1].selected
    direct = sample_of(method, problem, selector, 2000).selected
    assert stepped.weight @ stepped.objects["m"] == pytest.approx(
        direct.weight @ direct.objects["m"], rel=1e-12
    )


def test_the_surrogate_learns_a_boundary_and_is_not_fooled_by_noise():
    seed = np.random.SeedSequence(0)
    for selector, skilled in (deciding(oblique, ("m", "c")), True), (coin(0.5), False):
        sample = sample_of("plain", problem_for(selector, features=True), selector, 4000)
        skill = Learner(selector.inputs, selector.thresholds, 1).learn(sample, seed).skill
        assert skill > 0.8 if skilled else skill == 0


def test_queries_go_to_the_influential_population():
    selector = coin()
    sample = sample_of("adaptive", problem_for(selector, 2, declared=True), selector, 4096)
    # Contaminants are 4% of the detected objects.
    assert sample.queried.objects["true_type"].mean() > 0.25


def test_thinning_keeps_a_signed_sum():
    selector = deciding(oblique, ("m", "c"))
    draws = sample_of("adaptive", problem_for(selector, features=True), selector, 2048).selected
    few = draws.thinned(2000)
    assert len(few) <= 2000 < len(draws)
    assert few.weight @ few.objects["m"] == pytest.approx(draws.weight @ draws.objects["m"], rel=0.03)


@pytest.mark.parametrize("method", ["plain", "sobol"])
def test_draws_reduced_to_sums_give_the_fit_of_listed_ones(method, monkeypatch):
    selector = deciding(lambda objects: (objects["m"] * 1e9 % 1) < 0.8)
    problem = problem_for(selector, 2, declared=True)
    listed = sample_of(method, problem, selector, 200_000)
    for module in accumulator, plain, sobol:
        monkeypatch.setattr(module, "LISTED", 20_000)
    monkeypatch.setattr(plain, "_BLOCK_RUN", 1000)
    reduced = sample_of(method, problem, selector, 200_000)
    assert (len(reduced), len(reduced.queried)) == (200_000, 20_000)
    assert reduced.queried.weight.sum() == pytest.approx(listed.queried.weight.sum())
    one, other = (selection_fraction(problem.model, sample).gradient["mu"] for sample in (listed, reduced))
    assert other.value == pytest.approx(one.value, rel=1e-9)
    assert other.mc_error == pytest.approx(one.mc_error, rel=3.5 / np.sqrt(2 * 128))


@pytest.mark.parametrize("method", METHODS)
def test_the_sample_is_the_same_however_the_tasks_are_shared_out(method):
    alone = deciding(oblique, ("m", "c"))
    backwards = SimpleNamespace(
        slots=3,
        map=lambda function, items: iter([function(item) for item in list(items)[::-1]][::-1]),
        call=lambda function: function(),
    )
    problem = problem_for(alone, 2, features=True)
    one, other = (
        sample_of(method, problem, selector, 3000).selected
        for selector in (alone, replace(alone, executor=backwards))
    )
    assert np.array_equal(one.weight, other.weight)
    assert np.array_equal(one.objects["m"], other.objects["m"])
