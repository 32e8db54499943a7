import numpy as np
from scipy.interpolate import BSpline

from tauprobe.inference.likelihood.efficiency import Splines

SPLINES = Splines({"m": (-1.0, 3.0), "c": (-0.2, 0.2)})
OBJECTS = {"m": np.linspace(-2, 4, 601), "c": np.random.default_rng(0).normal(0, 0.1, 601)}


def test_the_basis_is_a_constant_and_scipys_b_splines():
    columns = [np.ones((601, 1))]
    for name, (low, high) in SPLINES.ranges.items():
        position = np.clip((OBJECTS[name] - low) / (high - low), 0, 1)
        columns.append(BSpline.design_matrix(position, np.arange(-3, 12) / 8, 3).toarray())
    np.testing.assert_allclose(SPLINES.basis(OBJECTS), np.hstack(columns), atol=1e-14)


def test_values_are_the_sum_over_the_basis():
    coefficients = np.random.default_rng(1).normal(size=(3, 23))
    expected = coefficients @ SPLINES.basis(OBJECTS).T
    np.testing.assert_allclose(SPLINES.values(coefficients, OBJECTS), expected, atol=1e-13)
