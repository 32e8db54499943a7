"""The parameters θ₀ that a table of simulated fits was made with, and the density R(d; θ₀) of its rows.

The fit measures the data's parameters relative to θ₀. So its cosmology must be right, and comes from SIM_DLMAG. The
others need only be near, and set the zero of the nuisance parameters. They come from `SIM_` columns where those give
them, and otherwise from a fit to the nearest rows of each sample, which selection has changed least.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from tauprobe.arrays import Columns, Floats, Integers, Mask, length, take
from tauprobe.errors import StudyError, nearest
from tauprobe.inference.catalogue import Catalogue
from tauprobe.inference.fitting.uncorrected import maximize_uncorrected
from tauprobe.inference.problem import Problem
from tauprobe.inputs.generating_density import joint_log_density
from tauprobe.inputs.simulated_cosmology import COSMOLOGY, simulated_cosmology
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models.model import TRUE_TYPE
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.photoz.law import BIAS, LOG_SCALE, LOG_TAIL, SLOPE

_NEAREST = 0.4
"""The share of each sample, by redshift, that is taken to be nearly complete."""
_MOST_FITTED = 3000
_LARGEST_GRID = 4
_UNCUT_REDDENING = 0.2
"""Up to this E(B−V), the usual cut at c = 0.3 removes next to nothing."""
_EXACTLY_RECORDED = {
    "alpha": ("SIM_alpha", 0.003),
    "beta": ("SIM_beta", 0.05),
    "mass_step": ("SIM_gammaDM", 0.005),
}
"""Each parameter's column, and how far a stated value may be from it without a warning."""
_LARGEST_RESIDUAL = 0.35
"""The median size of the nearby Ia's Hubble residuals at θ₀, in magnitudes. It is about 0.1 if θ₀ is right."""


@dataclass(frozen=True)
class Recorded:
    """The simulated parameters that the `SIM_` columns and `simulations.truth` give."""

    values: dict[str, float]
    grids: dict[str, Floats]
    """Each row's offset from the central value, for parameters that were simulated on a grid, as for BBC."""
    stated: tuple[str, ...]
    """The parameters that `simulations.truth` gives."""


@dataclass(frozen=True)
class Truth:
    values: dict[str, float]
    centre: Floats
    """θ₀ as a vector of the study's fitted parameters."""
    log_density: Floats


def check_stated(model: Survey, keys: Mapping[str, float], key: str = "simulations.truth") -> None:
    """Refuse a name or a value in the study's `key` that the model does not allow."""
    for name in keys:
        if name not in model.values:
            raise StudyError(f"{key}: there is no parameter '{name}'; {nearest(name, list(model.values))}")
    for one in model.varied({}, keys).parameters:
        if not one.lower <= keys[one.name] <= one.upper:
            raise StudyError(
                f"{key}.{one.name} = {keys[one.name]:g} is impossible: it must be within "
                f"[{one.lower:g}, {one.upper:g}]"
            )


def read_recorded(
    source: TableSource, model: Survey, objects: Columns, weight: Floats, keys: Mapping[str, float]
) -> Recorded:
    """`weight` is each row's SIM_WGT_POP, and `keys` is `simulations.truth`."""
    ia = objects[TRUE_TYPE] == 0

    def column(name: str) -> Floats:
        """NaN for a contaminant, and where a file has no value."""
        values = source.numbers(name, allow_missing=True) if source.has(name) else np.full(len(ia), np.nan)
        return np.where(ia & (values > -8), values, np.nan)

    values, grids = simulated_cosmology(source, column, objects, keys), {}
    reddening = column("SIM_AV") / np.where(column("SIM_RV") > 0, column("SIM_RV"), np.nan)
    dusty = bool(np.any(reddening > 0))
    # With dust in only one of the two, the simulation's β is not the model's.
    alike = dusty == (model.section.dust is not None)
    for name, simulated in ("alpha", column("SIM_alpha")), ("beta", column("SIM_beta")):
        if np.isfinite(simulated).any():
            central, grids[name] = _central(simulated, weight)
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
            values["mass_step"], grids["M"] = 0.0, _central(grey, weight)[1]
    if dusty and alike:
        near = _nearest(objects)
        for name, estimate, simulated in (
            ("reddening", _exponential_scale, np.where(near, reddening, np.nan)),
            ("R_V", _mean, column("SIM_RV")),
            ("R_V_sd", _standard_deviation, column("SIM_RV")),
        ):
            for level, rows in _levels(model, name, objects):
                if (rows := rows & np.isfinite(simulated)).sum() >= 20:
                    values[level] = estimate(simulated[rows], weight[rows])
    if "M" not in {*model.names, *keys} and model.section.bins is None:
        source.note(
            Reason(
                "M is fixed, but the simulation's own M is only estimated, and an error in that goes straight into the "
                "cosmology. Give it as simulations.truth = { M = ... }, or let M be fitted."
            )
        )
    for name, (written, allowed) in _EXACTLY_RECORDED.items():
        if name in keys and name in values and abs(keys[name] - values[name]) > allowed:
            source.note(
                f"simulations.truth gives {name} = {keys[name]:g}, but {written} gives {values[name]:.3g}. The stated "
                f"value was used, and an error in it is an equal error in the fitted {name}. Remove it from "
                f"simulations.truth, unless {written} is wrong."
            )
    grids = {name: grid for name, grid in grids.items() if grid.any()}
    return Recorded(values | dict(keys), grids, tuple(keys))


def exactly_known(model: Survey, values: Mapping[str, float], stated: tuple[str, ...]) -> dict[str, float]:
    """The recorded `values` without those that are only estimated; and distances in bins, if M is among them."""
    known = {
        name: value for name, value in values.items() if name in (*COSMOLOGY, *_EXACTLY_RECORDED, *stated)
    }
    if model.section.bins is not None and {"M", "Om"} <= known.keys():
        theta = zip(model.names, model.nearest_to(model.varied(known)).tolist(), strict=True)
        known = {name: value for name, value in theta if name.startswith("mu_")} | known
    return known


def simulated_values(model: Survey, objects: Columns, weight: Floats, recorded: Recorded) -> Truth:
    """All of θ₀, and each row's density there.

    `model` is conditioned on a catalogue, so that its law of errors is the one that the fit will use.
    """
    values = {name: 0.0 for name in model.names if name.endswith("_drift")}
    # A fitted bias of the redshifts is the data's less the simulation's.
    values |= {name: 0.0 for name in (BIAS, SLOPE) if name in model.values}
    values |= _fractions(model, objects, weight) | recorded.values
    cells = _cells(recorded.grids, length(objects))
    rows = np.flatnonzero(_nearest(objects) & (cells == np.bincount(cells[objects[TRUE_TYPE] == 0]).argmax()))
    rows = rows[:: -(-len(rows) // _MOST_FITTED)]
    offsets = {name: float(grid[rows[0]]) for name, grid in recorded.grids.items()}

    _check_residuals(model.varied(values), take(objects, rows), recorded.stated)
    of_redshifts = [name for name in (LOG_SCALE, LOG_TAIL) if name in model.names]
    unknown = [name for name in dict.fromkeys(("M", *model.ia_names, *of_redshifts)) if name not in values]
    if unknown:
        cell = model.varied(values)
        cell = cell.varied({name: cell.values[name] + offsets[name] for name in offsets}, unknown)
        nearby = Catalogue(
            take({n: objects[n] for n in model.required}, rows), weight[rows] / weight[rows].mean()
        )
        problem = Problem(cell.of_ia(), nearby, ())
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


def _check_residuals(model: Survey, nearby: Columns, stated: tuple[str, ...]) -> None:
    """Refuse stated values, such as M with the wrong sign, at which the simulated Ia are nowhere near a candle."""
    if suspects := [name for name in stated if name in ("M", "alpha", "beta", "mass_step")]:
        hubble = model.hubble_diagram(nearby, model.fiducial)
        residual = hubble.mu - hubble.fitted
        size = np.median(np.abs(residual - (0 if "M" in stated else np.median(residual))))
        if size > _LARGEST_RESIDUAL:
            values = ", ".join(f"{name} = {model.values[name]:g}" for name in suspects)
            raise StudyError(
                f"simulations.truth cannot be what was simulated: with {values}, the simulated Ia typically miss "
                f"their distances by {size:.2g} mag. Correct those values, or remove them to have them estimated"
            )


def _mean(values: Floats, weight: Floats) -> float:
    return float(np.average(values, weights=weight))


def _standard_deviation(values: Floats, weight: Floats) -> float:
    return float(np.sqrt(_mean((values - _mean(values, weight)) ** 2, weight)))


def _central(simulated: Floats, weight: Floats) -> tuple[float, Floats]:
    """The middle of a grid of values, and each row's offset from it. Values on no grid give their mean, and zeros."""
    known = np.isfinite(simulated)
    distinct = np.unique(simulated[known])
    if len(distinct) > _LARGEST_GRID:
        return _mean(simulated[known], weight[known]), np.zeros(len(simulated))
    return float(distinct.mean()), np.nan_to_num(simulated - distinct.mean())


def _cells(grids: Mapping[str, Floats], size: int) -> Integers:
    """A label for each row, shared by the rows that were simulated at one point of the grids."""
    cells = np.zeros(size, dtype=np.intp)
    for grid in grids.values():
        cells = cells * (_LARGEST_GRID + 1) + np.unique(grid, return_inverse=True)[1]
    return cells


def _slope(y: Floats, x: Floats) -> float:
    """The difference of the means on the two sides of x = 0."""
    sides = [y[np.isfinite(y) & side] for side in (x > 0, x < 0)]
    return float(sides[0].mean() - sides[1].mean()) if all(map(len, sides)) else 0.0


def _nearest(objects: Columns) -> Mask:
    """The Ia of lowest redshift in each sample."""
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


def _exponential_scale(reddening: Floats, weight: Floats) -> float:
    """By maximum likelihood, for an exponential that is truncated where the cut on colour begins to act."""
    top, uncut = _UNCUT_REDDENING, reddening < _UNCUT_REDDENING
    mean = _mean(reddening[uncut], weight[uncut]) if uncut.any() else top

    def excess(scale: float) -> float:
        return float(scale - top / np.expm1(top / scale) - mean)

    return float(brentq(excess, 2e-3, 0.5)) if excess(2e-3) < 0 < excess(0.5) else _mean(reddening, weight)


def _fractions(model: Survey, objects: Columns, weight: Floats) -> dict[str, float]:
    """Each contaminant's share of the selected rows, since nothing says how many of each were generated."""
    rows = model.contaminated(objects)
    counts = np.bincount(objects[TRUE_TYPE][rows], weight[rows], len(model.populations))
    left = counts[0] + np.cumsum(counts[:0:-1])[::-1]
    shares = np.clip(counts[1:] / np.maximum(left, 1), 1e-5, 1 - 1e-5)
    return {
        f"{name}_fraction": float(share) for name, share in zip(model.populations[1:], shares, strict=True)
    }
