"""The distances that `--out` writes, read back by numpy and by the tools that they are for."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import yaml
from scipy.linalg import block_diag
from scipy.optimize import least_squares, minimize

import tauprobe
from support import surveys
from support.surveys import GRID, best_and_error, fit_Om
from tauprobe.inference.fitting.nodes import node_distances, place_nodes
from tauprobe.models.survey.cosmology import SPEED_OF_LIGHT, Distances
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SurveySection
from tauprobe.results.bundle.contents import write_bundle
from tauprobe.results.files.exports import _cobaya_input
from tauprobe.results.files.hubble_table import write_hubble_table

TABLE = surveys.catalogue()
PARTS = "statistical", "monte_carlo", "systematic"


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
    parts = [np.loadtxt(folder / f"distances_cov_{one}.txt") for one in PARTS]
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


def hubble_table(result, folder):
    write_hubble_table(folder / "hubble.FITRES", result.objects, result._analysis)
    return tauprobe.read_table(folder / "hubble.FITRES")


def test_the_hubble_table_gives_our_answer_with_or_without_the_heliocentric_redshift(tmp_path):
    # As for nearby objects that all lie on one side of the sky.
    z_hel = TABLE["zHD"] + 0.003 * (TABLE["IDSURVEY"] == 1)
    result = surveys.fitted({**TABLE, "zHEL": z_hel})
    table, Om = hubble_table(result, tmp_path), result.parameters["Om"].value
    z, mu, covariance = table.numbers("zHD"), table.numbers("MU"), np.diag(table.numbers("MUERR") ** 2)
    assert fit_Om(z, mu, covariance)[0] == pytest.approx(Om, abs=0.0005)
    assert abs(fit_Om(z, mu + table.numbers("MUHEL"), covariance)[0] - Om) > 0.003
    assert table.numbers("zHEL").tolist() == z.tolist()
    assert table.numbers("zHEL_OBS") == pytest.approx(z_hel, abs=1e-6)
    assert table.numbers("MUMODEL") == pytest.approx(surveys.modulus(z, Om), abs=2e-4)


@pytest.mark.parametrize(
    ("data", "real"),
    [
        ({"file": TABLE}, 1),
        ({"file": {**TABLE, "SIM_DLMAG": np.where(TABLE["IDSURVEY"] == 1, -9.0, 40.0)}}, 1),
        ({"file": {**TABLE, "SIM_DLMAG": surveys.modulus(TABLE["zHD"])}}, 0),
        ({"simulate": 200}, 0),
    ],
    ids=["real", "partly real", "a file of simulations", "simulated here"],
)
def test_snana_is_told_whether_the_data_are_real_also_after_a_replay(data, real, tmp_path):
    result = tauprobe.run({**surveys.study(TABLE, queries=1024), "data": data}, None)
    write_bundle(tmp_path / "bundle", result._analysis, result.to_dict())
    for one in result, tauprobe.replay(tmp_path):
        hubble_table(one, tmp_path)
        assert f"# ISDATA_REAL: {real}" in (tmp_path / "hubble.FITRES").read_text().splitlines()[:10]


def test_a_chi_squared_fit_to_the_hubble_table_gives_our_answer_despite_contaminants(tmp_path):
    table, rng = surveys.catalogue(limit=np.inf), np.random.default_rng(1)
    table["mB"] += (table["IDSURVEY"] == 2) * (rng.random(600) < 0.15) * rng.normal(0.7, 0.4, 600)
    shape = {"x1": {"mean": 0, "sd": 1}, "c": {"mean": 0, "sd": 0.08}, "alpha": 0.15, "beta": 3.1}
    contaminant = {"name": "cc", "fraction": 0.15, "components": [{"offset": 0.7, "sigma": 0.41, **shape}]}
    study = surveys.study(table, limit=np.inf, contaminants=[contaminant])
    study["model"]["samples"][0]["contaminated"] = False
    result = tauprobe.run(study, None)
    written, Om = hubble_table(result, tmp_path), result.parameters["Om"]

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
    assert "pip install '.[sacc]'" in (tmp_path / "distances.txt").read_text()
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


def test_cobaya_has_the_ranges_of_our_own_fit_and_is_told_when_they_cut_the_posterior():
    model = Survey(SurveySection(kind="survey", cosmology="w0waCDM"))

    def text(error_of_Om):
        errors = {"Om": error_of_Om, "w0": 0.1, "wa": 0.5}
        result = {
            "parameters": {
                name: {"value": model.values[name], "sigma_total": errors[name]} for name in errors
            },
            "covariance": {"names": list(errors), **dict.fromkeys(PARTS, np.eye(3))},
        }
        return "\n".join(_cobaya_input(Path(), model.section, result))

    parameters = yaml.safe_load(text(0.05))["params"]
    for theirs, ours in zip(("omegam", "w", "wa"), model.parameters, strict=False):
        assert parameters[theirs]["prior"] == {"min": ours.lower, "max": ours.upper}
    assert ("within 3 sigma" in text(0.05), "within 3 sigma" in text(0.11)) == (False, True)


def cobaya_model(folder, likelihood=None, fixed=None, **edits):
    """From cobaya.yaml with another likelihood, edited as the file advises, and then with any `fixed` parameters."""
    from cobaya import get_model
    from cobaya.yaml import yaml_load

    from exports import as_advised

    text = (folder / "cobaya.yaml").read_text()
    info = yaml_load(as_advised(text, {"one": None}, **edits))
    info["likelihood"] |= likelihood or {}
    info["params"] |= fixed or {}
    return get_model(info)


BAO_Z = np.array([0.3, 0.5, 0.7, 0.9, 1.3, 1.5, 2.3])


def bao_distances(Om, w0, wa, H0_rd):
    """D_M / r_d."""
    return (
        10 ** (Distances(SPEED_OF_LIGHT, Om, w0, wa).at(BAO_Z) / 5 - 5) / (1 + BAO_Z) * SPEED_OF_LIGHT / H0_rd
    )


def bao_likelihood(measured):
    """Distances good to 0.5%."""

    def logp(_self):
        distances = _self.provider.get_comoving_radial_distance(BAO_Z) / _self.provider.get_param("rdrag")
        return -np.sum(((distances / measured - 1) / 0.005) ** 2) / 2

    return {"bao": {"external": logp, "requires": {"rdrag": None, "comoving_radial_distance": {"z": BAO_Z}}}}


@pytest.mark.slow
def test_bao_added_as_advised_give_the_answer_of_a_fit_with_a_free_sound_horizon(written, caplog):
    folder, measured = written[1], bao_distances(0.3, -0.9, -0.4, 9600)
    z, mu, _ = np.loadtxt(folder / "distances.txt").T
    whitening = np.linalg.inv(np.linalg.cholesky(np.loadtxt(folder / "distances_cov.txt")))

    def residuals(x):
        supernovae = whitening @ (mu - Distances(70, *x[:3]).at(z) - x[4])
        return np.append(supernovae, (bao_distances(*x[:4]) / measured - 1) / 0.005)

    expected = least_squares(residuals, [0.3, -1, 0, 9600, 0], x_scale="jac")
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)[:3, :3]

    model = cobaya_model(folder, bao_likelihood(measured), free=("w", "wa"))
    assert list(model.parameterization.sampled_params()) == ["omegam", "w", "wa", "H0", "ombh2"]
    scale = block_diag(np.linalg.cholesky(covariance), 1, 0.0005)
    start = np.array([0.3, -1, 0, 68, 0.022])
    found = minimize(
        lambda u: -model.logpost(start + scale @ u), np.zeros(5), method="SLSQP", options={"eps": 1e-4}
    )
    pulls = ((start + scale @ found.x)[:3] - expected.x[:3]) / np.sqrt(np.diag(covariance))
    assert pulls == pytest.approx(np.zeros(3), abs=0.1)
    assert "does not sample" not in caplog.text

    cobaya_model(
        folder, bao_likelihood(measured), fixed={"H0": 70, "rdrag": {"prior": {"min": 100, "max": 200}}}
    )
    assert "does not sample" not in caplog.text
    cobaya_model(folder, bao_likelihood(measured), fixed={"H0": 70})
    assert "includes BAO, but does not sample H0." in caplog.text


@pytest.mark.slow
def test_the_cmb_added_as_advised_has_all_its_parameters_sampled(written, caplog):
    def logp(_self):
        return np.log(_self.provider.get_Cl(ell_factor=True)["tt"][100])

    cmb = {"cmb": {"external": logp, "requires": {"Cl": {"tt": 100}}}}
    model = cobaya_model(written[1], cmb, cmb=True)
    assert "does not sample" not in caplog.text
    point = {"omegam": 0.31, "H0": 68, "ombh2": 0.0224, "logA": 3.05, "ns": 0.965, "tau": 0.055}
    assert list(model.parameterization.sampled_params()) == list(point)
    power = [model.loglikes(point | {"logA": value}, as_dict=True)[0]["cmb"] for value in (3.05, 3.15)]
    assert power[1] - power[0] == pytest.approx(0.1, abs=0.002)
    assert model.logpost(point | {"omegam": 0.03}) == -np.inf

    cobaya_model(written[1], cmb)
    assert "includes the CMB, but does not sample As, ns, tau." in caplog.text


@pytest.mark.slow
def test_the_supernovae_alone_reach_below_the_baryons_density_at_any_H0(written):
    model = cobaya_model(written[1], free=("w",))
    z, mu, _ = np.loadtxt(written[1] / "distances.txt").T
    residual = mu - Distances(70, 0.01, -0.6, 0).at(z)
    chi2 = residual @ np.linalg.solve(np.loadtxt(written[1] / "distances_cov.txt") + 100, residual)
    for H0 in 41, 99:
        point = {"omegam": 0.01, "w": -0.6, "H0": H0, "ombh2": 0.022}
        assert np.isfinite(model.logprior(point))
        assert -2 * model.loglike(point, return_derived=False) == pytest.approx(chi2, abs=0.2)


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
