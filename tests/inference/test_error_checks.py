"""The comparison of a catalogue's errors with those of simulated fits, against the laws that generated both."""

import numpy as np
import pytest

import tauprobe
from support import surveys

SLOPE, SCATTER = 0.5, 0.1


def table(size, seed, **factors):
    """ln of each error is a line in the measured m, with Gaussian scatter."""
    found, rng = surveys.catalogue(size, seed=seed), np.random.default_rng(seed)
    for name, error in surveys.ERRORS.items():
        found[name] = factors.get(name, 1) * error * rng.lognormal(SLOPE * (found["mB"] - 23), SCATTER)
    return found


def test_the_ratio_of_the_errors_its_error_and_the_slope_are_those_generated():
    study = surveys.study(table(600, 1, mBERR=1.2, cERR=0.9), limit=np.inf)
    simulations = {"file": table(1800, 2), "truth": {"Om": surveys.OM}}
    tests = tauprobe.run({**study, "integration": {}, "simulations": simulations}, None).diagnostics[
        "error_tests"
    ]
    assert len(tests) == 6
    for test in tests:
        objects, ratio = {"near": 200, "far": 400}[test["sample"]], {"m_err": 1.2, "x1_err": 1, "c_err": 0.9}
        error = SCATTER * np.sqrt(1 / objects + 1 / (3 * objects))
        assert test["error"] == pytest.approx(error, rel=3 / np.sqrt(2 * objects))
        assert abs(np.log(test["ratio"] / ratio[test["column"]])) < 3.5 * error
        # At one redshift, m scatters by about 0.3.
        assert test["slope"] == pytest.approx(SLOPE, abs=3.5 * SCATTER / 0.3 / np.sqrt(3 * objects))
