"""Systematics: Union3.1 beside its published result, and the pulls of Ωm over synthetic surveys.

The synthetic surveys come from numpy and astropy alone. Their systematics are drawn from the priors, and change the
measured values before detection and cuts act on them, as a wrong calibration would.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy import special

import tauprobe
from parallel import each
from verdicts import Verdicts, arguments

UNION3 = Path(__file__).parents[1] / "examples" / "union3.toml"
OM, ERRORS, WIDTH = 0.32, {"mB": 0.05, "x1": 0.4, "c": 0.03}, 0.25
SAMPLES = {"near": (0.02, 0.09, 18.5, 150), "wide": (0.1, 0.45, 22.0, 200), "deep": (0.3, 0.95, 24.2, 250)}
"""The range of redshift, the limit and the number of selected objects."""
BANDS = 4


def union3(table: Verdicts) -> None:
    seconds, results = [], []
    for overrides in {"systematics": []}, {}:
        started = time.process_time()
        results.append(tauprobe.run(UNION3, None, overrides=overrides))
        seconds.append(time.process_time() - started)
    without, Om = (result.parameters["Om"] for result in results)
    table.table("Union3.1", "Ωm", "error", "mc_error", "CPU seconds", "ratio")
    table.row(
        "without systematics",
        f"{without.value:.4f}",
        f"{without.sigma:.4f}",
        f"{without.mc_error:.4f}",
        f"{seconds[0]:.0f}",
        "",
    )
    table.row(
        f"with {len(results[1].systematics['nuisances'])}",
        f"{Om.value:.4f}",
        table.within("sigma_total", Om.sigma_total, 0.020, 0.031, ".4f"),
        f"{Om.mc_error:.4f}",
        f"{seconds[1]:.0f}",
        table.within("time with systematics over that without", seconds[1] / seconds[0], high=2),
    )
    table.row("published", "0.334", "+0.025 −0.024", "", "", "")
    print("", *results[1].warnings, sep="\n")


def derivatives(z: np.ndarray, sample: np.ndarray, sky: np.ndarray) -> np.ndarray:
    """Shape (objects, 3, systematics): zero points of bands that move with redshift, and a map of extinction."""
    columns = []
    for k, (low, high, *_) in enumerate(SAMPLES.values()):
        for band in np.linspace(0, 1, BANDS):
            place = (z - low) / (high - low) - band
            weight = 0.012 * (sample == k) * np.exp(-(place**2) / 0.3)
            columns.append([weight, 3 * weight * place, weight * place])
    columns.append([0.03 * sky, 0 * sky, 0.006 * sky])
    return np.transpose(columns, (2, 1, 0))


def survey(rng: np.random.Generator, moduli: tuple[np.ndarray, np.ndarray], folder: Path) -> dict:
    sample = np.repeat(np.arange(len(SAMPLES)), 1500)
    low, high, limit, wanted = np.array(list(SAMPLES.values()))[sample].T
    z, sky = rng.uniform(low, high), rng.exponential(1, len(sample))
    x1, c = rng.normal(0.1, 0.95, len(z)), rng.normal(-0.01, 0.08, len(z))
    m = rng.normal(-19.33 + np.interp(np.log(z), *moduli) - 0.14 * x1 + 3.0 * c, 0.11)
    values = rng.normal(np.column_stack([m, x1, c]), list(ERRORS.values()))

    def retrained(values: np.ndarray) -> np.ndarray:
        """A change of the light-curve model, which also rescales x1 and c."""
        return np.column_stack([0.02 * z**2, 0.02 * values[:, 1], 0.02 * values[:, 2] + 0.004 * z])

    tabled = derivatives(z, sample, sky)
    values -= tabled @ rng.normal(size=tabled.shape[2]) + rng.normal() * retrained(values)
    values[:, 0] -= 0.015 * rng.normal() * (sample == 0) + 0.02 * rng.normal() * z
    kept = (rng.random(len(z)) < special.ndtr((limit - values[:, 0]) / WIDTH)) & (np.abs(values[:, 2]) < 0.2)
    kept &= np.concatenate([np.cumsum(kept[sample == k]) for k in range(len(SAMPLES))]) <= wanted

    name, rows = np.arange(len(z)), np.flatnonzero(kept)
    catalogue = {"CID": name, "IDSURVEY": sample, "zHD": z, **dict(zip(ERRORS, values.T, strict=True))}
    refit = catalogue | dict(zip(ERRORS, (values + 2 * retrained(values)).T, strict=True))
    catalogue |= {f"{key}ERR": np.full(len(z), error) for key, error in ERRORS.items()}
    # The refit is in another order, and has lost a few objects.
    refitted = rng.permutation(rows)[10:]
    labels = [f"zero_{k}" for k in range(tabled.shape[2])]
    np.savez(folder / "d.npz", name=name[rows], systematic=labels, d_mBx1c=tabled[rows])
    samples = [
        {
            "name": key,
            "where": {"IDSURVEY": [k]},
            "detection": {"limit": one[2], "width": WIDTH},
            "cuts": {"c": [-0.2, 0.2]},
        }
        for k, (key, one) in enumerate(SAMPLES.items())
    ]
    return {
        "model": {"kind": "survey", "lensing": 0, "peculiar_velocity": 0, "samples": samples},
        "data": {"file": {key: column[rows] for key, column in catalogue.items()}},
        "systematics": [
            {"derivatives": folder / "d.npz"},
            {
                "name": "retrained",
                "file": {key: column[refitted] for key, column in refit.items()},
                "scale": 0.5,
            },
            {"sample": "near", "offset": 0.015},
            {"drift": 0.02},
        ],
        "integration": {"method": "sobol", "queries": 16_384},
    }


def fitted(moduli: tuple[np.ndarray, np.ndarray], seed: int) -> list[float]:
    """One survey's Ωm less the truth, with and without systematics; its two errors; and whether it was warned."""
    with tempfile.TemporaryDirectory() as folder:
        result = tauprobe.run(survey(np.random.default_rng(seed), moduli, Path(folder)), None, seed=seed)
    Om, without = result.parameters["Om"], result.systematics["without"]["Om"]
    warned = any("further than their priors" in text for text in result.warnings)
    return [Om.value - OM, without["value"] - OM, Om.sigma, Om.sigma_total, warned]


def pulls(table: Verdicts, repeats: int) -> None:
    z = np.geomspace(0.01, 1, 2000)
    moduli = np.log(z), FlatLambdaCDM(70, OM).distmod(z).value
    miss, miss_without, sigma, total, warned = np.transpose(each(partial(fitted, moduli), range(repeats)))
    table.table(f"{repeats} surveys", "mean error", "mean pull", "width")
    for name, pull, error, low, high in (
        ("by sigma_total", miss / total, total, 0.85, 1.15),
        ("by sigma", miss / sigma, sigma, 1.3, np.inf),
        ("the fit without systematics", miss_without / sigma, sigma, 1.3, np.inf),
    ):
        width = table.within(f"width {name}", pull.std(ddof=1), low, high)
        table.row(name, f"{error.mean():.4f}", f"{pull.mean():+.2f}", width)
    print(f"\n{warned.sum():.0f} were warned of a pull.")


def main() -> None:
    options, table = arguments(__doc__, ["union3", "pulls"]), Verdicts()
    if "union3" in options.cases:
        union3(table)
    if "pulls" in options.cases:
        pulls(table, options.repeats or 100)
    table.exit()


if __name__ == "__main__":
    main()
