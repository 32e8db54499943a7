"""Warnings come on the stated side of their limits, and quote the figures that the result holds."""

import numpy as np
import pytest

import tauprobe
from support import surveys

TABLE = surveys.catalogue(400)


@pytest.mark.parametrize(("rows", "warned"), [(700, True), (1600, False)])
def test_a_simulation_is_called_small_if_its_error_is_over_0_6_of_sigma(rows, warned):
    """That ratio is √(objects / rows)."""
    simulations = {"file": surveys.catalogue(rows, seed=1), "truth": {"Om": surveys.OM}}
    result = tauprobe.run(
        {**surveys.study(TABLE, limit=np.inf), "integration": {}, "simulations": simulations}, None
    )
    Om = result.parameters["Om"]
    assert Om.mc_error / Om.sigma == pytest.approx(np.sqrt(400 / rows), rel=0.15)
    figures = "Om", f"{Om.mc_error / Om.sigma:.2g}"
    found = [text for text in result.notes if "simulation is small" in text]
    assert [all(figure in text for figure in figures) for text in found] == [True] * warned


@pytest.fixture(scope="module")
def without_prior():
    return surveys.fitted(TABLE)


@pytest.mark.parametrize("shift", [0.25, 0.42])
def test_a_prior_is_warned_of_if_it_moves_the_cosmology_by_a_third_of_sigma(without_prior, shift):
    """The prior on M is as narrow as the data's error. At a tenth of its weight it moves M by 1/11 of its offset."""
    M, Om = without_prior.parameters["M"], without_prior.parameters["Om"]
    correlation = without_prior.covariance["statistical"][0, 1] / (M.sigma * Om.sigma)
    offset = shift * np.sqrt(1 - correlation**2 / 2) / correlation / (1 / 2 - 1 / 11)
    result = surveys.fitted(TABLE, priors={"M": {"mean": M.value + offset * M.sigma, "sd": M.sigma}})
    found = result.diagnostics["prior_shifts"]["Om"] / result.parameters["Om"].sigma
    assert found == pytest.approx(shift, rel=0.1)
    warnings = [text for text in result.warnings if "Priors move" in text]
    assert [f"{found:.2g}σ" in text for text in warnings] == [True] * (shift > 1 / 3)
