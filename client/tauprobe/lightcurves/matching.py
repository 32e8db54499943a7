"""Finds each row's light curve by its identifier and, since identifiers repeat, by its redshift.

Of the light curves with a row's identifier, those count whose redshift equals the row's in the same frame, to
rounding. If there are none, those count whose redshift is near it in any frame. An unknown redshift agrees with
every other. A photometric redshift may be far from the one that came with its light curve, so where none equals it,
those count that are within a usual error of it, or failing that all. Exactly one light curve must be left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.errors import DataError
from tauprobe.lightcurves.headings import find_column
from tauprobe.querying.columns import positions
from tauprobe.tables import Table

_FRAMES = ("z_helio", "z_cmb", "redshift")
_ROUNDING = 6e-5
_NEAR = 0.01
"""In units of 1 + z: more than any change of frame or peculiar velocity."""
_PHOTOMETRIC = 0.15
"""In units of 1 + z: more than the error of all but a catastrophic photometric redshift."""
_PAIRS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Identities:
    ids: NDArray[np.str_]
    redshifts: Floats
    """Shape (objects, 3): heliocentric, in the frame of the CMB, and in an unstated frame. NaN where unknown."""

    @classmethod
    def of(cls, table: Table, id_column: str, redshift_column: str | None = None) -> "Identities":
        names = [find_column(table, frame) for frame in _FRAMES]
        redshifts = np.full((len(table), len(_FRAMES)), np.nan)
        for frame, name in enumerate([*names[:-1], redshift_column or names[-1]]):
            if name is not None:
                redshifts[:, frame] = table.numbers(name, allow_missing=True)
        return cls(table.text(id_column), np.where(redshifts > 0, redshifts, np.nan))

    @classmethod
    def join(cls, parts: Sequence["Identities"]) -> "Identities":
        return cls(np.concatenate([p.ids for p in parts]), np.concatenate([p.redshifts for p in parts]))

    def take(self, rows: Integers | Mask) -> "Identities":
        return Identities(self.ids[rows], self.redshifts[rows])

    def describe(self, row: int) -> str:
        known = self.redshifts[row][np.isfinite(self.redshifts[row])]
        return repr(self.ids[row].item()) + (f" at z = {known[0]:.5f}" if len(known) else "")


def match(
    rows: Identities,
    curves: Identities,
    place: Callable[[int], str],
    file: Callable[[int], str],
    source: str,
    photometric: Mask | None = None,
) -> Integers:
    """The light curve of each row. `place` says where a row is, `file` a light curve, and `source` all of them."""
    photometric = np.zeros(len(rows.ids), dtype=bool) if photometric is None else photometric
    order = np.argsort(curves.ids, kind="stable")
    first, stop = (curves.ids[order].searchsorted(rows.ids, side) for side in ("left", "right"))
    found, candidates = np.zeros((2, len(first)), np.intp)
    step = max(_PAIRS_AT_ONCE // int((stop - first).max(initial=1)), 1)
    for start in range(0, len(first), step):
        count = (stop - first)[start : start + step]
        row = np.repeat(np.arange(len(count)), count)
        curve = order[first[start + row] + positions(count)]
        agrees = _agreeing(
            rows.redshifts[start + row], curves.redshifts[curve], row, photometric[start + row]
        )
        candidates[start : start + step] = np.bincount(row[agrees], minlength=len(count))
        found[start + row[agrees]] = curve[agrees]

    def namesakes(row: int) -> str:
        same = order[first[row] : stop[row]].tolist()
        return ", ".join(f"{curves.describe(k)} in {file(k)}" for k in same[:3]) + ", ..." * (len(same) > 3)

    if (absent := candidates == 0).any():
        bad = int(absent.argmax())
        hint = f"There is only {namesakes(bad)}. " if stop[bad] > first[bad] else ""
        raise DataError(
            f"{place(bad)} = {rows.describe(bad)} has no light curve in {source} ({absent.sum():,} of "
            f"{len(absent):,} rows have none). {hint}Add their files, remove those rows, or name another column "
            "in lightcurves.id"
        )
    if (several := candidates > 1).any():
        bad = int(several.argmax())
        raise DataError(
            f"{place(bad)} = {rows.describe(bad)} is ambiguous: it could be {namesakes(bad)} ({several.sum():,} of "
            f"{len(several):,} rows are). List each file once, and give both tables a redshift that tells such "
            "objects apart. If two surveys observed one supernova, list only one survey's file of it"
        )
    _refuse_sharing(rows, found, place, file)
    return found


def _agreeing(ours: Floats, theirs: Floats, row: Integers, photometric: Mask) -> Mask:
    """For pairs of a row and a light curve of its name, whether the light curve is among the row's best."""
    gap = np.fmin.reduce([np.abs(ours[:, j] - theirs[:, k]) for j, k in np.ndindex(3, 3) if j + k != 1])
    equal, nearest = gap <= _ROUNDING, np.fmin.reduce([gap, *np.abs(ours[:, :2] - theirs[:, 1::-1]).T])
    near = nearest <= np.where(photometric, _PHOTOMETRIC, _NEAR) * (1 + np.fmin.reduce(ours, axis=1))
    near |= photometric & ~np.bincount(row, near).astype(bool)[row]
    has_equal = np.bincount(row, equal).astype(bool)[row]
    return np.asarray(np.where(has_equal, equal, near) | np.isnan(nearest))


def _refuse_sharing(
    rows: Identities, found: Integers, place: Callable[[int], str], file: Callable[[int], str]
) -> None:
    """Rows at different redshifts are different objects, so they may not have the same light curve."""
    order = np.argsort(found, kind="stable")
    gap = np.fmin.reduce(np.abs(np.diff(rows.redshifts[order], axis=0)), axis=1)
    if (shared := (np.diff(found[order]) == 0) & (gap > _ROUNDING)).any():
        one, other = order[shared.argmax() :][:2].tolist()
        raise DataError(
            f"{place(other)} = {rows.describe(other)} is ambiguous: its light curve in {file(int(found[one]))} "
            f"also matches {rows.describe(one)}. Add the file that holds the other, or give the light curves a "
            "column of redshifts"
        )
