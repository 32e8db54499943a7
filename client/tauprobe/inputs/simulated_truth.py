"""The parameters θ₀ that a table of simulated fits was made with, and the density R(d; θ₀) of its rows.

The fit measures the data's parameters relative to θ₀. So its cosmology must be right, and comes from SIM_DLMAG. The
others need only be near, and set the zero of the nuisance parameters. They come from `SIM_` columns where those give
them, and otherwise from a fit to the nearest rows of each sample, which selection has changed least.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, least_squares

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.errors import DataError, StudyError, nearest
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.uncorrected import maximize_uncorrected
from tauprobe.inference.problem import Problem
from tauprobe.inputs.generating_density import joint_log_density
from tauprobe.inputs.source import TableSource
from tauprobe.models.model import TRUE_TYPE
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.model import Survey

_COSMOLOGY = {"Om": 0.3, "w0": -1.0, "wa": 0.0}
_EXACT, _POOR = 3e-4, 0.005
"""The scatter of SIM_DLMAG about a cosmology, in magnitudes, that counts as rounding, and as a misfit."""
_NEAREST = 0.4
"""The share of each sample, by redshift, that is taken to be nearly complete."""
_MOST_FITTED = 3000
_LARGEST_GRID = 4
_UNCUT_REDDENING = 0.2
"""Up to this E(B−V), the usual cut at c = 0.3 removes next to nothing."""


@dataclass(frozen=True)
class Recorded:
    """What the `SIM_` columns and the study's keys say."""

    values: dict[str, float]
    grids: dict[str, Floats]
    """Each row's offset from the central value, for parameters that were simulated on a grid, as for BBC."""


@dataclass(frozen=True)
class Truth:
    values: dict[str, float]
    centre: Floats
    """The same as the fitted parameters of the study's model."""
    log_density: Floats


def read_recorded(
    source: TableSource, model: Survey, objects: Columns, keys: Mapping[str, float]
) -> Recorded:
    for name in keys:
        if name not in model.values:
            raise StudyError(
                f"simulations.truth: there is no parameter '{name}'; {nearest(name, list(model.values))}"
            )
    ia = objects[TRUE_TYPE] == 0

    def column(name: str) -> Floats:
        """NaN for a contaminant, and where a file has no value."""
        values = source.numbers(name, allow_missing=True) if source.has(name) else np.full(len(ia), np.nan)
        return np.where(ia & (values > -8), values, np.nan)

    values, grids = _cosmology(source, column, objects, keys), {}
    reddening = column("SIM_AV") / np.where(column("SIM_RV") > 0, column("SIM_RV"), np.nan)
    dusty = bool(np.any(reddening > 0))
    # With dust in only one of the two, the simulation's β is not the model's.
    alike = dusty == (model.section.dust is not None)
    for name, simulated in ("alpha", column("SIM_alpha")), ("beta", column("SIM_beta")):
        if np.isfinite(simulated).any():
            central, grids[name] = _central(simulated)
            values |= {name: central} if name == "alpha" or alike else {}
    if "beta" in grids and not dusty:
        # One β for all colours moves the law of dust with the intrinsic one.
        grids |= {level: grids["beta"] for level, _ in _levels(model, "R_V", objects)}
    if np.isfinite(grey := column("SIM_gammaDM")).any():
        step = _slope(grey, 0.5 - objects["host"])
        # Either it follows the host, or it is a grid of offsets that does not.
        if abs(step) > np.nanstd(grey) or not np.nanstd(grey):
            values["mass_step"] = step
        else:
            values["mass_step"], grids["M"] = 0.0, _central(grey)[1]
    if dusty and alike:
        near = _nearest(objects)
        for name, estimate, simulated in (
            ("reddening", _exponential_scale, np.where(near, reddening, np.nan)),
            ("R_V", np.mean, column("SIM_RV")),
            ("R_V_sd", np.std, column("SIM_RV")),
        ):
            for level, rows in _levels(model, name, objects):
                if (rows := rows & np.isfinite(simulated)).sum() >= 20:
                    values[level] = float(estimate(simulated[rows]))
    if "M" not in {*model.names, *keys} and model.section.bins is None:
        source.note(
            "M is fixed, but the simulation's own M is only estimated, and an error in that goes straight into the "
            "cosmology. Give it as simulations.truth = { M = ... }, or let M be fitted."
        )
    return Recorded(values | dict(keys), {name: grid for name, grid in grids.items() if grid.any()})


def simulated_values(model: Survey, objects: Columns, recorded: Recorded) -> Truth:
    """`model` is conditioned on a catalogue, so that its law of errors is the one that the fit will use."""
    values = {name: 0.0 for name in model.names if name.endswith("_drift")}
    values |= _fractions(model, objects) | recorded.values
    cells = _cells(recorded.grids, length(objects))
    rows = np.flatnonzero(_nearest(objects) & (cells == np.bincount(cells[objects[TRUE_TYPE] == 0]).argmax()))
    rows = rows[:: -(-len(rows) // _MOST_FITTED)]
    offsets = {name: float(grid[rows[0]]) for name, grid in recorded.grids.items()}

    unknown = [name for name in dict.fromkeys(("M", *model.ia_names)) if name not in values]
    if unknown:
        cell = model.varied(values)
        cell = cell.varied({name: cell.values[name] + offsets[name] for name in offsets}, unknown)
        problem = Problem(cell.of_ia(), Catalogue.of(take({n: objects[n] for n in model.required}, rows)), ())
        found = dict(zip(cell.names, maximize_uncorrected(problem).tolist(), strict=True))
        values |= {name: value - offsets.get(name, 0.0) for name, value in found.items()}

    simulated, log_density = model.varied(values), np.empty(length(objects))
    for index in np.unique(cells):
        rows = np.flatnonzero(cells == index)
        cell = simulated.varied(
            {n: simulated.values[n] + grid[rows[0]] for n, grid in recorded.grids.items()}
        )
        log_density[rows] = joint_log_density(cell, take(objects, rows), cell.fiducial)
    return Truth(values, model.nearest_to(simulated), log_density)


def _cosmology(
    source: TableSource, column: Callable[[str], Floats], objects: Columns, keys: Mapping[str, float]
) -> dict[str, float]:
    if "Om" in keys:
        return dict(_COSMOLOGY)
    z, modulus = column("SIM_ZCMB"), column("SIM_DLMAG")
    exact = bool(np.isfinite(z).any())
    z = z if exact else objects["z"]
    if len(rows := np.flatnonzero((z > 0) & (modulus > 0))) < 10:
        raise DataError(
            f"{source.label} has no SIM_DLMAG, from which the cosmology of the simulation is found. Give it under "
            "[simulations], as in truth = { Om = 0.3, w0 = -1 }"
        )
    rows = rows[np.argsort(z[rows])[:: -(-len(rows) // 2000)]]
    # SIM_DLMAG holds the factor 1 + z_hel, whose ratio to 1 + z_cmb the measured redshifts give.
    z, modulus, ratio = z[rows], modulus[rows], np.ones(len(rows))
    if source.has("zCMB"):
        ratio = np.nan_to_num((1 + objects["z_hel"][rows]) / (1 + column("zCMB")[rows]), nan=1.0)
    located = Distances.locate(z, (1 + z) * ratio - 1)

    def residual(free: Floats) -> Floats:
        difference = modulus - Distances(70.0, *free, *list(_COSMOLOGY.values())[len(free) :]).modulus(
            located
        )
        return difference - np.median(difference)

    best, scatter = np.empty(0), np.inf
    for size in 1, 2, 3:
        start, lower, upper = [*_COSMOLOGY.values()][:size], [1e-3, -5, -15][:size], [1, 1, 5][:size]
        found = least_squares(residual, start, bounds=(lower, upper), loss="soft_l1", f_scale=1e-3).x
        # A further parameter is taken only if it is plainly needed.
        if (left := float(np.mean(np.abs(residual(found))))) < 0.7 * scatter and scatter > _EXACT:
            best, scatter = found, left
    if scatter > _POOR or not exact:
        cause = "has no SIM_ZCMB" if not exact else f"departs from any flat cosmology by {scatter:.2g} mag"
        source.note(
            f"The simulation {cause}, so its cosmology is known only roughly, as Om = {best[0]:.4g}. An error in it "
            "is an equal error in the fit: give it as simulations.truth = { Om = ..., w0 = ... }."
        )
    return _COSMOLOGY | dict(zip(_COSMOLOGY, best.tolist(), strict=False))


def _central(simulated: Floats) -> tuple[float, Floats]:
    """The middle of a grid, and each row's offset from it; or else the mean."""
    distinct = np.unique(simulated[np.isfinite(simulated)])
    if len(distinct) > _LARGEST_GRID:
        return float(np.nanmean(simulated)), np.zeros(len(simulated))
    return float(distinct.mean()), np.nan_to_num(simulated - distinct.mean())


def _cells(grids: Mapping[str, Floats], size: int) -> Integers:
    cells = np.zeros(size, dtype=np.intp)
    for grid in grids.values():
        cells = cells * (_LARGEST_GRID + 1) + np.unique(grid, return_inverse=True)[1]
    return cells


def _slope(y: Floats, x: Floats) -> float:
    """The difference of the means on the two sides of x = 0."""
    sides = [y[np.isfinite(y) & side] for side in (x > 0, x < 0)]
    return float(sides[0].mean() - sides[1].mean()) if all(map(len, sides)) else 0.0


def _nearest(objects: Columns) -> Mask:
    near, ia = np.zeros(length(objects), dtype=bool), objects[TRUE_TYPE] == 0
    for sample in np.unique(objects["sample"][ia]):
        rows = ia & (objects["sample"] == sample)
        near[rows] = objects["z"][rows] <= np.quantile(objects["z"][rows], _NEAREST)
    return near


def _levels(model: Survey, name: str, objects: Columns) -> Iterator[tuple[str, Mask]]:
    """The parameters of one property, each with the rows that it alone describes."""
    shifted = [f"{sample.name}_{name}_shift" in model.values for sample in model.section.samples]
    plain, host = ~np.array(shifted)[objects["sample"]], objects["host"]
    for level, rows in (name, plain), (f"{name}_low", host < 0.2), (f"{name}_high", host > 0.8):
        if level in model.values:
            yield level, plain & rows


def _exponential_scale(reddening: Floats) -> float:
    """By maximum likelihood, for an exponential that is truncated where the cut on colour begins to act."""
    top = _UNCUT_REDDENING
    mean = np.mean(reddening[reddening < top]) if np.any(reddening < top) else top

    def excess(scale: float) -> float:
        return float(scale - top / np.expm1(top / scale) - mean)

    return float(brentq(excess, 2e-3, 0.5)) if excess(2e-3) < 0 < excess(0.5) else float(reddening.mean())


def _fractions(model: Survey, objects: Columns) -> dict[str, float]:
    """Nothing says how many of each were generated, so these are their shares of the selected rows."""
    counts = np.bincount(objects[TRUE_TYPE][model.contaminated(objects)], minlength=len(model.populations))
    left = counts[0] + np.cumsum(counts[:0:-1])[::-1]
    shares = np.clip(counts[1:] / np.maximum(left, 1), 1e-5, 1 - 1e-5)
    return {
        f"{name}_fraction": float(share) for name, share in zip(model.populations[1:], shares, strict=True)
    }
