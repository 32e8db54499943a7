"""Whole analyses with photometric redshifts."""

import pickle

import numpy as np
import pytest

import tauprobe
from support import photometric, surveys

BIAS = 0.02
SIMULATION = photometric.catalogue(6000, seed=1)


def fitted(table, simulation=SIMULATION, **keys):
    return tauprobe.run(photometric.study(table, simulation, **keys), None)


@pytest.fixture(scope="module")
def biased():
    return fitted(photometric.catalogue(2000, bias=BIAS))


def test_a_bias_of_the_redshifts_is_measured_and_leaves_the_cosmology(biased):
    bias, Om = biased.parameters["photoz_bias"], biased.parameters["Om"]
    assert biased.diagnostics["reliable"]
    assert abs(bias.value - BIAS) < 3 * bias.error < BIAS / 2
    unbiased = fitted(photometric.catalogue(2000))
    assert abs(Om.value - unbiased.parameters["Om"].value) < Om.sigma / 2
    assert ["bias_slope" in " ".join(one.warnings) for one in (biased, unbiased)] == [True, False]


def test_a_bias_that_is_not_fitted_is_seen_against_the_spectroscopic_objects(biased):
    def chance(result):
        tests = result.diagnostics["residual_tests"]
        return next(one["p"] for one in tests if (one["against"], one["of"]) == ("z_by_kind", "mean"))

    unfitted = fitted(photometric.catalogue(2000, bias=BIAS), fixed=["photoz_bias"])
    assert chance(unfitted) < 1e-4 < 1e-2 < chance(biased)
    assert any("take photoz_bias out of model.fixed" in one for one in unfitted.warnings)


def test_a_simulation_with_no_photometric_rows_makes_the_result_unreliable():
    simulation = SIMULATION | surveys.catalogue(6000, seed=1) | {"zHDERR": np.full(6000, 1e-4)}
    reasons = fitted(photometric.catalogue(600), simulation).diagnostics["reasons"]
    assert any("almost no rows with photometric redshifts" in one for one in reasons)


def test_a_catastrophic_redshift_is_not_taken_for_a_contaminant():
    table = photometric.catalogue(900, tail=0.25)
    wide = {"mean": 0.0, "sd": 1.2}, {"mean": 0.05, "sd": 0.12}
    component = {"offset": 0.5, "sigma": 0.8, "x1": wide[0], "c": wide[1]}
    keys = {"contaminants": [{"name": "cc", "fraction": 0.05, "components": [component]}]}
    law = {"scatter": 0.015, "dm_dz": 0.5, "dx1_dz": 1.0, "dc_dz": -0.9}
    far = np.abs(table["zHD"] - table["SIM_ZCMB"]) > 0.08
    keys |= {"simulation": None, "limit": np.inf, "fixed": ["cc_fraction"], "queries": 2048}
    modelled, ignored = (
        fitted(table, photoz=one, **keys).objects["probability_Ia"][far] for one in (law, None)
    )
    assert np.mean(modelled < 0.5) < 0.1 < 0.3 < np.mean(ignored < 0.5)


@pytest.mark.slow
def test_a_bundle_and_a_pickle_hold_the_measured_law(biased, tmp_path):
    biased.write(tmp_path)
    assert "photometric" in (tmp_path / "hubble.csv").read_text("utf-8").splitlines()[0].split(",")
    again = tauprobe.replay(tmp_path)
    assert (again.warnings, again.notes) == (biased.warnings, biased.notes)
    theta = [one.value for one in biased.parameters.values()]
    assert pickle.loads(pickle.dumps(biased.log_likelihood))(theta) == pytest.approx(
        biased.log_likelihood(theta)
    )


@pytest.mark.slow
def test_every_verb_works_with_our_own_draws():
    samples = [
        {"name": "near", "redshifts": [0.03, 0.1], "share": 0.3},
        {"name": "far", "redshifts": [0.2, 0.7], "detection": {"limit": 23.3}, "spectroscopic": 0.3},
    ]
    cuts = [{"plugin": "cuts", "options": {"c": [-0.15, 0.15]}}]
    study = {
        "model": {"kind": "survey", "photoz": {}, "samples": samples, "group_width": 0.3},
        "data": {"simulate": 1500, "truth": {"photoz_bias": 0.02}},
        "integration": {"method": "sobol", "target": {"Om": 0.005}},
    }
    found = tauprobe.run({**study, "classifiers": cuts}, None).parameters
    assert abs(found["photoz_bias"].value - 0.02) < 3 * found["photoz_bias"].error < 0.02
    assert abs(found["Om"].value - 0.3) < 3 * found["Om"].error
    assert tauprobe.forecast({**study, "classifiers": cuts}, None).methods["sobol"]["queries_high"] > 0

    compare = {"detected": 1600, "draws": 8192, "candidates": [{"name": "cuts", "classifiers": cuts}]}
    (entry,) = tauprobe.compare({**study, "compare": compare}, None).to_dict()["candidates"]
    assert entry["parameters"]["Om"]["sigma"] == pytest.approx(found["Om"].sigma, rel=0.2)

    Om = tauprobe.validate({**study, "validate": {"mocks": 6}}, None).parameters["Om"]
    assert abs(Om.bias) < 3.5 * Om.bias_error


@pytest.mark.slow
def test_parts_of_the_simulation_are_fitted_with_its_law():
    study = photometric.study(photometric.catalogue(600), SIMULATION)
    found = tauprobe.validate({**study, "validate": {"mocks": 4}}, None)
    assert any("errors were measured from" in note for note in found.notes)
    assert abs(found.parameters["Om"].bias) < 3.5 * found.parameters["Om"].bias_error
