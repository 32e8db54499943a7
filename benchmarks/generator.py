"""Simulated surveys, made with numpy, astropy and scikit-learn alone: no code is shared with the likelihood."""

from functools import cache

import numpy as np
from astropy.cosmology import FlatwCDM
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingClassifier

TRUTH = {
    "Om": 0.32,
    "w0": -0.95,
    "M": -19.33,
    "alpha": 0.14,
    "beta": 3.0,
    "sigma_int": 0.11,
    "mass_step": 0.06,
}
FEATURES = ["m", "x1", "c", "z"]
CONTAMINANT_FRACTION = 0.35
CONTAMINANTS = [
    {
        "weight": 1.0,
        "offset": 0.6,
        "sigma": 0.4,
        "x1": {"mean": 0.0, "sd": 1.4},
        "c": {"mean": 0.08, "sd": 0.11},
    },
    {
        "weight": 2.0,
        "offset": 1.5,
        "sigma": 0.7,
        "x1": {"mean": 0.5, "sd": 1.8},
        "c": {"mean": 0.15, "sd": 0.15},
    },
]
CUTS = {"x1": [-3.0, 3.0], "c": [-0.3, 0.3]}
NEARBY_LIMIT, DISTANT_LIMIT, DISTANT_WIDTH = 18.3, 24.0, 0.25


def model_table(**changes) -> dict:
    """The study's [model]: the right family, with fiducial values that are not the true ones."""
    nearby = {"name": "nearby", "where": {"IDSURVEY": [1]}, "classified": False, "contaminated": False}
    samples = [
        {**nearby, "detection": {"limit": NEARBY_LIMIT}, "cuts": CUTS},
        {"name": "distant", "detection": {"limit": DISTANT_LIMIT, "width": DISTANT_WIDTH}, "cuts": CUTS},
    ]
    contaminants = [{"name": "cc", "fraction": 0.3, "components": CONTAMINANTS}]
    return {
        "kind": "survey",
        "cosmology": "wCDM",
        "mass_step": 0.04,
        "contaminants": contaminants,
        "samples": samples,
        **changes,
    }


@cache
def _moduli() -> tuple[np.ndarray, np.ndarray]:
    z = np.geomspace(0.01, 1.3, 2000)
    return np.log(z), FlatwCDM(H0=70, Om0=TRUTH["Om"], w0=TRUTH["w0"]).distmod(z).value


def _explode(rng: np.random.Generator, n: int, low: float, high: float, contaminated: bool) -> dict:
    z = (low**2.5 + rng.random(n) * (high**2.5 - low**2.5)) ** 0.4
    mass = rng.normal(10.1, 0.7, n)
    x1, c = rng.normal(0.1, 0.95, n), rng.normal(-0.01, 0.085, n)
    absolute = rng.normal(-TRUTH["alpha"] * x1 + TRUTH["beta"] * c, TRUTH["sigma_int"])
    absolute += np.where(mass > 10, -0.5, 0.5) * TRUTH["mass_step"]
    chances = np.array([1 - CONTAMINANT_FRACTION, CONTAMINANT_FRACTION / 3, CONTAMINANT_FRACTION * 2 / 3])
    kind = rng.choice(3, n, p=chances) if contaminated else np.zeros(n, dtype=int)
    for k, part in enumerate(CONTAMINANTS, start=1):
        rows = np.flatnonzero(kind == k)
        absolute[rows] = rng.normal(part["offset"], part["sigma"], len(rows))
        x1[rows], c[rows] = (rng.normal(part[key]["mean"], part[key]["sd"], len(rows)) for key in ("x1", "c"))
    # A peculiar velocity moves the true distance from that of the measured redshift.
    distance = np.interp(np.log(z + (1 + z) * rng.normal(0, 250 / 299_792.458, n)), *_moduli())
    m = TRUTH["M"] + absolute + distance + rng.normal(0, 0.055 * z)

    # Sky noise above a floor, on nights of varying quality.
    size = np.hypot(0.025, 0.045 * 10 ** (0.3 * (np.minimum(m, 26) - 23))) * rng.lognormal(0, 0.2, n)
    errors = size * np.array([[1.0], [9.0], [0.85]]) * rng.lognormal(0, [[0], [0.15], [0.05]], (3, n))
    correlation = np.array([[1, 0.25, 0.75], [0.25, 1, 0.05], [0.75, 0.05, 1]])
    noise = errors * (np.linalg.cholesky(correlation) @ rng.normal(size=(3, n)))
    x0 = 10 ** (-0.4 * (m + noise[0] - 10.635))
    to_flux = -x0 * np.log(10) / 2.5
    return {
        **{
            "zHD": z,
            "mB": m + noise[0],
            "x1": x1 + noise[1],
            "c": c + noise[2],
            "x0": x0,
            "HOST_LOGMASS": mass,
        },
        **dict(zip(("mBERR", "x1ERR", "cERR"), errors, strict=True)),
        "COV_x1_c": correlation[1, 2] * errors[1] * errors[2],
        "COV_x1_x0": correlation[0, 1] * errors[0] * errors[1] * to_flux,
        "COV_c_x0": correlation[0, 2] * errors[0] * errors[2] * to_flux,
        "is_Ia": (kind == 0).astype(int),
    }


def _features(table: dict) -> np.ndarray:
    return np.column_stack([table[name] for name in ("mB", "x1", "c", "zHD")])


@cache
def classifier() -> HistGradientBoostingClassifier:
    """Taught on Ia that are bright enough for a spectrum, so it cuts on brightness."""
    rng = np.random.default_rng(0)
    table = _explode(rng, 20_000, 0.1, 1.0, contaminated=True)
    wanted = table["is_Ia"] * (table["mB"] + rng.normal(0, 0.2, 20_000) < 23.9)
    return HistGradientBoostingClassifier(max_iter=30, random_state=0).fit(_features(table), wanted)


def survey(rng: np.random.Generator, nearby: int = 300, distant: int = 1700, largest_z: float = 0.85) -> dict:
    """The selected objects, as the columns of an SNANA table."""
    parts = []
    for number, wanted, low, high in (1, nearby, 0.02, 0.09), (2, distant, 0.1, largest_z):
        table = _explode(rng, 6 * wanted + 100, low, high, contaminated=number == 2)
        kept = (np.abs(table["x1"]) <= 3) & (np.abs(table["c"]) <= 0.3)
        if number == 1:
            kept &= table["mB"] <= NEARBY_LIMIT
        else:
            kept &= rng.random(len(kept)) < norm.cdf(DISTANT_LIMIT - table["mB"], scale=DISTANT_WIDTH)
            kept &= classifier().predict_proba(_features(table))[:, 1] >= 0.5
        rows = np.flatnonzero(kept)[:wanted]
        parts.append(
            {name: values[rows] for name, values in table.items()} | {"IDSURVEY": np.full(len(rows), number)}
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
