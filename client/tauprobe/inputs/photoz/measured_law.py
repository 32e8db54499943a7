"""The law of photometric redshifts' errors, from objects whose true or spectroscopic values are known.

With e the error of the redshift, and Δ those of (m, x1, c):

- In bins of the measured redshift, the scatter of e / (1 + z) is that of the core of a mixture of two normals. The
  tail's share and relative width are common to all bins. The mixture is fitted by expectation–maximization.
- In the same bins, the degeneracy d is the slope of a weighted regression of Δ on e, without the far tail. It is
  drawn towards the mean over all bins by as much as its error calls for.
- The stated errors are accepted if they give pulls of unit width, and the stated covariances if they predict Δ from e
  as well as the regression does.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.models.survey.photoz.columns import DEGENERACY
from tauprobe.models.survey.photoz.section import USUAL, USUAL_TAIL_FRACTION, USUAL_TAIL_WIDTH

FEWEST = 50
_PER_BIN, _MOST_BINS = 400, 12
_MAD = 1.4826
"""The standard deviation of a normal, over its median absolute deviation."""
_TAIL_PRIOR = 3.0
"""The usual tail counts as this many objects of the tail, so that a small sample gives a possible law."""
_TAIL_WIDTHS = 2.5, 15.0
_LINEAR = 4.0
"""Errors beyond this many widths of the core are left out of the regression."""
_SPREAD = np.array([0.5, 2.0, 0.5])
"""How much d may vary with redshift."""
_UNIT_WIDTH = 0.15
"""How far the width of right pulls may be from 1, beyond twice its own error."""
_AS_WELL = 1.01


@dataclass(frozen=True)
class KnownErrors:
    """Ia with a photometric redshift. Arrays of (m, x1, c) have shape (3, n), and are NaN where they are not known."""

    z: Floats
    error: Floats
    changes: Floats
    noise: Floats
    """The stated errors of m, x1 and c."""
    stated_error: Floats
    stated_degeneracy: Floats

    def __len__(self) -> int:
        return len(self.z)

    def take(self, rows: Mask) -> Self:
        return type(self)(*(values[..., rows] for values in vars(self).values()))


@dataclass(frozen=True)
class MeasuredLaw:
    keys: dict[str, Any]
    """As [model.photoz] has them. A slope that could not be measured is left out."""
    pull_width: float | None
    """Of the errors over the stated ones, if there are any."""

    @classmethod
    def of(cls, known: KnownErrors) -> Self:
        count = int(np.clip(len(known) // _PER_BIN, 1, _MOST_BINS))
        cell = np.searchsorted(np.quantile(known.z, np.linspace(0, 1, count + 1)[1:-1]), known.z)
        cell = np.unique(cell, return_inverse=True)[1]
        z, relative = _medians(known.z, cell), known.error / (1 + known.z)
        relative -= _medians(relative, cell)[cell]
        scatter, fraction, width = _mixture(relative, cell)
        error, linear = relative * (1 + known.z), np.abs(relative) < _LINEAR * scatter[cell]

        keys: dict[str, Any] = {"z": _rounded(z, 5), "scatter": _rounded(np.minimum(scatter, 0.3), 5)}
        keys |= {"tail_fraction": round(fraction, 4), "tail_width": round(width, 2)}
        predicted = np.zeros_like(known.changes)
        for k, name in enumerate(DEGENERACY):
            if (rows := linear & np.isfinite(known.changes[k])).sum() >= FEWEST:
                slopes = _slopes(error, known.changes[k], known.noise[k], cell, rows, k)
                keys[name], predicted[k] = _rounded(slopes, 3), slopes[cell] * error

        pull_width, keys["stated"] = _pull_width(error, known.stated_error), "nothing"
        if _errors_are_right(error, known.stated_error):
            right = _covariances_are_right(known.take(linear), error[linear], predicted[:, linear])
            keys["stated"] = "covariances" if right else "errors"
        return cls(keys, pull_width)


def _mixture(relative: Floats, cell: Integers) -> tuple[Floats, float, float]:
    """The core's width in each cell, the tail's share, and its width over the core's."""
    scatter = np.maximum(_MAD * _medians(np.abs(relative), cell), 1e-4)
    fraction, width = USUAL_TAIL_FRACTION, USUAL_TAIL_WIDTH
    for _ in range(100):
        square = (relative / scatter[cell]) ** 2
        tail = 1 / (1 + (1 - fraction) / fraction * width * np.exp(-square / 2 * (1 - width**-2)))
        fraction = (tail.sum() + _TAIL_PRIOR) / (len(tail) + _TAIL_PRIOR / USUAL_TAIL_FRACTION)
        fraction = min(fraction, 0.3)
        variance = (tail @ square + _TAIL_PRIOR * USUAL_TAIL_WIDTH**2) / (tail.sum() + _TAIL_PRIOR)
        width = float(np.clip(np.sqrt(variance), *_TAIL_WIDTHS))
        weighted = np.bincount(cell, relative**2 * (1 - tail + tail / width**2))
        scatter = np.maximum(np.sqrt(weighted / np.bincount(cell)), 1e-4)
    return scatter, float(fraction), width


def _slopes(error: Floats, change: Floats, noise: Floats, cell: Integers, rows: Mask, column: int) -> Floats:
    """The slope in each cell. Huber's weights keep failed fits from deciding it."""
    size, usual = int(cell.max()) + 1, list(USUAL.values())[1 + column]
    x, y, cell = error[rows], change[rows], cell[rows]
    # A fit that states a tiny error must not outweigh the rest.
    base = 1 / (noise[rows] ** 2 + np.median(noise[rows]) ** 2)
    weight, slopes = base, np.zeros(size)
    for _ in range(10):
        total = np.maximum(np.bincount(cell, weight, size), 1e-300)
        dx, dy = (one - (np.bincount(cell, weight * one, size) / total)[cell] for one in (x, y))
        pull = (dy - slopes[cell] * dx) * np.sqrt(base)
        unit = max(_MAD * float(np.median(np.abs(pull))), 1e-9)
        information, score = (np.bincount(cell, weight * dx * one, size) / unit**2 for one in (dx, dy))
        prior = _SPREAD[column] ** -2
        mean = (score.sum() + prior * usual) / (information.sum() + prior)
        slopes = (score + prior * mean) / (information + prior)
        weight = base / np.maximum(np.abs(pull) / (2 * unit), 1)
    return np.asarray(slopes)


def _pull_width(error: Floats, stated: Floats) -> float | None:
    known = np.isfinite(stated)
    return _MAD * float(np.median(np.abs(error[known] / stated[known]))) if known.mean() > 0.9 else None


def _errors_are_right(error: Floats, stated: Floats) -> bool:
    """Whether the pulls have unit width among the smaller stated errors, and among the larger."""
    if _pull_width(error, stated) is None:
        return False
    order = np.argsort(stated)[: np.isfinite(stated).sum()]
    # The standard error of a median absolute deviation is 1.17 / √n of itself.
    return all(
        abs((_pull_width(error[half], stated[half]) or 0) - 1) < _UNIT_WIDTH + 2 * 1.17 / np.sqrt(len(half))
        for half in np.array_split(order, 2)
    )


def _covariances_are_right(known: KnownErrors, error: Floats, by_law: Floats) -> bool:
    rows = np.isfinite(known.stated_degeneracy + known.changes).all(axis=0)
    if rows.mean() < 0.9:
        return False
    misses = []
    for predicted in known.stated_degeneracy * error, by_law:
        left = (known.changes - predicted)[:, rows]
        misses.append(np.mean(np.abs(left - np.median(left, axis=1)[:, None]) / known.noise[:, rows], axis=1))
    correlation = (known.stated_degeneracy * known.stated_error / known.noise)[:, rows]
    return bool(np.all(misses[0] <= _AS_WELL * misses[1]) and np.mean(np.abs(correlation) > 1) < 0.01)


def _medians(values: Floats, cell: Integers) -> Floats:
    return np.array([np.median(values[cell == k]) for k in range(cell.max() + 1)])


def _rounded(values: Floats, decimals: int) -> list[float]:
    """Rounded, so that machines that differ in the last bits make the same draws, and share cached answers."""
    return [round(float(one), decimals) for one in values]
