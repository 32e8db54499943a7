"""Rows of a catalogue that are one supernova, as where several surveys observed it.

Two rows are one object if they have the same identifier and the same redshift, and their dates of peak (or, with
no dates, their light-curve fits) agree. Pooled simulations reuse identifiers, so some of their rows meet that test
by chance. The number of such pairs is estimated from those further apart in redshift, and where chance explains
them, only exact copies count.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, length
from tauprobe.errors import DataError
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Note

_SAME_REDSHIFT = 5.1e-5
"""Allows for one file that gives four decimals and another that gives more."""
_NEAR_REDSHIFT = 3e-3
"""Allows for two catalogues' corrections for peculiar velocity."""
_CONTROL_REDSHIFT = 0.05
_SAME_DATE = 20.0
_SAME_FIT = {"m": 0.5, "x1": 1.5, "c": 0.2}
"""Beyond three times the errors. Fits to different telescopes' photometry of one supernova differ by less."""
_MOST_ROWS_OF_ONE_OBJECT = 12
_IAU_NAME = r"(?:sn|at)?[ _]?((?:19|20)\d\d[a-z]{1,4})"
_SPELLED_IAU_NAME = re.compile(rf"{_IAU_NAME}(?:_\w+)?")
_PREFIXED_NAME = re.compile(rf"(?:.*_)?{_IAU_NAME}|(?:.*\D)?0*(\d{{5,}})")


@dataclass(frozen=True)
class Objects:
    """What tells the rows of a catalogue apart."""

    identifiers: NDArray[np.str_]
    columns: Columns
    z: Floats | None
    date: Floats | None
    files: Integers


class _Pairs:
    """Each row with the next in redshift that has its name. `plain` gives the part of a name that counts."""

    def __init__(self, objects: Objects, plain: Callable[[str], str]) -> None:
        columns, size = objects.columns, length(objects.columns)
        names, index = np.unique(objects.identifiers, return_inverse=True)
        label = np.unique(list(map(plain, names.tolist())), return_inverse=True)[1][index]
        label = np.where(objects.identifiers == "", len(names) + np.arange(size), label)
        self._z = z = np.zeros(size) if objects.z is None else objects.z
        self.order = np.lexsort((columns.get("m", z), z, label))
        named = label[self.order[:-1]] == label[self.order[1:]]
        self.first, self.second = first, second = self.order[:-1][named], self.order[1:][named]
        self.gap = z[second] - z[first]
        self.rare = np.bincount(label)[label[first]] <= _MOST_ROWS_OF_ONE_OBJECT
        """A name that many rows share is a label of something else, such as a survey."""
        self.equal = np.all(
            [one[first] == one[second] for name, one in columns.items() if name != "sample"], 0
        )
        date = np.full(size, np.nan) if objects.date is None else objects.date
        apart = np.abs(date[second] - date[first])
        self.other_date = apart > _SAME_DATE
        self.agree = (apart <= _SAME_DATE) | (~self.other_date & _fits_agree(columns, first, second))

    def by_chance(self, found: Mask, window: float) -> bool:
        """Whether names that are reused explain this many pairs so close in redshift."""
        control = np.sum((self.gap > window) & (self.gap <= _CONTROL_REDSHIFT))
        if control < 5:
            return False
        rounding = np.nanmin(np.diff(np.unique(self._z)))
        return bool(found.sum() <= 3 + 5 * control * max(window, rounding / 2) / _CONTROL_REDSHIFT)


def without_repeats(source: TableSource, identifiers: NDArray[np.str_] | None, columns: Columns) -> Mask:
    """The rows to fit, with a note on any that are left out or in doubt."""
    z = columns["z"] if "z" in columns else _first_of(source, "zHD", "z", "zCMB", "redshift")
    names = np.full(len(source), "") if identifiers is None else identifiers
    surplus, doubtful = find_repeats(
        Objects(names, columns, z, _first_of(source, "PKMJD", "t0", "tmax"), source.files)
    )
    if count := int(surplus.sum()):
        source.note(
            Note(
                f"{count:,} row{'s repeat' if count > 1 else ' repeats'} a supernova, with the same identifier and "
                f"{'values' if z is None else 'redshift'}. Each supernova is counted once, from its "
                f"{'best measured' if 'm_err' in columns else 'first'} row. Left out: {source.places(surplus)}."
            )
        )
    if count := int(doubtful.sum()):
        source.note(
            f"{count:,} row{'s' * (count > 1)} may repeat a supernova, by the identifier or the values, but not "
            "surely enough to be left out. Counting one twice makes the errors too small; remove any such with "
            f"data.keep: {source.places(doubtful)}."
        )
    return ~surplus


def find_repeats(objects: Objects) -> tuple[Mask, Mask]:
    """Every row of an object but its best measured, or else its first; and the other rows that may repeat one."""
    pairs, size = _Pairs(objects, _without_spelling), length(objects.columns)
    possible = (pairs.gap <= _SAME_REDSHIFT) & ~pairs.other_date
    if objects.z is None:
        # Rounded magnitudes alone tie by chance.
        possible &= pairs.rare
        same = possible & pairs.equal & (2 * pairs.equal.sum() > len(possible))
    else:
        copy = possible & pairs.equal & (pairs.rare | ("z" in objects.columns))
        possible &= pairs.rare & ~copy
        if pairs.by_chance(possible, _SAME_REDSHIFT):
            same, possible = copy, possible & pairs.agree
        else:
            same = copy | (possible & pairs.agree)

    follows, doubtful, surplus = np.zeros((3, size), dtype=bool)
    follows[pairs.second[same]], doubtful[pairs.second[possible & ~same]] = True, True
    group = np.empty(size, dtype=np.intp)
    group[pairs.order] = np.cumsum(~follows[pairs.order])
    best_first = np.lexsort((objects.columns.get("m_err", np.zeros(size)), group))
    surplus[best_first[1:]] = group[best_first[1:]] == group[best_first[:-1]]
    doubtful |= _in_two_files(objects, group) | _copies(objects.columns, ~surplus)
    return surplus, doubtful & ~surplus


def _in_two_files(objects: Objects, group: Integers) -> Mask:
    """Compilations overlap, and each has its own names and redshifts: 2004ef in one is CSP_SN2004ef in the next."""
    doubtful = np.zeros(len(group), dtype=bool)
    if objects.z is not None and np.ptp(objects.files):
        pairs = _Pairs(objects, _without_prefix)
        first, second = pairs.first, pairs.second
        found = (pairs.gap <= _NEAR_REDSHIFT) & pairs.agree & pairs.rare
        found &= (objects.files[first] != objects.files[second]) & (group[first] != group[second])
        if not pairs.by_chance(found, _NEAR_REDSHIFT):
            doubtful[np.maximum(first, second)[found]] = True
    return doubtful


def _without_spelling(name: str) -> str:
    """2016coj, SN 2016coj and 2016coj_ANU are one name."""
    return found[1] if (found := _SPELLED_IAU_NAME.fullmatch(name.lower())) else name


def _without_prefix(name: str) -> str:
    found = _PREFIXED_NAME.fullmatch(name := _without_spelling(name).lower())
    return found[1] or found[2] if found else name


def _fits_agree(columns: Columns, first: Integers, second: Integers) -> Mask:
    agree = np.ones(len(first), dtype=bool)
    for name, allowed in _SAME_FIT.items():
        if name in columns:
            error = columns.get(f"{name}_err", np.zeros(len(columns[name])))
            difference = np.abs(columns[name][first] - columns[name][second])
            agree &= difference <= allowed + 3 * np.hypot(error[first], error[second])
    return agree


def _copies(columns: Columns, among: Mask) -> Mask:
    """Rows with the same redshift and fit as an earlier one, whatever their names. Fewer columns can tie by chance."""
    copies = np.zeros(len(among), dtype=bool)
    if {"z", *_SAME_FIT} <= columns.keys():
        rows = np.flatnonzero(among)
        table = np.array([columns[name][rows] for name in ("z", *_SAME_FIT)])
        order = np.lexsort(table)
        copies[rows[order[1:]]] = np.all(table[:, order[1:]] == table[:, order[:-1]], axis=0)
    return copies


def _first_of(source: TableSource, *names: str) -> Floats | None:
    """For each row, the first of these columns that has a value. The fit needs none, so a fault is no error."""
    found = None
    for name in reversed(names):
        try:
            if source.has(name):
                values = source.numbers(name, allow_missing=True)
                found = np.where(values > 0, values, np.nan if found is None else found)
        except DataError:
            continue
    return found
