"""Other tools on our exports: Cobaya with CAMB, sacc with pyccl, and SNANA's wfit.

It needs the `test` extra. For wfit, TAUPROBE_WFIT names jax-snana's command. The case `bao` adds DESI's BAO to the DES
example's cobaya.yaml as that file advises, and compares the chains with those of examples/desi_contours.py.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import pyccl
import sacc
import yaml
from astropy.cosmology import FlatLambdaCDM
from getdist import MCSamples, loadMCSamples
from scipy.optimize import least_squares

import tauprobe
from verdicts import Verdicts, arguments

EXAMPLES = Path(__file__).parents[1] / "examples"
LSST = {
    "model.cosmology": "w0waCDM",
    "model.bins": None,
    "model.priors": {"Om": {"mean": 0.3, "sd": 0.01}},
    "integration.target": {name: {"fraction_of_sigma": 0.1} for name in ("w0", "wa")},
}
CONTAMINATED = {
    "model.cosmology": "LCDM",
    "model.bins": None,
    "data.simulate": 10_000,
    "integration.target": {"Om": {"fraction_of_sigma": 0.1}},
}
STUDIES = {
    "des": ("des.toml", {}, ["Om"]),
    "lsst": ("lsst/study.toml", LSST, ["Om", "w0", "wa"]),
    "wfit": ("lsst/study.toml", CONTAMINATED, ["Om"]),
    "bao": ("des.toml", {}, ["Om", "w0", "wa"]),
}
Estimates = dict[str, tuple[float, float]]


def as_advised(text: str, likelihood: dict, free: tuple[str, ...] = (), cmb: bool = False) -> str:
    """The text of a cobaya.yaml with another likelihood, after the edits that its comments ask for and no others."""
    added = "".join(f"  {line}\n" for line in yaml.safe_dump(likelihood).splitlines())
    text = text.replace("\nlikelihood:\n", f"\nlikelihood:\n{added}")
    for name in free:
        text = re.sub(rf"  {name}: .*\n  # ({name}: .*# to free it)", r"  \1", text)
    return re.sub(r"  # (.*# for the CMB)", r"  \1", text) if cmb else text


def by_cobaya(file: Path, names: list[str]) -> Estimates:
    """The mean and width of each parameter in the chain of a Cobaya input."""
    subprocess.run([sys.executable, "-m", "cobaya", "run", "--force", file], check=True, capture_output=True)
    return moments(
        loadMCSamples(yaml.safe_load(file.read_text())["output"], settings={"ignore_rows": 0.2}), names
    )


def moments(chain: MCSamples, names: list[str]) -> Estimates:
    theirs = {"Om": "omegam", "w0": "w", "wa": "wa"}
    return {name: (chain.mean(theirs[name]), chain.std(theirs[name])) for name in names}


def with_bao(folder: Path, names: list[str]) -> tuple[Estimates, Estimates]:
    """From examples/desi_contours.py, which samples the sound horizon, and from cobaya.yaml, which samples H0."""
    sys.path.append(str(EXAMPLES))
    bao, example = Path(os.environ["TAUPROBE_DATA"], "bao"), import_module("desi_contours")
    text = as_advised(
        (folder / "cobaya.yaml").read_text(),
        {"desi_contours.DESI": {"python_path": str(EXAMPLES), "path": str(bao)}},
        free=("w", "wa") if "wa" in names else (),
    )
    (folder / "bao.yaml").write_text(text)
    reference = example.sample(folder, bao, "example", dark_energy="wa" in names, supernovae=True, seed=0)
    return moments(reference, names), by_cobaya(folder / "bao.yaml", names)


def by_least_squares(folder: Path) -> Estimates:
    """A fit to hubble.FITRES as wfit makes it: of MU against zHD alone, with MUERR and a free constant."""
    table = tauprobe.read_table(folder / "hubble.FITRES")
    z, mu, error = (table.numbers(name) for name in ("zHD", "MU", "MUERR"))
    fit = least_squares(
        lambda x: (mu - FlatLambdaCDM(70, x[0]).distmod(z).value - x[1]) / error, [0.3, 0.1], diff_step=1e-4
    )
    return {"Om": (fit.x[0], np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0]))}


def by_pyccl(folder: Path, names: list[str], priors: dict) -> Estimates:
    data = sacc.Sacc.load_fits(str(folder / "distances.sacc"))
    scale_factor = 1 / (1 + np.array(data.get_tag("z")))
    whitening, start = (
        np.linalg.inv(np.linalg.cholesky(data.covariance.dense)),
        {"Om": 0.3, "w0": -1.0, "wa": 0.1},
    )

    def residuals(x: np.ndarray) -> np.ndarray:
        values = dict(zip(names, x, strict=False))
        dark_energy = {name: values[name] for name in ("w0", "wa") if name in values}
        cosmology = pyccl.Cosmology(
            Omega_c=values["Om"] - 0.045, Omega_b=0.045, h=0.7, n_s=0.96, sigma8=0.8, **dark_energy
        )
        misfit = whitening @ (data.mean - pyccl.distance_modulus(cosmology, scale_factor) - x[-1])
        return np.append(
            misfit, [(values[name] - mean) / sd for name, (mean, sd) in priors.items() if name in values]
        )

    fit = least_squares(residuals, [*(start[name] for name in names), 0.1], "3-point", diff_step=1e-2)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    return {name: (fit.x[k], errors[k]) for k, name in enumerate(names)}


def by_wfit(folder: Path) -> Estimates:
    options = ["-lcdm", "-dompri", "10"]
    command = [os.environ["TAUPROBE_WFIT"], "hubble.FITRES", *options, "-cospar_yaml", "wfit.yaml"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    found = yaml.safe_load((folder / "wfit.yaml").read_text())["parameters"]["omega_m"]
    return {"Om": (found["value"], found["sigma"])}


def comparisons(
    case: str, result: tauprobe.Result, folder: Path
) -> Iterator[tuple[str, Estimates, Estimates]]:
    """Each tool's name, the estimates that it should give, and those that it does."""
    names = STUDIES[case][2]
    if case == "bao":
        yield "Cobaya, LCDM", *with_bao(folder, ["Om"])
        yield "Cobaya, w0waCDM", *with_bao(folder, names)
        return
    ours = {name: (result.parameters[name].value, result.parameters[name].sigma_total) for name in names}
    if case != "wfit":
        yield "Cobaya", ours, by_cobaya(folder / "cobaya.yaml", names)
        yield "pyccl", ours, by_pyccl(folder, names, result.log_likelihood.priors)
    if case != "lsst":
        yield "least squares", ours, by_least_squares(folder)
        yield "wfit", ours, by_wfit(folder)


def judge(table: Verdicts, case: str, tool: str, expected: Estimates, found: Estimates) -> None:
    for name, (value, error) in found.items():
        (ours, sigma), what = expected[name], f"{case}, {tool}, {name}"
        allowed = {"wfit": 0.5, "least squares": 0.0005 / sigma}.get(tool, 0.2)
        # A fit to hubble.FITRES leaves out some errors, and chains this short seldom visit the long tail of w0waCDM.
        ratios = (0, np.inf) if tool in ("wfit", "least squares", "Cobaya, w0waCDM") else (0.9, 1.1)
        table.row(
            case,
            tool,
            name,
            f"{ours:.4f} ± {sigma:.4f}",
            f"{value:.4f} ± {error:.4f}",
            table.within(what, (value - ours) / sigma, -allowed, allowed, "+.2f"),
            table.within(f"{what}, error", error / sigma, *ratios),
        )


def main() -> None:
    options = arguments(__doc__, list(STUDIES))
    table = Verdicts("case", "tool", "parameter", "ours", "theirs", "difference / σ", "ratio of errors")
    for case in options.cases:
        file, overrides, _ = STUDIES[case]
        result = tauprobe.run(EXAMPLES / file, None, overrides=overrides)
        with tempfile.TemporaryDirectory() as name:
            result.write(folder := Path(name))
            for tool, expected, found in comparisons(case, result, folder):
                judge(table, case, tool, expected, found)
    table.exit()


if __name__ == "__main__":
    main()
