"""A survey's samples as tables: what each holds, how it was cut, and its detection curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.section import SampleSection
from tauprobe.report.contents import Row, rows_of
from tauprobe.report.overview.samples import bounded, conditions
from tauprobe.results.analysis import Analysis
from tauprobe.results.objects import probabilities

_BINS, _CURVES = 200, 2000
_FURTHEST = 1.5
"""How many magnitudes beyond its faintest object a sample's curve is followed."""


def sample_rows(analysis: Analysis) -> Iterator[Row]:
    model, catalogue = analysis.problem.model, analysis.data.catalogue
    if not isinstance(model, Survey):
        return
    chances = probabilities(analysis.problem, analysis.data, analysis.outcome.fit)
    for index, sample in enumerate(model.section.samples):
        own = catalogue.objects["sample"] == index
        z, weight = catalogue.objects["z"][own], catalogue.weight[own]
        redshifts, shares = np.full(3, np.nan), np.full(len(chances), np.nan)
        if weight.any():
            redshifts = np.array([z.min(), _quantile(z, weight, 0.5), z.max()])
            shares = chances[:, own] @ weight / weight.sum()
        cuts = [bounded(name, *ends) for name, ends in sample.cuts.items()]
        yield {
            "sample": sample.name,
            "objects": round(weight.sum()),
            **dict(zip(("z_min", "z_median", "z_max"), redshifts, strict=True)),
            **{f"share_of_{name}": share for name, share in zip(model.populations, shares, strict=True)},
            "classified": sample.classified,
            "contaminated": sample.contaminated,
            "where": conditions(sample.where) or "all others" * (index > 0),
            "cuts": "; ".join(filter(None, [*cuts, conditions(sample.keep)])),
            "detection": _kind_of_detection(sample, model),
        }


def detection_rows(analysis: Analysis, result: dict[str, Any]) -> Iterator[Row]:
    """Each sample's chance of detection against m, at x1 = c = 0, and its objects in the same narrow bins."""
    model, catalogue = analysis.problem.model, analysis.data.catalogue
    if not isinstance(model, Survey):
        return
    values = {**model.values, **{name: one["value"] for name, one in result["parameters"].items()}}
    for index, sample in enumerate(model.section.samples):
        own, table = catalogue.objects["sample"] == index, sample.detection
        if not own.any() or (table.limit is None and table.m is None):
            continue
        m, weight = catalogue.objects["m"][own], catalogue.weight[own]
        names = f"{sample.name}_limit", f"{sample.name}_width"
        limit, width = (table.m[-1], 0.0) if table.m else (values[name] for name in names)
        faint = np.clip(limit + 3 * width, m.max(), m.max() + _FURTHEST)
        edges = np.linspace(round(_quantile(m, weight, 0.01) - 0.2, 1), round(faint + 0.2, 1), _BINS + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        if width:
            curve = _smooth_curve(centres, limit, width, _covariance(result, names))
        else:
            chance = (
                np.interp(centres, table.m, table.efficiency or []) if table.m else 1.0 * (centres <= limit)
            )
            curve = {"efficiency": chance, **dict.fromkeys(("lower", "upper"), np.full(_BINS, np.nan))}
        bins = {"low": edges[:-1], "high": edges[1:], "objects": np.histogram(m, edges, weights=weight)[0]}
        yield from ({"sample": sample.name, **row} for row in rows_of({**bins, **curve}))


def _smooth_curve(m: Floats, limit: float, width: float, covariance: Floats) -> Columns:
    """Φ((limit − m) / width), with the central 68% of the curves that the errors allow, or NaN if there are none."""
    band = np.full((2, len(m)), np.nan)
    if covariance.any():
        random = np.random.default_rng(0)
        limits, widths = random.multivariate_normal(
            [limit, width], covariance, _CURVES, check_valid="ignore"
        ).T
        possible = widths > 0
        band = ndtr(np.quantile((limits[possible] - m[:, None]) / widths[possible], [0.16, 0.84], axis=1))
    return {"efficiency": ndtr((limit - m) / width), "lower": band[0], "upper": band[1]}


def _covariance(result: dict[str, Any], names: tuple[str, str]) -> Floats:
    """Statistical and Monte Carlo together, with zeros for a parameter that is fixed."""
    given = result["covariance"]
    chosen = np.array([[name == other for other in given["names"]] for name in names], dtype=float)
    total = sum(np.array(given[kind], dtype=float) for kind in ("statistical", "monte_carlo"))
    return np.asarray(chosen @ np.nan_to_num(total) @ chosen.T)


def _kind_of_detection(sample: SampleSection, model: Survey) -> str:
    curve = sample.detection
    if curve.limit is None:
        return "table of efficiencies" * (curve.m is not None)
    if {f"{sample.name}_limit", f"{sample.name}_width"} & set(model.names):
        return "fitted curve"
    limit = model.values[f"{sample.name}_limit"]
    return f"fixed curve, 50% at m = {limit:g}" if curve.width else f"hard limit at m = {limit:g}"


def _quantile(values: Floats, weight: Floats, share: float) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weight[order]), share * weight.sum())]])
