"""Whether a sample holds other things than Ia, and what they look like."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inputs.recommended.rows import Rows

CORE_COLLAPSE = [
    {"weight": 0.46, "offset": 1.15, "sigma": 0.64, "alpha": 0.04, "beta": 0.75}
    | {"x1": {"mean": 2.6, "sd": 1.0}, "c": {"mean": 0.08, "sd": 0.24}},
    {"weight": 0.54, "offset": 1.45, "sigma": 0.55, "alpha": 0.08, "beta": 0.54}
    | {"x1": {"mean": -0.4, "sd": 1.3}, "c": {"mean": 0.21, "sd": 0.21}},
]
"""Two normals fitted to the simulated DES core-collapse supernovae of Möller & de Boissière (2020)."""
_FAINT, _NOTABLE = 0.8, 0.015
_TRUTH = re.compile("PERFECT|TRUE|TRUTH|IDEAL|ORACLE|BEAMS|_(SIM|GEN(TYPE)?)(_|$)", re.IGNORECASE)
"""Parts of the names of columns that hold the true type, or the outcome of a cosmology fit."""


def probability_column(rows: Rows) -> str | None:
    """A classifier's recorded probability of being an Ia, as SNANA names them; SuperNNova's if there is a choice."""
    return max(_probability_columns(rows), key=lambda name: ("SNN" in name.upper(), name), default=None)


def _probability_columns(rows: Rows) -> list[str]:
    """True types are left out. They are known by the column's name, or by its having no value but 0 and 1."""
    names = [name for name in rows.source.table.names if name.upper().startswith("PROB_")]
    columns = {name: rows.column(name) for name in names if not _TRUTH.search(name)}
    return [
        name for name, one in columns.items() if np.mean((one >= 0) & (one <= 1)) > 0.9 and _has_scores(one)
    ]


def _has_scores(values: Floats) -> bool:
    return bool(np.any((values > 0) & (values < 1)))


def score_column(samples: Sequence[Rows], simulated: Rows | None) -> str | None:
    """The one column to use as evidence in these contaminated samples. One that the simulation has is preferred."""
    names = [name for rows in samples for name in _probability_columns(rows)]

    def merit(name: str) -> tuple[bool, int, bool, str]:
        shared = simulated is not None and _has_scores(simulated.column(name))
        return shared, names.count(name), "SNN" in name.upper(), name

    return max(names, key=merit, default=None)


def looks_contaminated(rows: Rows) -> bool:
    """By its recorded probabilities, or by objects that are far too faint for their stretch and colour."""
    residual = rows.absolute + 0.15 * rows.fits["x1"] - 3.1 * rows.fits["c"]
    noise = np.hypot(rows.fits["m_err"], np.hypot(0.15 * rows.fits["x1_err"], 3.1 * rows.fits["c_err"]))
    doubtful = residual - np.median(residual) > np.maximum(_FAINT, 4 * noise)
    if (name := probability_column(rows)) is not None:
        doubtful |= (rows.column(name) >= 0) & (rows.column(name) < 0.5)
    return bool(doubtful.sum() >= 5 and doubtful.mean() > _NOTABLE)


def fitted_components(rows: Rows, magnitude: float) -> list[dict[str, Any]]:
    """One or two normals for simulated contaminants, relative to Ia of this absolute magnitude."""
    from sklearn.mixture import GaussianMixture

    points = np.column_stack([rows.absolute - magnitude, rows.fits["x1"], rows.fits["c"]])[
        :: -(-len(rows) // 20_000)
    ]
    if len(points) < 20:
        return CORE_COLLAPSE
    mixture = GaussianMixture(1 + (len(points) >= 200), reg_covar=1e-3, random_state=0).fit(points)
    components = []
    for weight, mean, covariance in zip(mixture.weights_, mixture.means_, mixture.covariances_, strict=True):
        slopes, sd = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:]), np.sqrt(np.diag(covariance))
        sigma = np.sqrt(covariance[0, 0] - slopes @ covariance[0, 1:])
        figures = {"weight": max(weight, 0.01), "offset": mean[0] - slopes @ mean[1:], "sigma": sigma}
        figures |= {"alpha": -slopes[0], "beta": slopes[1]}
        shapes = {
            n: {"mean": round(float(mean[k]), 2), "sd": round(float(sd[k]), 2)}
            for k, n in ((1, "x1"), (2, "c"))
        }
        components.append({name: round(float(value), 2) for name, value in figures.items()} | shapes)
    return components
