"""New mocks with photometric redshifts, made and fitted by jax-snana. photoz.py describes their use.

One set of light curves is simulated, in another cosmology than that of the mocks E and F. It is fitted at the true
redshifts, and then once for each fault of the hosts' photometric redshifts. Each step is kept in the folder, so a
run that is stopped can go on. To do one step: python benchmarks/photoz_mocks.py spectroscopic
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits

import jax_snana
from jax_snana import OM, W

FOLDER = Path("out/photoz/mocks").resolve()
PHOTOZ = jax_snana.DUST.parent / "photoz"
CUTS = "abs(x1) < 3 & abs(c) < 0.3 & x1ERR < 1 & PKMJDERR < 2 & zHD > 0.025"
HOST_BIAS = 0.03
OUTLIERS, MORE_OUTLIERS, OUTLIER_SCATTER = 0.04, 0.12, 0.2
GENERATED = 9000
"""Ia, before any selection."""


def mock(name: str) -> Path:
    """The table "spectroscopic", or a mixed one: "biased" or "outliers"."""
    if not (path := FOLDER / f"{name}.FITRES").exists():
        rows = _spectroscopic() if name == "spectroscopic" else _mixed(name)
        # The nearby survey is pure, and has the cut on FITPROB that the mocks E and F give it.
        rows = rows.query(f"{CUTS} & (FIELD != 'LOWZ' | FITPROB > 0.001)")
        jax_snana.write(rows.assign(IDSURVEY=np.where(rows["FIELD"] == "LOWZ", 150, 10)), path)
    return path


def _call(folder: Path, command: str) -> None:
    salt = next(jax_snana.ENVIRONMENT.glob("lib/*/site-packages/jax_snlc_core/data/models/SALT3.DOVEKIE"))
    jax_snana.call(folder, command, SNDATA_ROOT=FOLDER / "inputs", SALT3=salt)


def _simulate() -> None:
    inputs = FOLDER / "inputs"
    for source in jax_snana.DUST, PHOTOZ:
        for file in filter(Path.is_file, (source / "inputs").rglob("*")):
            (target := inputs / file.relative_to(source / "inputs")).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    for k, (name, version, number) in enumerate(
        [("ia", "dia", GENERATED), ("cc", "dcc", 2.5 * GENERATED), ("lowz_A", "lowz", 2400)]
    ):
        text = (path := inputs / f"sim_{name}.input").read_text()
        for key, value in ("OMEGA_MATTER", OM), ("OMEGA_LAMBDA", 1 - OM), ("w0_LAMBDA", W):
            text = re.sub(rf"^{key}:.*", f"{key}: {value:g}", text, flags=re.MULTILINE)
        path.write_text(text)
        if not list(FOLDER.glob(f"V_{version}/*HEAD*")):
            options = f"NGENTOT_LC {number:.0f} RANSEED {2511 + k} CIDOFF {(k + 2) * 1_000_000}"
            _call(FOLDER, f"snlc_sim {path} GENVERSION V_{version} {options}")


def _spectroscopic() -> pd.DataFrame:
    if not (path := FOLDER / "ALL.FITRES.TEXT").exists():
        _simulate()
        _call(FOLDER, f"snlc_fit {FOLDER}/inputs/fit_des.nml MAXITER_ROUND1 6 MAXITER_ROUND2 4")
    return jax_snana.read(path)


def _mixed(name: str) -> pd.DataFrame:
    exact, folder = _spectroscopic(), FOLDER / name
    if not (path := folder / "PZ.FITRES.TEXT").exists():
        photometric = []
        for k, version in enumerate(("V_dia", "V_dcc")):
            shutil.copytree(FOLDER / version, folder / version, dirs_exist_ok=True)
            for head in sorted((folder / version).glob("*HEAD*")):
                photometric += _change_hosts(head, name, np.random.default_rng(k))
        (folder / "photometric.txt").write_text("\n".join(photometric) + "\n")
        options = "MAXITER_ROUND1 8 MAXITER_ROUND2 5 SNCID_LIST_FILE photometric.txt"
        _call(folder, f"snlc_fit {FOLDER}/inputs/fit_photoz.nml {options}")
    refitted = np.loadtxt(folder / "photometric.txt", dtype=int)
    rows = pd.concat([exact[~exact["CID"].isin(refitted)].assign(OPT_PHOTOZ=0), jax_snana.read(path)])
    return rows.fillna(-9)


def _change_hosts(head: Path, name: str, rng: np.random.Generator) -> list[str]:
    """Put the fault into one file's photometric redshifts, and give the objects whose hosts have no spectrum."""
    with fits.open(head, mode="update") as file:
        rows = file[1].data
        z, mass = rows["SIM_REDSHIFT_CMB"], rows["HOSTGAL_LOGMASS"]
        spectrum = rng.random(len(z)) < 1 / (1 + np.exp((z - 0.40 - 0.12 * (mass - 10)) / 0.08))
        if name == "biased":
            rows["HOSTGAL_PHOTOZ"] += HOST_BIAS
        else:
            wrong = rng.random(len(z)) < (MORE_OUTLIERS - OUTLIERS) / (1 - OUTLIERS)
            scattered = np.maximum(z + OUTLIER_SCATTER * (1 + z) * rng.normal(size=len(z)), 0.01)
            rows["HOSTGAL_PHOTOZ"] = np.where(wrong, scattered, rows["HOSTGAL_PHOTOZ"])
        return [str(one).strip() for one in rows["SNID"][~spectrum]]


if __name__ == "__main__":
    for one in sys.argv[1:]:
        print(mock(one))
