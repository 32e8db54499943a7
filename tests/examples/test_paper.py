import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import chi2, norm, truncnorm

EXAMPLE = Path(__file__).parents[2] / "examples" / "paper"


@pytest.fixture(scope="module")
def exact():
    return runpy.run_path(str(EXAMPLE / "quadrature.py"))["exact"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    command = [sys.executable, EXAMPLE / "figures.py", "--quick", "--out", folder]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return folder


@pytest.fixture(scope="module")
def numbers(out):
    return json.loads((out / "numbers.json").read_text())


@pytest.mark.parametrize("m_lim", [-0.2, 0.0, 0.2])
def test_quadrature_matches_the_closed_form_for_a_pure_sample(exact, m_lim):
    depth, found = m_lim / 0.1, exact(m_lim)
    assert found.sbar == pytest.approx(0.475 * norm.cdf(depth))
    assert found.dsbar_dmu == pytest.approx(-4.75 * norm.pdf(depth))
    assert found.sd_mu == pytest.approx(0.1 / truncnorm.std(-np.inf, depth) / np.sqrt(0.95))


@pytest.mark.slow
def test_all_seven_figures_are_drawn(out):
    for number in range(1, 8):
        red, green, blue = np.moveaxis(imread(out / f"figure-{number}.png")[..., :3], 2, 0)
        # Axes and labels are grey, so colour means that data were plotted.
        assert np.sum(np.ptp([red, green, blue], axis=0) > 0.2) > 1000, number


@pytest.mark.slow
def test_the_selection_fraction_from_the_likelihood_is_the_papers(numbers):
    published = {"sbar": (0.07537, 0.00018), "dsbar_dmu": (-1.149, 0.004), "dlnsbar_dmu": (-15.25, 0.04)}
    for name, (value, sd) in published.items():
        assert numbers["selection"][name]["mean"] == pytest.approx(value, abs=4 * sd / np.sqrt(5))
        assert sd / 10 < numbers["selection"][name]["sd"] < 3 * sd


@pytest.mark.slow
def test_the_errors_follow_the_quadrature_for_both_false_positive_rates(numbers):
    rows = numbers["errors"]
    assert {row["false_positive"] for row in rows} == {None, 0.05, 0.95}
    for row in rows:
        assert row["mc_error"] == pytest.approx(row["quadrature"], rel=0.15), row
    statistic = sum((row["repeats"] - 1) * (row["sd"] / row["quadrature"]) ** 2 for row in rows)
    assert 1e-4 < chi2.cdf(statistic, sum(row["repeats"] - 1 for row in rows)) < 1 - 1e-4
