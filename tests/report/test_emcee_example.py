import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

from support.analyses import PURE, analysed
from tauprobe.results.bundle.contents import write_bundle

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "emcee_posterior.py"))


@pytest.fixture(scope="module")
def result():
    study = {"model": PURE, "data": {"simulate": 2000}, "integration": {"method": "sobol", "queries": 4096}}
    return analysed(study)[0]


def test_the_posterior_agrees_with_the_hessian(result, tmp_path, capsys):
    write_bundle(tmp_path / "bundle", result._analysis, result.to_dict())
    options = [str(tmp_path), "--chain", str(tmp_path / "chain.npz"), "--processes", "1"]
    EXAMPLE["main"]([*options, "--steps", "300"])
    printed, mu = capsys.readouterr(), result.parameters["mu"]
    best, *_, low, high, independent = map(float, printed.out.splitlines()[1].split()[1:])
    assert independent > 150
    assert best == pytest.approx(mu.value, abs=1e-5)
    assert (low, high) == pytest.approx(
        mu.value + mu.sigma * np.array([-1, 1]), abs=5 * mu.sigma / independent**0.5
    )
    assert np.load(tmp_path / "chain.npz")["chain"].shape == (240, 4, 1)
    assert "the chain is short" not in printed.err
    EXAMPLE["main"]([*options, "--steps", "50"])
    assert "the chain is short" in capsys.readouterr().err


def test_the_log_likelihood_can_go_to_a_pool_of_processes(result):
    assert pickle.loads(pickle.dumps(result.log_likelihood))([0.01]) == result.log_likelihood([0.01])


def test_a_missing_study_is_one_message(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        EXAMPLE["main"]([str(tmp_path / "absent.toml")])
    assert "absent.toml" in capsys.readouterr().err
