import pickle
import runpy
from pathlib import Path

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
    EXAMPLE["main"]([str(tmp_path), "--steps", "600"])
    printed = capsys.readouterr()
    _, row, summary = printed.out.splitlines()
    best, sigma, mean, _, ratio = map(float, row.split()[1:])
    independent = float(summary.split()[1].replace(",", ""))
    assert independent > 150
    assert best == pytest.approx(result.parameters["mu"].value, abs=1e-5)
    assert mean == pytest.approx(best, abs=4 * sigma / independent**0.5)
    assert ratio == pytest.approx(1, abs=4 / (2 * independent) ** 0.5)
    assert "the chain is short" in printed.err


def test_the_log_likelihood_can_go_to_a_pool_of_processes(result):
    assert pickle.loads(pickle.dumps(result.log_likelihood))([0.01]) == result.log_likelihood([0.01])


def test_a_missing_study_is_one_message(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        EXAMPLE["main"]([str(tmp_path / "absent.toml")])
    assert "absent.toml" in capsys.readouterr().err
