"""The marginal posterior of a survey's cosmology, on a grid.

The distances at the nodes (`inference/fitting/nodes.py`) are nearly Gaussian even where the cosmology is not, since
it is the map from the cosmology to μ(z) that bends the confidence regions. So, with r the distances less those of a
trial cosmology, and C their covariance with the systematic and Monte Carlo parts,

    ln P = −½ rᵀ (C + s² 1 1ᵀ)⁻¹ r + ln prior.

The term in s marginalises M, whose prior has the standard deviation s. The cosmology's prior is flat within its
bounds, times any Gaussian prior of the study. Each pair of parameters has a grid of its own. A third parameter is
integrated out in each cell, about its most probable value there.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, ndtr

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.nodes import COSMOLOGY, NodeDistances
from tauprobe.models.survey.cosmology import moduli_of_many
from tauprobe.models.survey.model import Survey

LEVELS = {"95%": 0.9545, "68%": 0.6827}
_UNCONSTRAINED = 10.0
"""The standard deviation, in magnitudes, that stands for a flat prior on M."""
_CELLS = {1: 1000, 2: 250, 3: 100}
"""Along each axis, by the number of fitted parameters. The search for the grid's ends uses 0.4 times as many."""
_NEGLIGIBLE = 9.0
"""A grid ends where ln P is this far below its maximum."""
_FIRST_ERRORS, _MOST_SEARCHES = 5.0, 6
_NEWTON_STEPS, _INNER_POINTS, _INNER_ERRORS = 4, 9, 4.5


@dataclass(frozen=True)
class Grid:
    """The probability of each cell, whose centres are the `axes`. It adds up to 1."""

    names: tuple[str, ...]
    axes: tuple[Floats, ...]
    probability: Floats

    def interval(self, name: str) -> tuple[float, float]:
        """The central 68.3% of the parameter's marginal posterior."""
        axis = self.axes[k := self.names.index(name)]
        marginal = self.probability.sum(axis=tuple(one for one in range(len(self.names)) if one != k))
        edges = np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
        low, high = np.interp(ndtr([-1, 1]), np.append(0, np.cumsum(marginal)), edges)
        return float(low), float(high)

    def level(self, share: float) -> float:
        """The probability of a cell on the edge of the highest-density region that holds this `share`."""
        descending = np.sort(self.probability, axis=None)[::-1]
        return float(np.interp(share, np.cumsum(descending), descending))


@dataclass(frozen=True)
class Posterior:
    """A grid for each pair of the fitted cosmological parameters, or one for the only one."""

    grids: tuple[Grid, ...]

    @classmethod
    def of(
        cls, model: Survey, distances: NodeDistances, M: float, near: Mapping[str, tuple[float, float]]
    ) -> Self | None:
        """`M` is that of the fit. `near` has a value and an error for each parameter, which place the first grid."""
        density = _Density(model, distances, M)
        grids = [density.grid(names, near) for names in combinations(near, min(len(near), 2))]
        return cls(tuple(grids)) if all(np.isfinite(grid.probability).all() for grid in grids) else None

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        # The last grid that has a parameter is preferred, since Om is the most accurate one to integrate out.
        return {name: grid.interval(name) for grid in self.grids for name in grid.names}

    def contour_rows(self) -> Iterator[dict[str, Any]]:
        """The vertices of each closed outline of each region."""
        from contourpy import contour_generator  # It comes with matplotlib.

        for grid in (one for one in self.grids if len(one.names) == 2):
            # A border of zeros closes an outline where a bound cuts it.
            x, y = (np.pad(one, 1, "reflect", reflect_type="odd") for one in grid.axes)
            x, y = (np.clip(one, one[:2].mean(), one[-2:].mean()) for one in (x, y))
            outlines = contour_generator(x, y, np.pad(grid.probability.T, 1), line_type="Separate")
            for level, share in LEVELS.items():
                for number, outline in enumerate(outlines.lines(grid.level(share))):
                    labels = {
                        "first": grid.names[0],
                        "second": grid.names[1],
                        "level": level,
                        "outline": number,
                    }
                    yield from (labels | {"x": a, "y": b} for a, b in np.asarray(outline).tolist())


class _Density:
    def __init__(self, model: Survey, distances: NodeDistances, M: float) -> None:
        self._model, self._z = model, distances.z
        self._parameters = {one.name: one for one in model.parameters if one.name in COSMOLOGY}
        own = next((one for one in model.parameters if one.name == "M"), None)
        mean, sd = (M, 0.0) if own is None else own.prior or (M, _UNCONSTRAINED)
        self._mu = distances.mu + M - mean
        self._whitening = np.linalg.inv(np.linalg.cholesky(distances.covariance + sd**2)).T

    def grid(self, names: tuple[str, ...], near: Mapping[str, tuple[float, float]]) -> Grid:
        """A coarse grid is widened until it holds the posterior, and the fine one covers what that found."""
        bounds = np.array([(self._parameters[name].lower, self._parameters[name].upper) for name in names])
        centre, error = np.array([near[name] for name in names]).T
        centre, cells = np.clip(centre, *bounds.T), _CELLS[len(near)]
        ends = np.clip(
            centre[:, None] + _FIRST_ERRORS * np.outer(error, [-1, 1]), bounds[:, :1], bounds[:, 1:]
        )
        for _ in range(_MOST_SEARCHES):
            axes, log = self._on_grid(names, ends, int(0.4 * cells), near)
            occupied = np.nonzero(log >= log.max() - _NEGLIGIBLE)
            found = np.array(
                [
                    axis[[rows.min(), rows.max()]] + (axis[1] - axis[0]) * np.array([-1.5, 1.5])
                    for axis, rows in zip(axes, occupied, strict=True)
                ]
            )
            open_end = (np.array([-1, 1]) * (found - ends) > 0.5 * np.diff(ends) / len(axes[0])) & (
                ends != bounds
            )
            ends = np.clip(found + open_end * np.diff(found) * [-0.6, 0.6], bounds[:, :1], bounds[:, 1:])
            if not open_end.any():
                break
        axes, log = self._on_grid(names, ends, cells, near)
        return Grid(names, axes, np.exp(log - logsumexp(log)))

    def _on_grid(
        self, names: tuple[str, ...], ends: Floats, cells: int, near: Mapping[str, tuple[float, float]]
    ) -> tuple[tuple[Floats, ...], Floats]:
        axes = tuple(low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in ends)
        point = dict(zip(names, np.meshgrid(*axes, indexing="ij"), strict=True))
        with np.errstate(all="ignore"):
            third = next((name for name in near if name not in names), None)
            log = self._log(point) if third is None else self._integrated(point, third, near[third][0])
        return axes, np.nan_to_num(log, nan=-np.inf, neginf=-np.inf)

    def _integrated(self, point: Mapping[str, Floats], name: str, start: float) -> Floats:
        """Gauss–Newton steps find the peak along `name` in each cell, and the midpoint rule sums around it."""
        parameter = self._parameters[name]
        peak, step = np.full(next(iter(point.values())).shape, start), 1e-4 * parameter.scale
        for _ in range(_NEWTON_STEPS):
            residual = self._residuals({**point, name: peak})
            slope = (self._residuals({**point, name: peak + step}) - residual) / step
            curvature = np.sum(slope**2, axis=-1)
            move = np.clip(-np.sum(slope * residual, axis=-1) / curvature, -parameter.scale, parameter.scale)
            peak = np.clip(peak + move, parameter.lower, parameter.upper)
        low, high = (
            np.clip(peak + side * _INNER_ERRORS / np.sqrt(curvature), parameter.lower, parameter.upper)
            for side in (-1, 1)
        )
        shares = (np.arange(_INNER_POINTS) + 0.5) / _INNER_POINTS
        values = [self._log({**point, name: low + share * (high - low)}) for share in shares]
        return np.asarray(logsumexp(values, axis=0) + np.log(high - low))

    def _log(self, point: Mapping[str, Floats]) -> Floats:
        return np.asarray(-np.sum(self._residuals(point) ** 2, axis=-1) / 2)

    def _residuals(self, point: Mapping[str, Floats]) -> Floats:
        """Independent standard normal terms along the last axis: those of the distances, and one for each prior."""
        Om, w0, wa = (np.asarray(point.get(name, self._model.values[name])) for name in COSMOLOGY)
        residual = (self._mu - moduli_of_many(self._z, self._model.section.H0, Om, w0, wa)) @ self._whitening
        priors = [
            (point[name] - one.prior[0]) / one.prior[1] for name, one in self._parameters.items() if one.prior
        ]
        return np.concatenate([residual, *(one[..., None] for one in priors)], axis=-1)
