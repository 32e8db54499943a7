"""Combine a survey's distances with DESI's BAO in Cobaya, and draw the w0–wa contours with getdist.

    python -m pip install '.[cobaya]'    # in the clone
    tauprobe run examples/des.toml --out out/des
    python examples/desi_contours.py out/des $TAUPROBE_DATA/bao

It starts from the cobaya.yaml of that folder, and writes chains/ and w0_wa.png there.
BAO data: DESI Collaboration 2025.
"""

import argparse
from pathlib import Path
from typing import ClassVar

import cobaya
import numpy as np
from cobaya.likelihoods.base_classes import BAO
from cobaya.yaml import yaml_load_file
from getdist import plots

# Roughly the posterior of omegam, rdrag, w and wa, as the first proposal of the chain with dark energy.
WIDTHS = np.array([0.02, 1.0, 0.06, 0.45])
CORRELATION = np.array(
    [[1, -0.3, 0.45, -0.83], [-0.3, 1, -0.45, 0.2], [0.45, -0.45, 1, -0.78], [-0.83, 0.2, -0.78, 1]]
)


class DESI(BAO):
    """Cobaya's own BAO likelihood, on files at `path` in place of its data package."""

    install_options: ClassVar = {}
    path = None
    measurements_file = "desi_gaussian_bao_ALL_GCcomb_mean.txt"
    cov_file = "desi_gaussian_bao_ALL_GCcomb_cov.txt"


def free(low, high, start, step, label):
    reference = {"dist": "norm", "loc": start, "scale": step}
    return {"prior": {"min": low, "max": high}, "ref": reference, "proposal": step, "latex": label}


def sample(folder, bao, name, dark_energy, supernovae, seed):
    info = yaml_load_file(str(folder / "cobaya.yaml"))
    info["likelihood"] = {
        **(info["likelihood"] if supernovae else {}),
        "desi": {"external": DESI, "path": str(bao)},
    }
    info["params"] |= {
        "omegam": free(0.1, 0.6, 0.31, 0.003, r"\Omega_\mathrm{m}") | {"drop": True},
        # BAO measure only H0 times the sound horizon. With the horizon free, H0 and the baryons can be fixed.
        "H0": 70,
        "ombh2": 0.022,
        "rdrag": free(100, 200, 143, 0.4, r"r_\mathrm{d}"),
        "w": free(-3, 1, -0.8, 0.02, "w_0") if dark_energy else -1,
        "wa": free(-3, 2, -0.6, 0.1, "w_a") if dark_energy else 0,
    }
    info["prior"] = {"early_matter_domination": "lambda w, wa: 0 if w + wa < 0 else -np.inf"}
    info["sampler"]["mcmc"] = {"Rminus1_stop": 0.01, "max_tries": np.inf, "seed": seed}
    if dark_energy:
        proposal = {
            "covmat_params": ["omegam", "rdrag", "w", "wa"],
            "covmat": CORRELATION * np.outer(WIDTHS, WIDTHS),
        }
        info["sampler"]["mcmc"] |= {"Rminus1_stop": 0.03, **proposal}
    info |= {"output": str(folder / "chains" / name), "force": True, "debug": 30}
    return cobaya.run(info)[1].samples(skip_samples=0.3, to_getdist=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the --out folder of a survey")
    parser.add_argument("bao", type=Path, help="the folder of DESI DR2's means and covariance")
    parser.add_argument("--seed", type=int, default=0, help="of the chains (default: %(default)s)")
    options = parser.parse_args()
    for path in options.folder / "cobaya.yaml", options.bao / DESI.measurements_file:
        if not path.is_file():
            parser.error(f"{path} does not exist")

    for name, dark_energy, supernovae in (
        ("desi_lcdm", False, False),
        ("supernovae_desi_lcdm", False, True),
        ("supernovae_desi_w0wa", True, True),
    ):
        chain = sample(options.folder, options.bao, name, dark_energy, supernovae, options.seed)
        shown = ("omegam", "w", "wa") if dark_energy else ("omegam",)
        print(
            name,
            *(f"{one} = {chain.mean(one):.4f} ± {chain.std(one):.4f}" for one in shown),
            sep="  ",
            flush=True,
        )

    plotter = plots.get_single_plotter(width_inch=5)
    plotter.plot_2d(chain, "w", "wa", filled=True, lims=[-1.1, -0.5, -2.4, 1.2])
    plotter.add_x_marker(-1)
    plotter.add_y_marker(0)
    plotter.add_legend(["Supernovae + DESI BAO"], legend_loc="lower left")
    plotter.export(str(options.folder / "w0_wa.png"), dpi=150)
    print(f"Wrote {options.folder / 'w0_wa.png'}")


if __name__ == "__main__":
    main()
