"""The truth that a run reads from a table of simulated fits, against the values that generated the table."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import Flatw0waCDM

import tauprobe

SIZE, M, SIGMA = 3000, -19.25, 0.07
ERRORS = {"mB": 0.03, "x1": 0.2, "c": 0.02}
POPULATIONS = ["x1_mean", "x1_sd", "c_mean", "c_sd"]


def simulation(seed, size=SIZE, cosmology=(0.3, -1, 0), alpha=0.13, beta=2.8, step=0.0, grey=0.0, dust=None):
    """`alpha`, `beta` and the offset `grey` may be grids. `dust` is (E(B−V), R_V, its scatter) in each kind of host."""
    rng = np.random.default_rng(seed)
    z, massive = rng.uniform(0.03, 1.1, size), rng.random(size) < 0.6
    z_hel = z + rng.normal(0, 0.001, size)
    Om, w0, wa = cosmology
    modulus = Flatw0waCDM(70, Om, w0=w0, wa=wa).distmod(z).value + 5 * np.log10((1 + z_hel) / (1 + z))
    alpha, beta, grey = (rng.choice(np.atleast_1d(grid), size) for grid in (alpha, beta, grey))
    grey = grey + np.where(massive, -step / 2, step / 2)
    x1, c = rng.normal(0.2, 0.9, size), rng.normal(-0.03, 0.06, size)
    true = {"mB": rng.normal(M + modulus + grey - alpha * x1 + beta * c, SIGMA), "x1": x1, "c": c}
    recorded = {"ZCMB": z, "DLMAG": modulus, "alpha": alpha, "beta": beta, "gammaDM": grey, "GENTYPE": 1}
    if dust is not None:
        scale, mean, sd = np.array(dust)[massive.astype(int)].T
        reddening, R_V = rng.exponential(scale), rng.normal(mean, sd)
        true |= {"mB": true["mB"] + (R_V + 1) * reddening, "c": c + reddening}
        recorded |= {"AV": R_V * reddening, "RV": R_V}
    return pd.DataFrame(
        {
            **{"zHD": z, "zCMB": z, "zHEL": z_hel, "HOST_LOGMASS": np.where(massive, 10.8, 9.2)},
            **{name: rng.normal(true[name], error) for name, error in ERRORS.items()},
            **{f"{name}ERR": error for name, error in ERRORS.items()},
            **dict.fromkeys(("cov_m_x1", "cov_m_c", "cov_x1_c"), 0.0),
            **{f"SIM_{name}": values for name, values in recorded.items()},
        }
    )


def run(table, catalogue=None, model=None, **keys):
    """The result, and the truth that it read. The catalogue is by default the table's first rows, taken out of it."""
    if catalogue is None:
        catalogue, table = table[:300], table[300:]
    sample = {"errors": {"m": ERRORS["mB"], "slope": 0}}
    study = {
        "model": {
            "kind": "survey",
            "lensing": 0,
            "peculiar_velocity": 0,
            "samples": [sample],
            **(model or {}),
        },
        "data": {"file": catalogue[[name for name in catalogue if not name.startswith("SIM_")]]},
        "simulations": {"file": table, **keys},
    }
    result = tauprobe.run(study, None)
    return result, result.integration["simulations"]["fitted"]["truth"]


def assert_recovered(result, **expected):
    for name, value in expected.items():
        found = result.parameters[name]
        assert abs(found.value - value) < 3.5 * np.hypot(found.sigma, found.mc_error), name


def test_the_cosmology_the_standardization_and_the_populations_are_those_simulated():
    table = simulation(0, cosmology=(0.35, -0.8, -0.9), step=0.08)
    _, truth = run(table, model={"mass_step": 0.0})
    assert [truth[name] for name in ("Om", "w0", "wa")] == pytest.approx([0.35, -0.8, -0.9], abs=2e-3)
    assert [truth[name] for name in ("alpha", "beta", "mass_step")] == pytest.approx([0.13, 2.8, 0.08])
    # The rest are fitted to the nearest 40% of the rows. Each has its value, and the scatter for one row.
    residual = np.linalg.norm([SIGMA, 0.03, 0.13 * 0.2, 2.8 * 0.02])
    x1, c = np.hypot(0.9, 0.2), np.hypot(0.06, 0.02)
    fitted = {"M": (M, residual), "x1_mean": (0.2, x1), "c_mean": (-0.03, c)}
    for name, value, total in ("sigma_int", SIGMA, residual), ("x1_sd", 0.9, x1), ("c_sd", 0.06, c):
        fitted[name] = value, total**2 / value / np.sqrt(2)
    for name, (value, scatter) in fitted.items():
        assert truth[name] == pytest.approx(value, abs=3.5 * scatter / np.sqrt(0.4 * SIZE)), name


def test_a_mass_step_is_measured_from_a_simulation_that_has_another():
    catalogue = simulation(1, 600, step=-0.02)
    result, truth = run(simulation(2, step=0.05), catalogue, {"mass_step": 0.0, "fixed": POPULATIONS})
    assert truth["mass_step"] == pytest.approx(0.05)
    assert_recovered(result, mass_step=-0.02, M=M, Om=0.3)


def test_grids_of_alpha_beta_and_offsets_are_undone():
    table = simulation(3, 6000, alpha=[0.09, 0.19], beta=[2.4, 3.4], grey=[-0.08, 0.08])
    result, truth = run(table, simulation(4, 600), {"mass_step": 0.0})
    assert [truth[name] for name in ("alpha", "beta", "mass_step")] == pytest.approx([0.14, 2.9, 0])
    # M is fitted in one of the eight cells, where the residuals scatter by 0.11.
    assert truth["M"] == pytest.approx(M, abs=3.5 * 0.11 / np.sqrt(0.4 * 6000 / 8))
    assert_recovered(result, alpha=0.13, beta=2.8, sigma_int=SIGMA, M=M, Om=0.3)


def test_the_dust_in_each_kind_of_host_is_that_simulated_despite_a_cut_on_colour():
    dust = {"low": (0.07, 3.2, 0.7), "high": (0.12, 2.1, 0.4)}
    table = simulation(5, 8000, beta=2.0, dust=list(dust.values()))
    table = table[table["c"] < 0.3]
    by_host = {
        name: {"low": start, "high": start}
        for name, start in (("reddening", 0.1), ("R_V", 2.5), ("R_V_sd", 1))
    }
    _, truth = run(
        table, model={"dust": by_host, "fixed": [*POPULATIONS, "x1_skew"], "c": {"mean": -0.03, "sd": 0.06}}
    )
    assert truth["beta"] == pytest.approx(2.0)
    for (host, (scale, mean, sd)), share in zip(dust.items(), (0.4, 0.6), strict=True):
        rows = share * len(table)
        # The reddening comes from the nearest 40% below E(B−V) = 0.2, whose variance is the information on 1 / scale.
        below = -np.expm1(-0.2 / scale)
        variance = scale**2 - 0.2**2 * (1 - below) / below**2
        error = scale**2 / np.sqrt(variance * 0.4 * rows * below)
        assert truth[f"reddening_{host}"] == pytest.approx(scale, abs=3.5 * error)
        assert truth[f"R_V_{host}"] == pytest.approx(mean, abs=3.5 * sd / np.sqrt(rows))
        assert truth[f"R_V_sd_{host}"] == pytest.approx(sd, abs=3.5 * sd / np.sqrt(2 * rows))


def test_each_contaminants_fraction_is_its_share_of_the_rows_that_earlier_ones_leave():
    table = simulation(6, 1000)
    table["SIM_GENTYPE"] = np.resize([20, 30, 30, 1, 1, 1, 1, 1, 1, 1], len(table))
    table["mB"] += table["SIM_GENTYPE"].map({1: 0.0, 20: 1.0, 30: 2.0})
    shape = {
        "sigma": 0.1,
        "alpha": 0.13,
        "beta": 2.8,
        "x1": {"mean": 0.2, "sd": 0.9},
        "c": {"mean": -0.03, "sd": 0.06},
    }
    contaminants = [
        {"name": name, "fraction": 0.5, "components": [{"offset": offset, **shape}]}
        for name, offset in (("Ibc", 1.0), ("II", 2.0))
    ]
    types = {name: {"SIM_GENTYPE": code} for name, code in (("Ia", 1), ("Ibc", 20), ("II", 30))}
    _, truth = run(table, model={"contaminants": contaminants}, types=types)
    assert (truth["Ibc_fraction"], truth["II_fraction"]) == pytest.approx((1 / 10, 2 / 9))
