"""A comparison's biases under a prior, its Monte Carlo errors and its forecasts, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import truncnorm

from support import surveys
from support.comparing import appraised, expected_survey, selection
from support.toys import coin, deciding, model_table
from tauprobe.inference.comparison.expected_error import expected_error


def test_a_prior_shrinks_a_bias_by_its_share_of_the_information():
    scatter, cut, prior = np.hypot(0.1, 0.05), 0.05, 0.004
    sample = {
        "redshifts": [0.3, 0.30001],
        "errors": {"m": 0.05, "correlation_m_c": 0, "slope": 0, "scatter": 0.05},
    }
    model = {
        **{
            "kind": "survey",
            "alpha": 0,
            "beta": 0,
            "lensing": 0,
            "peculiar_velocity": 0,
            "samples": [sample],
        },
        "fixed": ["Om", "alpha", "beta", "sigma_int", "x1_mean", "x1_sd", "c_mean", "c_sd"],
        "priors": {"M": {"mean": surveys.M, "sd": prior}},
    }
    limit = surveys.M + surveys.modulus(np.array([0.3]))[0] + cut
    found = appraised(expected_survey(model, 1000, 2**14), deciding(lambda objects: objects["m"] < limit))
    information = found.sample["objects"].value / scatter**2
    expected = truncnorm.mean(-np.inf, cut / scatter, scale=scatter) * information / (information + prior**-2)
    bias = found.parameters["bias_if_ignored"][0]
    assert abs(bias.value - expected) < 4 * bias.error < 0.05 * abs(expected)


@pytest.mark.parametrize("measured", [False, True])
def test_a_blocks_part_in_the_error_of_sigma_is_the_derivative_by_its_weight(measured):
    survey = expected_survey(model_table(2, 0.3), draws=4096)
    selector = coin(0.8, 0.4) if measured else deciding(lambda objects: objects["m"] < 0.2)
    sample, blocks = survey.select(selection(survey, selector)), survey.blocks
    assert sample.measured == measured
    sigma, derivatives = expected_error(sample, blocks, survey.truth).sigma, []
    for block, share in enumerate(blocks.shares):
        # The weights of all the draws still add up to the size of the survey.
        weight = sample.weight * (1 + 1e-5 * (sample.points.block == block)) / (1 + 1e-5 * share)
        changed = expected_error(replace(sample, weight=weight), blocks, survey.truth).sigma
        derivatives.append((changed.value - sigma.value) / 1e-5)
    count = len(blocks.shares)
    expected = np.transpose(derivatives) * np.sqrt(count / (count - 1))
    assert np.all(np.linalg.norm(sigma.deviations - expected, axis=1) < 0.01 * sigma.error)


def test_for_a_cut_on_one_column_sobol_draws_grow_as_the_inverse_of_the_target():
    """In one dimension Sobol points have an error of 1 / n, and independent draws one of 1 / √n."""
    survey, cut = expected_survey(model_table(m_lim=np.inf)), deciding(lambda objects: objects["m"] < 0.013)
    loose, tight = (appraised(survey, cut, target={"mu": error}).draws_needed for error in (1e-5, 1e-6))
    assert tight["plain"] / loose["plain"] == pytest.approx(100)
    # The exponent comes from two variances of 32 blocks each, at sizes a factor 16 apart.
    exponent = 2 / np.log10(tight["sobol"] / loose["sobol"])
    assert exponent == pytest.approx(2, abs=3 * np.sqrt(4 / 31) / np.log(16))
