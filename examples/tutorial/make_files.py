"""Writes a toy survey's catalogue, and the classifier that selected it, into the working directory.

Nothing here uses tauprobe. docs/tutorial.md goes on from these two files.
"""

import joblib
import numpy as np
import pandas as pd
from astropy.cosmology import FlatLambdaCDM
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

COSMOLOGY = FlatLambdaCDM(H0=70, Om0=0.3)
FEATURES = ["zHD", "mB", "x1", "c"]
THRESHOLD = 0.9


def observe(
    rng: np.random.Generator, size: int, redshifts: tuple[float, float], limit: float
) -> pd.DataFrame:
    """The light-curve fits of those among `size` supernovae that are detected and pass the usual cuts."""
    z = rng.uniform(*np.square(redshifts), size) ** 0.5
    x1, colour, reddening = rng.normal(0, 1, size), rng.normal(-0.07, 0.05, size), rng.exponential(0.1, size)
    M = rng.normal(-19.4, 0.06, size) - 0.15 * x1 + 2.1 * colour + rng.normal(3.5, 0.8, size) * reddening
    is_ia = rng.random(size) < 0.7
    core_collapse = rng.normal([-17.9, 0.0, 0.2], [0.55, 1.5, 0.2], (size, 3)).T
    true = np.where(is_ia, [M, x1, colour + reddening], core_collapse)
    true[0] += COSMOLOGY.distmod(z).value + rng.normal(0, 0.055 * z)

    m_err = 0.06 * 10 ** (0.12 * np.minimum(true[0] - limit, 2)) * rng.lognormal(0, 0.2, size)
    errors = np.outer([1, 6, 0.7], m_err)
    columns = dict(zip(["mB", "x1", "c"], rng.normal(true, errors), strict=True))
    columns |= dict(zip(["mBERR", "x1ERR", "cERR"], errors, strict=True))
    columns |= dict.fromkeys(["cov_m_x1", "cov_m_c", "cov_x1_c"], 0.0)
    z_measured = z + (1 + z) * rng.normal(0, 250 / 299_792.458, size)
    fits = pd.DataFrame({"zHD": z_measured, "zHEL": z_measured, **columns, "is_ia": is_ia})
    detected = fits["mB"] < rng.normal(limit, 0.25, size)
    return fits[detected & (fits["x1"].abs() < 3) & (fits["c"].abs() < 0.3)]


def two_surveys(rng: np.random.Generator, size: int) -> pd.DataFrame:
    nearby = observe(rng, size // 6, (0.03, 0.1), limit=19.0).assign(survey="nearby")
    distant = observe(rng, size, (0.1, 0.8), limit=23.5).assign(survey="distant")
    return pd.concat([nearby, distant], ignore_index=True)


def main() -> None:
    rng = np.random.default_rng(1)
    training = two_surveys(rng, 12_000)
    classifier = make_pipeline(StandardScaler(), MLPClassifier((32,), max_iter=500, random_state=0))
    classifier.fit(training[FEATURES], training["is_ia"])
    joblib.dump(classifier, "classifier.joblib")

    candidates = two_surveys(rng, 3000)
    catalogue = candidates[classifier.predict_proba(candidates[FEATURES])[:, 1] >= THRESHOLD]
    catalogue.drop(columns="is_ia").to_csv("catalogue.csv", index_label="CID", float_format="%.5f")
    print(f"The classifier kept {len(catalogue):,} of {len(candidates):,} candidates:")
    for is_ia, name in (True, "Ia"), (False, "core-collapse supernovae"):
        kept, total = (np.sum(table["is_ia"] == is_ia) for table in (catalogue, candidates))
        print(f"  {kept:,} of {total:,} {name}")


if __name__ == "__main__":
    main()
