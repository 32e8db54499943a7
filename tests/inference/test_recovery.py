"""The statistics of a validation, on fits that are made up."""

import numpy as np
import pytest

from tauprobe.inference.recovery import Recovery, predicted_scatter


def recovery(rng, mocks=25, shared=0.0, width=1.0, bias=0.0):
    """The true statistical error is `width`, and the fits say that it is 1."""
    blocks = rng.normal(0, shared / 8, 64)
    value = bias + rng.normal(0, width, mocks) + blocks.sum()
    noise, ones = np.tile(blocks - blocks.mean(), (mocks, 1)), np.ones(mocks)
    return Recovery.of(value, 0 * ones, np.hypot(ones, shared), ones, noise)


@pytest.mark.parametrize("shared", [0.0, 0.6])
def test_the_error_of_the_bias_is_its_scatter(shared):
    rng = np.random.default_rng(0)
    found = [recovery(rng, shared=shared) for _ in range(400)]
    assert np.std([one.bias / one.bias_error for one in found]) == pytest.approx(1, abs=0.12)


def within(value, limits):
    return limits[0] <= value <= limits[1]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({}, (True, True, True)),
        ({"shared": 1.0}, (True, True, True)),
        ({"bias": 0.6}, (False, True, True)),
        ({"width": 2.0}, (True, False, False)),
        ({"width": 0.5}, (True, False, True)),
    ],
)
def test_each_criterion_catches_its_own_fault(fault, expected):
    one = recovery(np.random.default_rng(1), mocks=100, **fault)
    assert expected == (
        within(one.bias, one.bias_limits(0, 3)),
        within(one.pull_width, one.pull_width_limits((0.8, 1.2), 3)),
        within(one.coverage["95"], one.coverage_limits(0.9, 3)),
    )


def test_a_prior_does_not_scatter():
    # The data and the prior each have unit variance, so the fit is half of the data's mean.
    assert predicted_scatter(np.array([[0.5]]), np.eye(1)) == pytest.approx([0.5])
