"""The distances that `--out` writes, read back by numpy and by the tools that they are for."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import yaml

import tauprobe
from support import surveys
from support.surveys import GRID, best_and_error, fit_Om
from tauprobe.inference.fitting.nodes import node_distances, place_nodes
from tauprobe.results.files.hubble_table import write_hubble_table

TABLE = surveys.catalogue()


def nodes(**model):
    analysis = surveys.fitted(TABLE, **model)._analysis
    return node_distances(analysis.problem, analysis.outcome.integral.sample, analysis.outcome.fit, None)


def assert_agrees(found, Om):
    assert found[0] == pytest.approx(Om.value, abs=0.1 * Om.sigma_total)
    assert found[1] == pytest.approx(Om.sigma_total, rel=0.05)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    result = surveys.fitted(TABLE, [{"sample": "far", "offset": 0.02}, {"drift": {"c": 0.01}}])
    with mock.patch("tauprobe.results.files.output.write_report"):  # whose figures take most of the time
        result.write(folder := tmp_path_factory.mktemp("out") / "my: #1 fit")
    return result, folder


@pytest.fixture(scope="module")
def usual():
    return nodes()


def test_the_text_gives_the_fits_own_answer_and_each_of_its_errors(written):
    result, folder = written
    (z, mu, error), Om = np.loadtxt(folder / "distances.txt").T, result.parameters["Om"]
    parts = [
        np.loadtxt(folder / f"distances_cov_{one}.txt")
        for one in ("statistical", "monte_carlo", "systematic")
    ]
    total = np.loadtxt(folder / "distances_cov.txt")
    assert (total, error**2) == (pytest.approx(sum(parts)), pytest.approx(np.diag(total)))
    assert_agrees(fit_Om(z, mu, total), Om)
    assert fit_Om(z, mu, parts[0])[1] == pytest.approx(Om.sigma, rel=0.1)
    slope = (surveys.modulus(z, Om.value + 1e-4) - surveys.modulus(z, Om.value)) / 1e-4
    weights = np.linalg.solve(total + 1.0, slope)
    assert np.sqrt(weights @ parts[1] @ weights) / (weights @ slope) == pytest.approx(Om.mc_error, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"priors": {"Om": {"mean": 0.35, "sd": 0.005}, "M": {"mean": -19.35, "sd": 0.005}}},
        {"Om": 0.6, "fixed": ["Om", "x1_mean", "x1_sd"]},
        {"cosmology": "bins", "bins": [0.03, 0.1, 0.4, 0.7], "M": -19.3},
    ],
    ids=["priors", "rejected", "bins"],
)
def test_the_distances_do_not_depend_on_the_cosmology_or_its_priors(usual, model):
    other = nodes(**model)
    (Om, error), found = (fit_Om(one.z, one.mu, one.statistical) for one in (usual, other))
    assert found[0] == pytest.approx(Om, abs=0.2 * error)
    assert found[1] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("size", [2, 30, 100, 5000])
def test_nodes_span_the_catalogue_with_enough_objects_between_them(size):
    z = np.random.default_rng(size).lognormal(-2, 1, size).round(3) + 0.001
    found = place_nodes(z, np.ones(size), 20)
    assert (found[0], found[-1]) == (z.min(), z.max())
    assert 2 <= len(found) <= 20
    assert np.diff(np.searchsorted(np.sort(z), found, "right")).min() >= min(20, size - 1)


def test_the_hubble_table_has_what_snana_needs(written):
    table = tauprobe.read_table(written[1] / "hubble.FITRES")
    assert table.text("IDSURVEY").tolist() == TABLE["IDSURVEY"].astype(str).tolist()
    assert set(table.text("FIELD")) == {"near", "far"}


def test_a_chi_squared_fit_to_the_hubble_table_gives_our_answer_despite_contaminants(tmp_path):
    table, rng = surveys.catalogue(limit=np.inf), np.random.default_rng(1)
    table["mB"] += (table["IDSURVEY"] == 2) * (rng.random(600) < 0.15) * rng.normal(0.7, 0.4, 600)
    shape = {"x1": {"mean": 0, "sd": 1}, "c": {"mean": 0, "sd": 0.08}, "alpha": 0.15, "beta": 3.1}
    contaminant = {"name": "cc", "fraction": 0.15, "components": [{"offset": 0.7, "sigma": 0.41, **shape}]}
    study = surveys.study(table, limit=np.inf, contaminants=[contaminant])
    study["model"]["samples"][0]["contaminated"] = False
    result = tauprobe.run(study, None)
    write_hubble_table(tmp_path / "hubble.FITRES", result.objects, result._analysis)
    written, Om = tauprobe.read_table(tmp_path / "hubble.FITRES"), result.parameters["Om"]

    def pull(mu, error):
        return (
            fit_Om(written.numbers("zHD"), mu, np.diag(written.numbers(error) ** 2))[0] - Om.value
        ) / Om.sigma

    mu, added = written.numbers("MU"), written.numbers("MUTREND")
    assert abs(pull(mu, "MUERR")) < 0.05
    assert abs(pull(mu - added, "MUERR")) < 1 < 3 < abs(pull(mu, "MUERR_IA"))
    assert added.std() < 0.01


def test_writing_needs_neither_cobaya_nor_sacc(written, tmp_path, monkeypatch):
    for name in "cobaya", "sacc", "yaml":
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr("tauprobe.results.files.output.write_report", lambda *_: None)
    written[0].write(tmp_path)
    assert not (tmp_path / "distances.sacc").exists()
    assert "tauprobe[sacc]" in (tmp_path / "distances.txt").read_text()
    assert yaml.safe_load((tmp_path / "cobaya.yaml").read_text())["likelihood"] == {
        "tauprobe.cobaya.Supernovae": {"path": str(tmp_path)}
    }


@pytest.mark.slow
def test_sacc_and_pyccl_give_our_answer(written):
    import pyccl
    import sacc

    data = sacc.Sacc.load_fits(str(written[1] / "distances.sacc"))
    assert data.get_data_types() == ["supernova_distance_mu"]

    def modulus(z, Om):
        cosmology = pyccl.Cosmology(Omega_c=Om - 0.05, Omega_b=0.05, h=0.7, n_s=0.96, sigma8=0.8)
        return pyccl.distance_modulus(cosmology, 1 / (1 + z))

    z = np.array(data.get_tag("z"))
    assert_agrees(fit_Om(z, data.mean, data.covariance.dense, modulus), written[0].parameters["Om"])


def cobaya_run(file, folder):
    command = [sys.executable, "-m", "cobaya", "run", str(file)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


@pytest.mark.slow
def test_cobaya_runs_the_input_as_it_is_and_gives_our_answer(written, tmp_path):
    result, folder = written
    finished = cobaya_run(folder / "cobaya.yaml", tmp_path)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    chain, Om = np.genfromtxt(folder / "chains" / "supernovae.1.txt", names=True), result.parameters["Om"]
    # The chain is not seeded, so its noise is avoided: its χ² against Ωm is exact.
    near = np.abs(chain["omegam"] - Om.value) < Om.sigma_total
    curve = np.polynomial.Polynomial.fit(chain["omegam"][near], chain["chi2__SN"][near], 3)
    assert_agrees(best_and_error(np.where(np.abs(GRID - Om.value) < Om.sigma_total, curve(GRID), np.inf)), Om)


@pytest.mark.slow
def test_cobaya_takes_the_input_of_a_fit_with_dark_energy_and_a_prior(tmp_path):
    result = surveys.fitted(TABLE, cosmology="w0waCDM", priors={"Om": {"mean": 0.3, "sd": 0.01}})
    with mock.patch("tauprobe.results.files.output.write_report"):
        result.write(tmp_path)
    info = yaml.safe_load((tmp_path / "cobaya.yaml").read_text())
    assert info["params"]["omegam"]["prior"] == {"dist": "norm", "loc": 0.3, "scale": 0.01}
    info["sampler"]["mcmc"]["max_samples"] = 30
    (tmp_path / "short.yaml").write_text(yaml.safe_dump(info))
    finished = cobaya_run("short.yaml", tmp_path)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    chain = np.genfromtxt(tmp_path / "chains" / "supernovae.1.txt", names=True)
    assert all(np.ptp(chain[name]) > 0 for name in ("omegam", "w", "wa"))


@pytest.mark.slow
def test_cobaya_explains_a_wrong_path(tmp_path):
    info = {"likelihood": {"tauprobe.cobaya.Supernovae": {"path": "nowhere"}}, "sampler": {"evaluate": None}}
    (tmp_path / "wrong.yaml").write_text(yaml.safe_dump(info))
    assert "`path` must be the folder" in cobaya_run("wrong.yaml", tmp_path).stdout
