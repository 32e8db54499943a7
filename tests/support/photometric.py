"""The surveys of `surveys.py` with photometric redshifts, from numpy alone.

True redshifts are drawn first and then measured, as in a real survey. The model goes the other way.
"""

import numpy as np

from support import surveys

SCATTER, DEGENERACY = 0.015, {"mB": 0.5, "x1": 1.0, "c": -0.9}
TAIL_FRACTION, TAIL_WIDTH = 0.1, 4.0


def catalogue(size=900, seed=0, bias=0.0, stated=1.0, tail=TAIL_FRACTION):
    """Most far objects are photometric. Their stated errors are `stated` times the width of the core."""
    table = surveys.catalogue(size, seed=seed)
    rng, z = np.random.default_rng([seed, 1]), table["zHD"]
    photometric = (z > 0.2) & (rng.random(size) < 0.7)
    scatter = SCATTER * (1 + z) * rng.lognormal(0, 0.2, size) * photometric
    width = scatter * np.where(rng.random(size) < tail, TAIL_WIDTH, 1)
    error = np.maximum(rng.normal(bias * photometric, width), 0.05 - z) * photometric
    true = {f"SIM_{name}": rng.normal(table[name], surveys.ERRORS[f"{name}ERR"]) for name in DEGENERACY}
    return {
        **table,
        **{name: table[name] + slope * error for name, slope in DEGENERACY.items()},
        "zHD": z + error,
        "zHDERR": np.where(photometric, stated * scatter, 1e-4),
        **true,
        "SIM_ZCMB": z,
        "SIM_DLMAG": surveys.modulus(z),
    }


def with_covariances(table, factor=1.0):
    """As SNANA writes a joint fit. The covariances with the redshift are `factor` times the right ones."""
    photometric = table["zHDERR"] > 1e-3
    variance, (m, x1, c) = table["zHDERR"] ** 2 * photometric, DEGENERACY.values()
    return {
        **table,
        **{
            f"{k}ERR": np.sqrt(table[f"{k}ERR"] ** 2 + variance * slope**2) for k, slope in DEGENERACY.items()
        },
        **{"cov_m_x1": variance * m * x1, "cov_m_c": variance * m * c, "cov_x1_c": variance * x1 * c},
        "cov_m_z": factor * variance * m,
        "COV_x1_zPHOT": factor * variance * x1,
        "COV_c_zPHOT": factor * variance * c,
        "OPT_PHOTOZ": photometric.astype(int),
    }


def observed(table):
    return {name: values for name, values in table.items() if not name.startswith("SIM_")}


def study(table, simulation=None, **keys):
    found = surveys.study(observed(table), **keys)
    if simulation is None:
        return found
    found["model"]["samples"][1]["detection"] = {}
    return {**found, "integration": {}, "simulations": {"file": simulation}}
