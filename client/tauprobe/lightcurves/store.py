"""Points on disk, sorted by object, so that memory does not grow with the photometry.

Sorting is by distribution: a file's points are dealt into buckets of consecutive objects as they are read, and
each bucket is then sorted in memory. Small sets never reach the disk.
"""

import io
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Integers, Mask
from tauprobe.errors import DataError
from tauprobe.lightcurves.photometry import Photometry
from tauprobe.querying.columns import positions

Points = NDArray[Any]
POINT = np.dtype(
    [("owner", "u4"), ("mjd", "f8"), ("band", "u2"), ("flux", "f8"), ("error", "f8"), ("origin", "u1")]
)

_OBJECTS_IN_BUCKET = 1024
_BYTES_IN_MEMORY = 1 << 26
_SAME_EXPOSURE = 1 / 86_400
"""In days. It is longer than the rounding of an alert's times, and shorter than any survey's exposure."""


class Origin(IntEnum):
    """Where a point was found. Of several measurements of one exposure in alerts, the lowest origin is kept."""

    TABLE = 0
    """Not in an alert. Such points may share a time, and are repeats only if they are exact copies."""
    ALERT = 1
    """The detection that set off an alert."""
    HISTORY = 2
    """An earlier detection, as a later alert repeats it."""
    FORCED = 3
    """Forced photometry in an alert."""


class _Spool:
    """A temporary file of points, which is deleted when this object is."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, points: Points) -> int:
        """Adds points, and returns the index in the file of the first of them."""
        try:
            place = self._file.seek(0, io.SEEK_END)
            self._file.write(points.tobytes())
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"the light curves do not fit in {tempfile.gettempdir()} ({error.strerror}). Set TMPDIR to a "
                f"folder with room for {2 * POINT.itemsize} bytes a point"
            ) from None
        return place // POINT.itemsize

    def read(self, first: int, count: int) -> Points:
        self._file.seek(first * POINT.itemsize)
        return np.frombuffer(self._file.read(count * POINT.itemsize), POINT)


class Buckets:
    """Takes one dataset's points in any order, and gives them back sorted and without repeats."""

    def __init__(self) -> None:
        self._spool = _Spool()
        self._runs: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.repeats = 0
        """How many points were left out as repeats of others."""
        self.simultaneous = 0
        """How many of those that were kept have the object, band and time of another."""

    def add(self, points: Points) -> None:
        # The histories of an object's n alerts hold about n² / 2 points, so they are thinned before they are stored.
        before, points = len(points), _once_for_each_exposure(points)
        self.repeats += before - len(points)
        bucket = points["owner"] // _OBJECTS_IN_BUCKET
        order = np.argsort(bucket, kind="stable")
        first = self._spool.append(points.take(order))
        for start, stop in _runs(bucket[order]):
            self._runs[int(bucket[order[start]])].append((first + start, stop - start))

    def sorted(self, objects: int, codes: NDArray[np.uint8]) -> Iterator[tuple[Points, Integers]]:
        """Each bucket's points in order of object and time, and how many each of its objects has.

        `codes` translates the bands, and points of code 0 are dropped.
        """
        for bucket, first in enumerate(range(0, objects, _OBJECTS_IN_BUCKET)):
            parts = [self._spool.read(*run) for run in self._runs[bucket]]
            points = np.concatenate([np.empty(0, POINT), *parts])
            points["band"] = codes[points["band"]]
            points = points.compress(points["band"] > 0)
            size = min(_OBJECTS_IN_BUCKET, objects - first)
            points = self._distinct(points)
            yield points, np.bincount(points["owner"] - first, minlength=size)

    def _distinct(self, points: Points) -> Points:
        """The points in order of object and time, each once. The order in which they came does not matter."""
        before, points = len(points), _once_for_each_exposure(points)
        keys = [points[name] for name in ("flux", "error", "band", "mjd", "owner")]
        order = np.lexsort(keys[2:])
        if _same_as_previous([key[order] for key in keys[2:]]).any():
            # Ties are broken by content, so that the order of a file's rows cannot reach a score or a cache key.
            order = np.lexsort(keys)
            order = order[~_same_as_previous([key[order] for key in keys])]
            self.simultaneous += int(_same_as_previous([key[order] for key in keys[2:]]).sum())
        self.repeats += before - len(order)
        return points.take(order)


def _once_for_each_exposure(points: Points) -> Points:
    """Of the points from alerts that share an object, a band and a time, only the one of the first `Origin`.

    Their fluxes may differ: an alert's history rounds them, and forced photometry measures the exposure again.
    """
    if np.all(points["origin"] == Origin.TABLE):
        return points
    points = points.take(np.lexsort([points[name] for name in ("mjd", "band", "owner")]))
    soon_after = np.diff(points["mjd"], prepend=-np.inf) < _SAME_EXPOSURE
    exposure = np.cumsum(~(_same_as_previous([points["owner"], points["band"]]) & soon_after))
    order = np.lexsort([*(points[name] for name in ("mjd", "flux", "error", "origin")), exposure])
    return points.take(order[~_same_as_previous([exposure[order]])])


def _same_as_previous(keys: Sequence[NDArray[Any]]) -> Mask:
    """Which entries equal the one before them in all the keys."""
    same = np.zeros(len(keys[0]), bool)
    same[1:] = np.all([key[1:] == key[:-1] for key in keys], axis=0)
    return same


class Store:
    """The light curves of objects that are numbered in the order in which they were added."""

    def __init__(self, parts: Iterator[tuple[Points, Integers]]) -> None:
        self._spool = _Spool()
        counts = [np.zeros(0, np.intp)]
        for points, count in parts:
            self._spool.append(points)
            counts.append(count.astype(np.intp))
        self.count = np.concatenate(counts)
        self._first = np.cumsum(self.count) - self.count

    def read(self, objects: Integers) -> Photometry:
        distinct, place = np.unique(objects, return_inverse=True)
        parts = [np.empty(0, POINT)]
        for start, stop in _runs(distinct // _OBJECTS_IN_BUCKET):
            first, count = self._first[distinct[start:stop]], self.count[distinct[start:stop]]
            span = self._spool.read(int(first[0]), int(first[-1] + count[-1] - first[0]))
            parts.append(span.take(np.repeat(first - first[0], count) + positions(count)))
        return photometry(np.concatenate(parts), self.count[distinct]).take(place)


def photometry(points: Points, count: Integers) -> Photometry:
    return Photometry(count, points["mjd"], points["band"].astype(np.uint8), points["flux"], points["error"])


def _runs(values: Integers) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of equal values."""
    return pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)] if len(values) else [])
