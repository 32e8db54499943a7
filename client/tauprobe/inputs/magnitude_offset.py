"""The constant by which a catalogue's magnitudes differ from those of its simulated fits.

A constant can have two causes, which need opposite treatments.

- A convention, such as the MAG_OFFSET of 0.27 in SNANA's SALT models, relabels every magnitude, and the survey's depth
  with them. The simulation must be shifted by the constant.
- Supernovae that are really fainter than simulated meet the same depth. The simulation must stay where it is, and the
  fit reweights it to the catalogue's M.

Both move the Hubble residuals, which measure the constant. Only a convention also moves the relation between m and its
error, which is set by the depth. That relation is known less well, so the constant is taken for a convention, as BBC
takes it, unless the errors clearly say otherwise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, take
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.photoz.columns import is_photometric

REWEIGHTABLE = 0.15
"""The largest difference in M, in magnitudes, over which rows can be reweighted. It is about their scatter."""
_SIGNIFICANT = 3.0
"""In standard deviations."""
_FLOOR_OF_RESIDUALS, _FLOOR_OF_ERRORS = 0.005, 0.04
"""Added to the two measurements' errors, in magnitudes. The second is what another draw of a survey's cadence does."""
_ODD = 0.1
"""The least offset of one sample from the others that is warned of, in magnitudes."""
_BLUE = 0.6
"""The share of each cell, by colour, whose residuals are used. Red objects would count a difference in dust."""
_ALPHA, _BETA = 0.15, 3.1
_CLIP = 4.0
"""Hubble residuals beyond this many median absolute deviations are left out, as most contaminants are."""
_OM_PRIOR = 0.3
"""The standard deviation of the difference in Ωm, which matters only if the range of redshift is narrow."""
_MOST_CELLS, _CELL_SIZE, _FEWEST = 10, 40, 5


class Estimate(NamedTuple):
    value: float
    error: float

    def chi2(self, expected: float) -> float:
        return ((self.value - expected) / self.error) ** 2


_UNKNOWN = Estimate(0.0, 1e3)


@dataclass(frozen=True)
class MagnitudeOffset:
    """The catalogue's magnitudes less the simulation's."""

    residuals: Estimate
    """From the Hubble residuals at z = 0, with the difference in Ωm free."""
    errors: Estimate
    """From the magnitudes at which the two tables have equal errors."""
    odd_sample: tuple[int, Estimate] | None
    """The index of a sample whose offset is not that of the others, and by how much it differs."""

    @classmethod
    def measured(cls, catalogue: Columns, simulated: Columns, weight: Floats, distances: Distances) -> Self:
        """`weight` is that of each simulated row, and `distances` has the simulation's cosmology."""
        ours, theirs = ~is_photometric(catalogue), ~is_photometric(simulated)
        if min(ours.sum(), theirs.sum()) >= _CELL_SIZE:
            # A bias of the photometric redshifts would look like an offset.
            catalogue, simulated, weight = take(catalogue, ours), take(simulated, theirs), weight[theirs]
        samples = [cells for cells in _cells(catalogue, simulated) if cells]
        cells = [cell for own in samples for cell in own]
        if not len(differences := _differences(catalogue, simulated, weight, cells, distances)):
            return cls(_UNKNOWN, _UNKNOWN, None)
        values, errors = np.array([_from_errors(catalogue, simulated, weight, own) for own in samples]).T
        error = np.sqrt(1 / np.sum(errors**-2) + _FLOOR_OF_ERRORS**2)
        return cls(
            _fitted_constant(differences),
            Estimate(float(np.average(values, weights=errors**-2)), float(error)),
            _odd_sample(differences),
        )

    @property
    def significant(self) -> bool:
        return self.residuals.chi2(0) > _SIGNIFICANT**2

    @property
    def too_large_to_reweight(self) -> bool:
        return self.significant and abs(self.residuals.value) > REWEIGHTABLE

    @property
    def is_real(self) -> bool:
        """Whether the errors fit a real difference in luminosity, and favour it over a convention by 2σ."""
        return self.errors.chi2(0) < min(_SIGNIFICANT**2, self.errors.chi2(self.residuals.value) - 4)


_Cell = tuple[Integers, Integers]
"""The rows of the catalogue and of the simulation in one range of redshift of one sample."""


def _cells(catalogue: Columns, simulated: Columns) -> Iterator[list[_Cell]]:
    """The cells of each sample in turn."""
    for sample in np.unique(catalogue["sample"]):
        ours, theirs = (np.flatnonzero(table["sample"] == sample) for table in (catalogue, simulated))
        z, other_z = catalogue["z"][ours], simulated["z"][theirs]
        count = int(np.clip(min(len(ours), len(theirs)) // _CELL_SIZE, 1, _MOST_CELLS))
        edges = np.quantile(z, np.linspace(0, 1, count + 1))
        edges[-1] += 1e-9
        cell, other_cell = (np.searchsorted(edges, values, side="right") - 1 for values in (z, other_z))
        cells = [(ours[cell == k], theirs[other_cell == k]) for k in range(count)]
        yield [one for one in cells if min(map(len, one)) >= _FEWEST]


def _differences(
    catalogue: Columns, simulated: Columns, weight: Floats, cells: list[_Cell], distances: Distances
) -> Floats:
    """A row for each cell: its sample, ∂μ/∂Ωm, and the difference of the mean Hubble residuals with its error."""
    ours, theirs = (
        table["m"] + _ALPHA * table["x1"] - _BETA * table["c"] - distances.at(table["z"])
        for table in (catalogue, simulated)
    )
    slope, found = distances.derivative("Om", distances.locate(catalogue["z"], catalogue["z"])), []
    for rows, others in cells:
        reddest = np.quantile(catalogue["c"][rows], _BLUE)
        rows, others = rows[catalogue["c"][rows] <= reddest], others[simulated["c"][others] <= reddest]
        if min(len(rows), len(others)) >= _FEWEST:
            own = _clipped_mean(ours[rows], np.ones(len(rows)))
            other = _clipped_mean(theirs[others], weight[others])
            error = np.hypot(own.error, other.error) + 1e-6
            found.append([catalogue["sample"][rows[0]], slope[rows].mean(), own.value - other.value, error])
    return np.array(found).reshape(-1, 4)


def _fitted_constant(differences: Floats, sample: int | None = None) -> Estimate:
    """Weighted least squares of the cells' differences on a constant and ∂μ/∂Ωm.

    With a `sample`, that sample has a further constant, which is the one returned.
    """
    samples, slope, values, errors = differences.T
    columns = [slope, np.ones(len(slope)), *([] if sample is None else [samples == sample])]
    design = np.vstack([np.column_stack(columns) / errors[:, None], np.eye(len(columns))[0] / _OM_PRIOR])
    scaled, covariance = np.append(values / errors, 0), np.linalg.inv(design.T @ design)
    solution = covariance @ design.T @ scaled
    # Cells that disagree, as when one sample has another depth, widen the error.
    inflation = max(1.0, np.sum((scaled - design @ solution) ** 2) / max(len(design) - len(columns), 1))
    error = np.sqrt(covariance[-1, -1] * inflation + _FLOOR_OF_RESIDUALS**2)
    return Estimate(float(solution[-1]), float(error))


def _odd_sample(differences: Floats) -> tuple[int, Estimate] | None:
    """The sample whose own constant is the most significant, if that is too large for any cosmology or depth."""
    samples, cells = np.unique(differences[:, 0].astype(int), return_counts=True)
    if len(samples) < 2:
        return None
    # Of two samples either may be named, and the one with fewer cells is taken.
    tested = samples[[np.argmin(cells)]] if len(samples) == 2 else samples
    estimates = {int(sample): _fitted_constant(differences, sample) for sample in tested}
    sample, worst = max(estimates.items(), key=lambda item: item[1].chi2(0))
    return (sample, worst) if abs(worst.value) > max(_ODD, 5 * worst.error) else None


def _from_errors(catalogue: Columns, simulated: Columns, weight: Floats, cells: list[_Cell]) -> Estimate:
    """For one sample, in which ln m_err = a(z) + slope × m. A shift δ of all m changes a by −slope × δ."""
    m, log_error = simulated["m"], np.log(simulated["m_err"])
    products = np.zeros((2, 2))
    for _, rows in cells:
        products += np.cov(m[rows], log_error[rows], aweights=weight[rows], ddof=0) * len(rows)
    if (slope := float(products[0, 1] / max(products[0, 0], 1e-12))) < 0.05:
        return _UNKNOWN
    ours, theirs = catalogue["m"] - np.log(catalogue["m_err"]) / slope, m - log_error / slope
    means = [
        (_mean(ours[rows], np.ones(len(rows))), _mean(theirs[others], weight[others]))
        for rows, others in cells
    ]
    # The cells are weighted by their sizes, since the variance of a small cell is itself noisy.
    shares = np.array([1 / (1 / len(rows) + 1 / len(others)) for rows, others in cells])
    shares /= shares.sum()
    variance = shares**2 @ [own.error**2 + other.error**2 for own, other in means]
    value = shares @ [own.value - other.value for own, other in means]
    return Estimate(float(value), float(np.sqrt(variance)))


def _mean(values: Floats, weight: Floats) -> Estimate:
    share = weight / weight.sum()
    mean = float(share @ values)
    return Estimate(
        mean, float(np.linalg.norm(share * (values - mean)) / np.sqrt(1 - 1 / max(len(values), 2)))
    )


def _clipped_mean(values: Floats, weight: Floats) -> Estimate:
    deviation = np.abs(values - np.median(values))
    kept = deviation <= _CLIP * np.median(deviation)
    mean = _mean(values[kept], weight[kept])
    # The clipped values understate the error, since the centre of the clipping is itself noisy.
    return Estimate(mean.value, 1.2 * mean.error)
