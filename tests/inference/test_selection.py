import numpy as np
import pytest

from support.toys import METHODS, candles, coin, density, expected_problem, magnitudes, mock_rates, sample_of
from tauprobe.inference.errors.selection_fraction import selection_fraction, stage_efficiencies


def exact(mu=0.0, p0=0.5):
    m = magnitudes(-0.2)
    return (density(m, mu, p0) * mock_rates(m)).sum() * 2e-4


@pytest.mark.parametrize("method", METHODS)
def test_sbar_and_its_derivatives_agree_with_quadrature(method):
    model, selector, h = candles(2, -0.2, declared=True), coin(), 1e-4
    sample = sample_of(method, expected_problem(model, selector, -0.2, mock_rates), selector, 20_000)
    found = selection_fraction(model, sample)
    for estimate, truth in (
        (found.sbar, exact()),
        (found.gradient["mu"], (exact(h) - exact(-h)) / (2 * h)),
        (found.gradient["p0"], exact(p0=1) - exact(p0=0)),
        (found.hessian["mu"]["mu"], (exact(h) + exact(-h) - 2 * exact()) / h**2),
        (found.hessian["mu"]["p0"], (exact(h, 1) - exact(h, 0) - exact(-h, 1) + exact(-h, 0)) / (2 * h)),
    ):
        assert abs(estimate.value - truth) < 4 * estimate.mc_error < 0.04 * abs(truth)
    assert found.hessian["p0"]["p0"].value == pytest.approx(0, abs=1e-9)

    (stage,) = stage_efficiencies(model, sample, selector.thresholds, model.fiducial)
    assert list(stage["efficiency_by_population"].values()) == pytest.approx([0.95, 0.05], abs=0.015)
    assert stage["efficiency"] == pytest.approx(
        exact() / (density(magnitudes(-0.2), 0, 0.5).sum() * 2e-4), abs=0.02
    )


def test_the_plain_error_is_binomial():
    model, selector = candles(1, -0.1), coin()
    sample = sample_of("plain", expected_problem(model, selector, -0.1, mock_rates), selector, 10_000)
    sbar, rate = selection_fraction(model, sample).sbar, sample.passed.mean()
    assert sbar.mc_error == pytest.approx(sbar.value / rate * np.sqrt(rate * (1 - rate) / 9999))
