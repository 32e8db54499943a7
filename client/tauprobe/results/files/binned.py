"""The draws and the data in bins of each column: the measured efficiency, and the fitted distribution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.inference.checks.assumptions import expected_catalogue
from tauprobe.inference.likelihood.normaliser import effective_draws, reweight
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.report.contents import Row, rows_of
from tauprobe.results.analysis import Analysis
from tauprobe.sampling.sample import Draws

_FINE_BINS = 4096


def efficiency_rows(analysis: Analysis) -> Iterator[Row]:
    """The share of each population's detected objects that pass every stage, at the best fit."""
    if not analysis.stages:
        return
    model, sample = analysis.problem.model, analysis.outcome.integral.sample
    weight = reweight(model, sample.queried, sample.centre, analysis.outcome.fit.theta)
    yield from efficiency_by_column(model, replace(sample.queried, weight=weight), sample.passed)


def efficiency_by_column(model: Model, draws: Draws, selected: Mask) -> Iterator[Row]:
    weight = draws.weight
    for t, population in enumerate(model.populations):
        members = (draws.objects[TRUE_TYPE] == t) & (weight > 0) & ~protocols.exempt(model, draws.objects)
        if not members.any():
            continue
        some, passed = draws.take(members), selected[members]
        bins = int(np.clip(np.sqrt(effective_draws(some.weight)) / 3, 3, 24))
        for name in _numeric(
            some.objects,
            (*protocols.column_roles(model).predicted, *protocols.column_roles(model).covariates),
        ):
            edges = _edges(*_range(some.objects[name], some.weight, tail=1e-3), bins, some.objects[name])
            table = binned_efficiency(some.objects[name], some.weight, passed, edges)
            yield from ({"column": name, "population": population, **row} for row in rows_of(table))


def binned_efficiency(values: Floats, weight: Floats, passed: Mask, edges: Floats) -> Columns:
    """Weighted pass rates with Wilson's 68% intervals, for the bins that hold any draws.

    A bin counts as Kish's effective number of draws, or fewer where the heavy draws are the ones that
    disagree with the rest. Stratified draws scatter less than this, so for them the interval is cautious.
    """
    index, size = _bin(values, edges), len(edges) + 1

    def total(terms: Floats | None) -> Floats:
        return np.bincount(index, terms, size)[1:-1].astype(float)

    weight = weight / weight.max()
    mass, squares = total(weight), total(weight**2)
    accepted_squares = total(weight**2 * passed)
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = total(weight * passed) / mass
        spread = accepted_squares * (1 - rate) ** 2 + (squares - accepted_squares) * rate**2
        n = mass**2 / np.fmax(squares, np.where(rate * (1 - rate) > 0, spread / (rate * (1 - rate)), 0))
        middle, half = (rate * n + 0.5) / (n + 1), np.sqrt(rate * (1 - rate) * n + 0.25) / (n + 1)
    table = {
        "low": edges[:-1],
        "high": edges[1:],
        "efficiency": rate,
        "lower": np.clip(middle - half, 0, rate),
        "upper": np.clip(middle + half, rate, 1),
        "draws": total(None).astype(int),
        "effective_draws": n,
    }
    return {name: column[squares > 0] for name, column in table.items()}


def distribution_rows(analysis: Analysis) -> Iterator[Row]:
    """Counts in the catalogue and in the fitted model. Each column's first and last bins are open-ended."""
    catalogue, populations = analysis.data.catalogue, analysis.problem.model.populations
    fitted = expected_catalogue(analysis.problem, analysis.outcome.integral.sample, analysis.outcome.fit)
    bins = int(np.clip(2 * min(catalogue.size, effective_draws(fitted.weight)) ** (1 / 3), 5, 40))
    for name in _numeric(catalogue.objects, protocols.column_roles(analysis.problem.model).predicted):
        if name not in fitted.objects:
            continue
        values, drawn = catalogue.objects[name], fitted.objects[name]
        low, high = _range(drawn, fitted.weight, tail=5e-4)
        # A few strays, such as placeholder values, must not squeeze the rest into one bin.
        near = np.abs(values - (low + high) / 2) <= 1.5 * (high - low)
        shown = near if np.average(near, weights=catalogue.weight) > 0.8 else slice(None)
        ends = _range(values[shown], catalogue.weight[shown], tail=5e-4)
        edges = _edges(min(low, ends[0]), max(high, ends[1]), bins, drawn)

        index, size = _bin(drawn, edges), len(edges) + 1
        observed = np.bincount(_bin(values, edges), catalogue.weight, size)
        expected, variance = (np.bincount(index, fitted.weight**power, size) for power in (1, 2))
        usual = np.full(size, variance.sum() / expected.sum())
        inflation = 1 + np.divide(variance, expected, out=usual, where=expected > 0)
        table = {
            "low": np.append(np.nan, edges),
            "high": np.append(edges, np.nan),
            "observed": observed,
            "expected": expected,
            "expected_error": np.sqrt(variance),
            # Anscombe's transform gives Poisson counts unit variance, even small ones.
            "residual": 2 * (np.sqrt(observed + 3 / 8) - np.sqrt(expected + 3 / 8)) / np.sqrt(inflation),
        }
        for t, population in enumerate(populations):
            own = np.bincount(index, fitted.weight * (fitted.objects[TRUE_TYPE] == t), size)
            key = f"expected_from_{population}"
            table[key] = table.get(key, 0) + own
        yield from ({"column": name, **row} for row in rows_of(table))


def _numeric(objects: Columns, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name in objects and objects[name].dtype.kind in "fiu"]


def _range(values: Floats, weight: Floats, tail: float) -> tuple[float, float]:
    """Where all but `tail` of the weight on each side lies, found without a sort."""
    low, high = float(values.min()), float(values.max())
    mass, offsets = np.histogram(values - low, _FINE_BINS, (0, high - low or 1), weights=weight)
    first, last = np.searchsorted(np.cumsum(mass), mass.sum() * np.array([tail, 1 - tail]))
    return low + offsets[first], min(low + offsets[last + 1], high)


def _edges(low: float, high: float, bins: int, drawn: Floats) -> Floats:
    if drawn.dtype.kind != "f":
        # Each bin holds equally many whole numbers.
        first, last = np.floor(low), np.ceil(high)
        width = np.ceil((last - first + 1) / bins)
        return np.asarray(np.arange(first, last + width + 1, width) - 0.5)
    margin = 0.5 if low == high else 0
    return np.linspace(low - margin, high + margin, bins + 1)


def _bin(values: Floats, edges: Floats) -> Integers:
    """0 below the edges and `len(edges)` above them; the last edge belongs to the last bin."""
    return np.asarray(np.searchsorted(edges, values, side="right") - (values == edges[-1]))
