import numpy as np
import pytest

from tauprobe.sampling.grid import collapse


def test_a_cubic_sums_exactly_and_a_smooth_function_to_fourth_order():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(3, 1, 50_000), rng.normal(1, 2, 50_000)
    nodes, collapsed = collapse(x, weight, 0.02)
    assert len(nodes) < 500
    assert collapsed @ (nodes**3 - nodes) == pytest.approx(weight @ (x**3 - x), rel=1e-12)
    assert collapsed @ np.exp(nodes) == pytest.approx(weight @ np.exp(x), rel=0.02**4)


def test_points_spread_thinly_are_left_alone():
    x = np.array([0.0, 1e12])
    assert collapse(x, np.ones(2), 0.01)[0] is x
