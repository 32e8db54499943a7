import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, norm

from support.analyses import PURE, analysed, mixed, stage
from tauprobe.report.contents import column, grouped
from tauprobe.results.files.binned import binned_efficiency
from tauprobe.results.files.tabulate import tabulate

ONE_SIGMA = norm.cdf(1) - norm.cdf(-1)


def tables(*arguments):
    result, analysis = analysed(*arguments)
    return tabulate(analysis, result.to_dict(), result.objects).tables


@pytest.mark.parametrize("accepted", [0, 3, 20])
def test_equal_weights_give_wilsons_interval(accepted):
    found = binned_efficiency(
        np.linspace(0, 1, 20), np.full(20, 0.3), np.arange(20) < accepted, np.array([0, 1.0])
    )
    expected = binomtest(accepted, 20).proportion_ci(ONE_SIGMA, method="wilson")
    assert (found["lower"][0], found["upper"][0]) == pytest.approx(tuple(expected))


def test_intervals_cover_the_truth_when_the_heavy_draws_are_the_ones_that_fail():
    # A tenth of the objects pass half the time and the rest always; the first kind is drawn ten times too seldom.
    random, bins, each = np.random.default_rng(0), 1000, 2000
    rare = random.random(bins * each) < 0.01
    weight, passed = np.where(rare, 10, 0.9 / 0.99), ~rare | (random.random(bins * each) < 0.5)
    found = binned_efficiency(np.repeat(np.arange(bins), each) + 0.5, weight, passed, np.arange(bins + 1.0))
    covered = np.mean((found["lower"] <= 0.95) & (found["upper"] >= 0.95))
    assert covered == pytest.approx(ONE_SIGMA, abs=4 * np.sqrt(0.22 / bins))


def test_adaptive_draws_are_weighted_back_to_the_model():
    study = {
        "model": {**PURE, "populations": [{"M": 0, "sigma": 0.1, "features": {"c": {"mean": 0, "sd": 1}}}]},
        "classifiers": [stage("bright")],
        "data": {"simulate": 3000},
        "integration": {"method": "adaptive", "queries": 4096},
    }
    result, analysis = analysed(study, ("m",), lambda x: [x["m"] > -0.15])
    rows = grouped(tabulate(analysis, result.to_dict(), result.objects).tables["efficiency"], "column")
    mu = result.parameters["mu"].value
    truth = 1 - norm.cdf(-0.15, mu, 0.1) / norm.cdf(0, mu, 0.1)
    assert abs(analysis.outcome.integral.sample.passed.mean() - truth) > 0.1
    error = (column(rows["c"], "upper") - column(rows["c"], "lower")) / 2
    mean = np.average(column(rows["c"], "efficiency"), weights=column(rows["c"], "effective_draws"))
    assert mean == pytest.approx(truth, abs=3 * np.sum(error**-2) ** -0.5)
    assert {row["efficiency"] for row in rows["m"] if row["high"] < -0.15} == {0}
    assert {round(row["efficiency"], 12) for row in rows["m"] if row["low"] > -0.15} == {1}


def test_the_fitted_histogram_is_the_truncated_normal_at_the_best_fit():
    data = {"simulate": 20_000, "truth": {"mu": 0.03}}
    found = tables({"model": PURE, "data": data, "integration": {"method": "plain", "queries": 100_000}})
    rows, mu = found["distributions"], found["parameters"][0]["value"]
    assert [column(rows, key).sum() for key in ("observed", "expected")] == pytest.approx([20_000] * 2)
    rows = rows[1:-1]
    low, high = (norm.cdf(column(rows, key), mu, 0.1) / norm.cdf(0, mu, 0.1) for key in ("low", "high"))
    pulls = (column(rows, "expected") - 20_000 * (high - low)) / column(rows, "expected_error")
    for scatter in pulls, column(rows, "residual"):
        assert np.sqrt(np.mean(scatter**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * len(rows)))


def test_a_stray_is_counted_but_does_not_stretch_the_bins():
    m = [*-np.abs(np.random.default_rng(0).normal(0, 0.1, 999)), -5]
    study = {"model": PURE, "data": {"file": pd.DataFrame({"m": m})}, "integration": {"queries": 1000}}
    rows = tables(study)["distributions"]
    assert (rows[0]["low"], rows[0]["observed"], rows[0]["high"] > -1) == (None, 1, True)


def test_further_digits_are_priced_by_what_reaches_each_stage():
    study = {
        "model": mixed(["c"]),
        "classifiers": [stage("half", cost_per_query=1), stage("all", cost_per_query=10)],
        "integration": {"method": "plain", "queries": 4000, "redraw": False},
    }
    found = tables(study, ("c",), lambda x: [x["c"] > 0, x["c"] < 99])
    now, next_digit, _ = grouped(found["digits"], "parameter")["mu"]
    assert (next_digit["mc_error"], next_digit["draws"]) == (now["mc_error"] / 10, 400_000)
    figures = [next_digit[key] for key in ("queries", "seconds", "cost")]
    assert figures == pytest.approx([600_000, 600, 2_400_000], rel=0.05)
    first, second = found["funnel"]
    assert second["cost_without_cache"] == 10 * first["passed"]
