"""hubble.FITRES: each object's distance, as SNANA's wfit and create_covariance read it."""

from pathlib import Path

import numpy as np

from tauprobe.arrays import Columns
from tauprobe.inference.fitting.nodes import trend
from tauprobe.results.analysis import Analysis
from tauprobe.tables.writing import write_snana

_LARGEST_ERROR = 500.0
"""Short of 999, which SNANA takes for a missing value."""
_COMMENTS = (
    "MU is the standardized mB, less M and biasCor_mu, plus MUTREND, for an object taken to be an Ia.",
    "biasCor_mu is the mean residual that selection gives at this redshift, under the fitted model.",
    "MUTREND is small and smooth in redshift. It makes a chi-squared fit agree with the likelihood.",
    "MUERR = MUERR_IA / sqrt(PROBIA), so that a chi-squared fit weights each object by its chance of being an Ia.",
    "A fit to MU neglects systematics and the errors of the standardization and biasCor_mu; distances.txt has them.",
)


def write_hubble_table(path: Path, objects: Columns, analysis: Analysis) -> None:
    labels, chance = analysis.data.labels, objects[f"probability_{analysis.problem.model.populations[0]}"]
    error = np.minimum(objects["mu_error"] / np.sqrt(np.maximum(chance, 1e-300)), _LARGEST_ERROR)
    added = trend(analysis.outcome.fit, objects["mu"] - objects["mu_fitted"], error**-2)
    columns = {
        "CID": objects["id"],
        "SAMPLE": objects["sample"],
        "zHD": objects["z"],
        "zHEL": objects["z_hel"],
        "MU": objects["mu"] + added,
        "MUERR": error,
        "MUMODEL": objects["mu_fitted"],
        "biasCor_mu": objects["mu_bias"],
        "PROBIA": chance,
        "MUERR_IA": objects["mu_error"],
        "MUTREND": added,
        "PROBCC_BEAMS": 1 - chance,
        "IDSURVEY": _survey_numbers(labels.get("IDSURVEY"), analysis.data.catalogue.objects["sample"]),
        "FIELD": np.where(field == "", objects["sample"], field)
        if (field := labels.get("FIELD")) is not None
        else objects["sample"],
    }
    write_snana(path, columns, _COMMENTS)


def _survey_numbers(written: np.ndarray | None, sample: np.ndarray) -> np.ndarray:
    """The catalogue's own, if all are whole numbers, and otherwise the samples', counted from 1."""
    codes = [] if written is None else written.tolist()
    return np.array(codes, dtype=int) if codes and all(map(str.isdecimal, codes)) else sample.astype(int) + 1
