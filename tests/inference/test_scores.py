"""A classifier's score as evidence, on catalogues from numpy alone and against the exact posterior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm

import weak_classifier as weak
from tauprobe.inference.catalogue import KNOWN_TYPE, Catalogue
from tauprobe.inference.checks.scores import ScoreCheck, about_known_types
from tauprobe.inference.errors.model_error import from_own_calibration
from tauprobe.inference.errors.monte_carlo import _Perturbation
from tauprobe.inference.fitting.fit import fit
from tauprobe.inference.solution import solve
from tauprobe.messages import Note, Reason
from tauprobe.models.model import SCORE
from tauprobe.sampling.sample import NOT_ASKED, Draws, Sample, Subsample

OBJECTS = weak.survey(np.random.default_rng(0), 2000, mu=0.02)


def exact_terms(objects, mu, p0):
    """p(T, m, x), where the score and m give x."""
    m, x = objects["m"], logit(objects["score"]) - 1.5 + 3 * objects["m"]
    offsets, widths, features = (one[:, None] for one in (weak.OFFSETS, weak.WIDTHS, weak.FEATURES))
    return np.array([[p0], [1 - p0]]) * norm.pdf(m, mu + offsets, widths) * norm.pdf(x, features)


def exact_cost(theta):
    detected = [theta[1], 1 - theta[1]] @ norm.cdf(weak.LIMIT, theta[0] + weak.OFFSETS, weak.WIDTHS)
    return -np.log(exact_terms(OBJECTS, *theta).sum(axis=0) / detected).sum()


def posterior(best):
    return best.likelihood.density.log_and_posterior(best.theta)[1][0]


def by_magnitude(best):
    mu, p0 = best.theta
    terms = np.array([[p0], [1 - p0]]) * norm.pdf(
        OBJECTS["m"], mu + weak.OFFSETS[:, None], weak.WIDTHS[:, None]
    )
    return terms[0] / terms.sum(axis=0)


def with_columns(problem, **columns):
    return replace(problem, catalogue=Catalogue.of({**problem.catalogue.objects, **columns}))


@pytest.fixture(scope="module")
def scored():
    return weak.fitted(OBJECTS, queries=2**14)


@pytest.fixture(scope="module")
def unscored():
    return weak.fitted(OBJECTS, use_score=False, queries=2**14)


@pytest.mark.parametrize("method", ["sobol", "adaptive"])
def test_the_fit_is_that_of_the_exact_likelihood_of_magnitude_and_score(method, unscored):
    best = weak.fitted(OBJECTS, method=method, queries=8192)[2].fit
    exact = minimize(exact_cost, [0, 0.8], method="Nelder-Mead", options={"xatol": 1e-6}).x
    assert np.all(np.abs(best.theta - exact) < 0.25 * best.sigma)
    terms = exact_terms(OBJECTS, *exact)
    assert np.abs(posterior(best) - terms[0] / terms.sum(axis=0)).mean() < 0.02
    assert np.abs(by_magnitude(unscored[2].fit) - terms[0] / terms.sum(axis=0)).mean() > 0.06
    assert best.sigma[0] < 0.9 * unscored[2].fit.sigma[0]


def test_only_the_order_of_the_scores_matters_and_they_may_pile_up(monkeypatch, scored):
    def result(change):
        monkeypatch.setattr(weak, "score", lambda objects, usual=usual: change(usual(objects)))
        return weak.fitted(OBJECTS | {"score": weak.score(OBJECTS)}, queries=2**14)[2].fit

    usual = weak.score
    assert result(lambda score: score**4).theta == pytest.approx(scored[2].fit.theta, abs=1e-9)
    piled = result(lambda score: np.clip(2.5 * score - 1.25, 0, 1))
    assert np.mean(weak.score(OBJECTS) == 0) > 0.1 < np.mean(weak.score(OBJECTS) == 1)
    assert np.all(np.abs(piled.theta - scored[2].fit.theta) < 0.5 * piled.sigma)


def test_the_sampler_asks_about_the_same_objects_with_and_without_the_score():
    with_score, without = (weak.fitted(OBJECTS, 0.5, used, "adaptive", 2048)[1] for used in (True, False))
    assert np.array_equal(with_score.queried.objects["m"], without.queried.objects["m"])
    assert with_score.selected.weight.sum() == pytest.approx(without.selected.weight.sum())


def test_a_draws_influence_includes_its_effect_on_the_calibration():
    """Against a refit in which some contaminants count a little more. The catalogue's scores are not the draws'."""
    other = OBJECTS | {"score": expit(2 * logit(OBJECTS["score"]) - 1)}
    problem, sample, solution = weak.fitted(other, method="plain", queries=2048)
    objects, best, step = sample.queried.objects, solution.fit, 0.01
    rows = (objects["true_type"] == 1) & (objects[SCORE] > 0.7)
    heavier = replace(
        sample, queried=replace(sample.queried, weight=sample.queried.weight * (1 + step * rows))
    )
    refitted = (fit(problem, heavier).theta - best.theta) / step

    change, moves = _Perturbation(problem, sample, best, through_efficiency=True), []
    for direction in best.covariance:
        above, below = change(best.theta + 1e-2 * direction), change(best.theta - 1e-2 * direction)
        direct, slope = ((one - other) / 2e-2 for one, other in zip(above, below, strict=True))
        moves.append([direct[rows].sum(), change.through_efficiency(slope)[rows].sum()])
    direct, indirect = np.array(moves).T
    assert np.all(np.abs(direct + indirect - refitted) < 0.25 * np.abs(direct - refitted))


def test_a_tables_row_is_one_independent_term_though_it_has_an_answer_and_a_guess():
    rng, size = np.random.default_rng(0), 400
    score, guess, chance = rng.random(size), np.full(size, 0.6), np.full(size, 0.25)
    totals, stated = [], []
    for _ in range(400):
        asked = rng.random(size) < chance
        rows = Draws({"true_type": np.zeros(size, np.int8)}, np.ones(size), np.zeros(size, np.int32))
        sample = Sample(
            np.zeros(1),
            rows.weighted(1 / chance).take(asked),
            score[asked, None],
            score[asked] > 0.3,
            ((1 - chance) * guess)[asked],
            rows.weighted(guess).take(~asked),
            unlisted=int(np.sum(~asked)),
            subsample=Subsample(chance[asked], guess[~asked]),
        ).with_score(-1)
        values = sample.selected.objects[SCORE]
        terms = sample.selected.weight * np.where(values == NOT_ASKED, 0.7, values)
        totals.append(terms.sum())
        stated.append([sample.query_error(terms[None])[0], sample.error(terms)[0]])
    whole = score * (score > 0.3)
    assert np.mean(totals) == pytest.approx(whole.sum(), abs=4 * np.std(totals) / 20)
    assert np.mean(stated, axis=0) == pytest.approx(
        [np.std(totals), np.hypot(np.std(totals), np.std(whole) * size**0.5)], rel=0.1
    )


def reasons(problem, sample):
    found = ScoreCheck.of(problem, sample, fit(problem, sample))
    return [one for one in found.warnings if isinstance(one, Reason)]


def test_scores_that_differ_from_the_draws_are_a_reason_but_other_contamination_is_not(scored):
    problem, sample, _ = scored
    scores = OBJECTS["score"]
    assert not reasons(problem, sample)
    dirtier = weak.survey(np.random.default_rng(1), 2000, fractions=[0.6])
    assert not reasons(with_columns(problem, m=dirtier["m"], **{SCORE: dirtier["score"]}), sample)
    (found,) = reasons(with_columns(problem, **{SCORE: expit(1.5 * logit(scores))}), sample)
    assert "not distributed as the fit expects" in found
    shuffled = with_columns(problem, **{SCORE: np.random.default_rng(2).permutation(scores)})
    assert ScoreCheck.of(shuffled, sample, fit(shuffled, sample)).tests["types"].p < 1e-3


def test_an_object_with_no_score_is_judged_by_its_other_data(scored, unscored):
    problem, sample, _ = scored
    lacking = np.arange(2000) % 3 == 0
    problem = with_columns(problem, **{SCORE: np.where(lacking, np.nan, OBJECTS["score"])})
    best = fit(problem, sample)
    assert np.abs(posterior(best) - by_magnitude(unscored[2].fit))[lacking].mean() < 0.01
    assert not reasons(problem, sample)
    assert ScoreCheck.of(problem, sample, best).scored == np.sum(~lacking)


def test_too_few_accepted_contaminants_leave_the_score_unused_with_a_warning():
    problem, sample, solution = weak.fitted(OBJECTS, threshold=0.9, queries=1024)
    found = ScoreCheck.of(problem, sample, solution.fit)
    assert found.source is None
    assert "The score was not used, since it takes 10 accepted draws" in found.warnings[0]


def test_a_calibration_from_the_catalogue_finds_the_types_and_claims_no_precision(unscored):
    problem, sample, without = unscored
    kind = OBJECTS["kind"]
    evidence = 3 * (0.5 - kind) + np.random.default_rng(3).normal(size=2000)
    problem = with_columns(problem, **{SCORE: expit(evidence / 10)})
    best = solve(problem, sample).fit
    exact = expit(logit(by_magnitude(without.fit)) + 3 * evidence)
    assert (
        np.abs(posterior(best) - exact).mean() < 0.02 < np.abs(by_magnitude(without.fit) - exact).mean() / 5
    )
    assert np.all(best.efficiency.score.coefficients[1:] >= 0)
    assert best.sigma[0] < 0.9 * without.fit.sigma[0]
    total = np.hypot(best.sigma, from_own_calibration(problem, best))
    assert total[0] == pytest.approx(without.fit.sigma[0], rel=0.05)
    (note,) = ScoreCheck.of(problem, sample, best).warnings
    assert isinstance(note, Note)
    assert "calibrated from the catalogue itself" in note
    astray = replace(best.efficiency.score, others_without_scores=np.sum(kind) * 3)
    assert best.efficiency.score.others_without_scores == pytest.approx(
        np.sum(1 - by_magnitude(without.fit)), rel=0.1
    )
    _, reason = ScoreCheck.of(
        problem, sample, replace(best, efficiency=replace(best.efficiency, score=astray))
    ).warnings
    assert isinstance(reason, Reason)
    assert "has failed to calibrate this score" in reason
    again = solve(with_columns(problem, **{SCORE: expit(evidence / 10) ** 4}), sample).fit
    assert again.theta == pytest.approx(best.theta, abs=1e-9)


def test_known_types_give_the_fit_of_labelled_objects_and_a_one_sided_record_is_a_reason(unscored):
    problem, sample, without = unscored
    m, kind = OBJECTS["m"], OBJECTS["kind"]

    def cost(theta):
        shares, means = np.array([theta[1], 1 - theta[1]]), theta[0] + weak.OFFSETS
        own = shares[kind] * norm.pdf(m, means[kind], weak.WIDTHS[kind])
        return -np.log(own / (shares @ norm.cdf(weak.LIMIT, means, weak.WIDTHS))).sum()

    best = fit(with_columns(problem, **{KNOWN_TYPE: kind}), sample)
    assert np.all(np.abs(best.theta - minimize(cost, [0, 0.8], method="Nelder-Mead").x) < 0.15 * best.sigma)
    assert np.array_equal(posterior(best), 1 - kind)
    assert best.sigma[0] < 0.85 * without.fit.sigma[0]

    followed = np.random.default_rng(4).random(2000) < expit(-5 * m)
    for recorded, expected in (followed, 0), (followed & (kind == 0), 1):
        some = with_columns(problem, **{KNOWN_TYPE: np.where(recorded, kind, -1)})
        assert len(list(about_known_types(some, fit(some, sample)))) == expected
