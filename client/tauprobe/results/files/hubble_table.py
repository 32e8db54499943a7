"""hubble.FITRES: each object's distance, as SNANA's wfit and create_covariance read it."""

from pathlib import Path

import numpy as np

from tauprobe.arrays import Columns
from tauprobe.inference.fitting.nodes import trend
from tauprobe.report.verdict import BLINDED
from tauprobe.results.analysis import Analysis
from tauprobe.tables.writing import write_snana

_LARGEST_ERROR = 500.0
"""Short of 999, which SNANA takes for a missing value."""
_COMMENTS = (
    "MU is the standardized mB, less M, biasCor_mu and MUHEL, plus MUTREND, for an object taken to be an Ia.",
    "biasCor_mu is the mean residual that selection gives at this redshift, under the fitted model.",
    "MUHEL = 5 log10[(1 + zHEL_OBS) / (1 + zHD)] is a term that wfit leaves out. Since MU lacks it too, zHEL = zHD.",
    "MUTREND is small and smooth in redshift. It makes a chi-squared fit agree with the likelihood.",
    "MUERR = MUERR_IA / sqrt(PROBIA), so that a chi-squared fit weights each object by its chance of being an Ia.",
    "A fit to MU neglects systematics and the errors of the standardization and biasCor_mu; distances.txt has them.",
)


def write_hubble_table(path: Path, objects: Columns, analysis: Analysis) -> None:
    """A fitter gets the same residuals from this table whether it uses 1 + zHD, as wfit does, or 1 + zHEL."""
    data, chance = analysis.data, objects[f"probability_{analysis.problem.model.populations[0]}"]
    error = np.minimum(objects["mu_error"] / np.sqrt(np.maximum(chance, 1e-300)), _LARGEST_ERROR)
    added = trend(analysis.outcome.fit, objects["mu"] - objects["mu_fitted"], error**-2)
    heliocentric = 5 * np.log10((1 + objects["z_hel"]) / (1 + objects["z"]))
    columns = {
        "CID": objects["id"],
        "SAMPLE": objects["sample"],
        "zHD": objects["z"],
        "zHEL": objects["z"],
        "MU": objects["mu"] - heliocentric + added,
        "MUERR": error,
        "MUMODEL": objects["mu_fitted"] - heliocentric,
        "biasCor_mu": objects["mu_bias"],
        "PROBIA": chance,
        "MUERR_IA": objects["mu_error"],
        "MUTREND": added,
        "PROBCC_BEAMS": 1 - chance,
        "IDSURVEY": _survey_numbers(data.labels.get("IDSURVEY"), data.catalogue.objects["sample"]),
        "FIELD": np.where(field == "", objects["sample"], field)
        if (field := data.labels.get("FIELD")) is not None
        else objects["sample"],
        "zHEL_OBS": objects["z_hel"],
        "MUHEL": heliocentric,
    }
    # SNANA blinds only real data, and looks for this key in the first ten lines.
    real = analysis.study.data.file is not None and not data.from_simulation
    write_snana(
        path, columns, [f"ISDATA_REAL: {int(real)}", *[BLINDED] * (analysis.key is not None), *_COMMENTS]
    )


def _survey_numbers(written: np.ndarray | None, sample: np.ndarray) -> np.ndarray:
    """Each object's IDSURVEY: the catalogue's, if all are whole numbers, or else its sample's number from 1."""
    codes = [] if written is None else written.tolist()
    return np.array(codes, dtype=int) if codes and all(map(str.isdecimal, codes)) else sample.astype(int) + 1
