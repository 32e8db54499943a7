"""Bundles, pickles of format 2 and distances that release a383779 wrote. Never regenerate them.

The catalogues are mocks from `benchmarks/dusty_surveys.py`:

dusty
    Host dust, a mass step, contaminants, a prior, a classifier, and each kind of `[[systematics]]`.
simulated-fits
    Corrected by simulated fits that hold a grid of α, contaminants and a recorded probability.
lightcurves
    Files of photometry for the catalogue and its simulation, of which a classifier was asked about a part.
"""

import json
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import tauprobe

HERE = Path(__file__).parent
LIKELIHOODS = json.loads((HERE / "likelihood-2.json").read_text())


@pytest.fixture(scope="module", params=LIKELIHOODS)
def replayed(request):
    """The study's name, the result that the release stored, and the result of replaying its bundle."""
    bundle = HERE / f"{request.param}-bundle-format-1"
    return request.param, json.loads((bundle / "result.json").read_text()), tauprobe.replay(bundle)


def assert_same_estimates(found, stored):
    """Values agree to a hundredth of sigma, and every kind of error to 2%."""
    assert list(found) == list(stored)
    for name, estimate in stored.items():
        for key, number in estimate.items():
            tolerance = 0.01 * estimate["sigma"] if key == "value" else 0.02 * number
            assert found[name][key] == pytest.approx(number, abs=tolerance), (name, key)


def test_a_bundle_gives_the_stored_fit(replayed):
    _, stored, result = replayed
    found = result.to_dict()
    assert not any("The replay differs" in warning for warning in result.warnings)
    assert_same_estimates(found["parameters"], stored["parameters"])
    assert_same_estimates(found["uncorrected"], stored["uncorrected"])
    assert found["data"]["objects"] == stored["data"]["objects"]
    assert found["selection"]["sbar"] == pytest.approx(stored["selection"]["sbar"], rel=1e-6)
    assert (result.queries["sent"], result.queries["cached"]) == (0, stored["queries"]["requested"])
    for part, errors in (stored["integration"]["mc_error_parts"] or {}).items():
        assert found["integration"]["mc_error_parts"][part] == pytest.approx(errors, rel=0.02)


def test_a_bundle_gives_the_stored_diagnostics(replayed):
    name, stored, result = replayed
    simulated = name != "dusty"
    found, expected = result.diagnostics, stored["diagnostics"]
    for key in "effective_draws", "n_eff", "log_likelihood_variance":
        assert found[key] == pytest.approx(expected[key], rel=0.04), key
    assert found["prior_shifts"] == pytest.approx(expected["prior_shifts"], rel=0.02)
    for key in "residual_tests", "error_tests":
        # The release gave simulated rows the hosts of the catalogue's objects, which made its tests by host wrong.
        lists = (
            [test for test in tests[key] if not (simulated and "host" in test.get("against", ""))]
            for tests in (found, expected)
        )
        for now, before in zip(*lists, strict=True):
            for field, value in before.items():
                close = pytest.approx(value, rel=0.02, abs=0.003) if isinstance(value, float) else value
                assert now[field] == close, (before, field)
    if not simulated:
        assert found["goodness_of_fit"]["chi2"] == pytest.approx(
            expected["goodness_of_fit"]["chi2"], rel=0.02
        )


@pytest.mark.parametrize("replayed", ["dusty"], indirect=True)
def test_a_bundle_gives_the_stored_systematics(replayed):
    _, stored, result = replayed
    found, expected = result.to_dict()["systematics"], stored["systematics"]
    assert_same_estimates(found["without"], expected["without"])
    for name, nuisance in expected["nuisances"].items():
        assert found["nuisances"][name]["pull"] == pytest.approx(nuisance["pull"], abs=0.01)
        assert found["nuisances"][name]["sigma"] == pytest.approx(nuisance["sigma"], rel=0.02)
    for group, budget in expected["budget"].items():
        for key in "alone", "removed":
            assert found["budget"][group][key]["Om"] == pytest.approx(budget[key]["Om"], rel=0.02)


def test_a_bundle_gives_the_log_likelihood_that_was_pickled(replayed):
    name, _, result = replayed
    stored, function = LIKELIHOODS[name], result.log_likelihood
    assert np.array(function.bounds) == pytest.approx(np.array(stored["bounds"]), rel=1e-4)
    values = [function(point) for point in stored["points"]]
    assert np.diff(values) == pytest.approx(np.diff(stored["values"]), abs=0.01)


def test_a_bundle_exports_the_stored_distances(replayed, tmp_path):
    name, _, result = replayed
    with mock.patch("tauprobe.results.files.output.write_report"):  # whose figures take most of the time
        result.write(tmp_path)
    found, stored = (
        np.loadtxt(path).T for path in (tmp_path / "distances.txt", HERE / f"{name}-distances.txt")
    )
    assert found[0] == pytest.approx(stored[0], rel=1e-12)
    assert (found[1] - stored[1]) / stored[2] == pytest.approx(0, abs=0.01)
    assert found[2] == pytest.approx(stored[2], rel=0.02)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_pickle_gives_the_stored_log_likelihood_and_can_be_pickled_again(name):
    stored, opened = LIKELIHOODS[name], pickle.loads((HERE / f"likelihood-2-{name}.pickle").read_bytes())
    for function in opened, pickle.loads(pickle.dumps(opened)):
        assert type(function) is tauprobe.LogLikelihood
        assert list(function.names) == stored["names"]
        assert [list(ends) for ends in function.bounds] == stored["bounds"]
        for point, value, gradient in zip(
            stored["points"], stored["values"], stored["gradients"], strict=True
        ):
            assert function(point) == pytest.approx(value, abs=1e-6)
            assert function.gradient(point) == pytest.approx(gradient, rel=1e-4, abs=0.01)
