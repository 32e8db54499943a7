"""The forecast of the draws that a target needs, from steps whose variances follow an exact power law."""

from types import SimpleNamespace

import numpy as np
import pytest

from tauprobe.inference.planning.extrapolation import draws_needed


@pytest.mark.parametrize("gamma", [0.0, 0.3, 0.8])
def test_the_exponent_is_the_posterior_mean_of_a_regression_with_a_gaussian_prior(gamma):
    """The prior on γ is 0.3 ± 0.2 for Sobol points, and the logarithm of each variance scatters by 0.25."""
    draws = 1024 * 2 ** np.arange(6)
    errors = (draws / draws[-1]) ** (-(1 + gamma) / 2)
    steps = [SimpleNamespace(draws=n, error=[error]) for n, error in zip(draws, errors, strict=True)]
    outcome = SimpleNamespace(
        integral=SimpleNamespace(method="sobol", sample=range(draws[-1]), draws=draws[-1], steps=steps),
        mc_error=SimpleNamespace(of_value=np.ones(1)),
        fit=SimpleNamespace(sigma=np.ones(1)),
    )
    target = SimpleNamespace(shortfall=lambda _: 3.0, allowed=lambda sigma: sigma / 3)
    need = draws_needed(target, outcome, patterned=True)

    x = np.log(draws / draws[-1])
    design = np.vstack([np.column_stack([x**0, -x]) / 0.25, [0, 1 / 0.2]])
    level, slope = np.linalg.lstsq(design, np.append(-gamma * x / 0.25, 0.3 / 0.2))[0]
    assert need.gamma == pytest.approx(slope)
    assert need.draws == pytest.approx(draws[-1] * (9 * np.exp(level)) ** (1 / (1 + slope)))
