"""Groups that a table of simulated fits can fill.

Neighbours in redshift are merged until each holds enough simulated objects. A sample, or one kind of host in it, that
has next to none takes the S̄ of the nearest group elsewhere. No object of the catalogue is dropped.
"""

from collections.abc import Sequence

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers
from tauprobe.messages import Reason
from tauprobe.models.survey.grouping import Grouping
from tauprobe.models.survey.photoz.columns import is_photometric

_ENOUGH, _FEWEST = 30, 5
"""Simulated objects in a group: wanted, and needed."""
_ENOUGH_CANDIDATES, _ENOUGH_PASSED = 60, 15
"""With live classifiers: the rows put to them, and those that pass. Groups then hardly depend on who was asked."""
_THIN = 0.15
"""A narrow group is poorly covered with under this share of the simulated objects that its wider group implies."""
_NOTICED = 0.02
"""The share of the catalogue that may be poorly covered without a warning."""


def merge_sparse(
    grouping: Grouping,
    rows: Columns,
    count: Floats,
    simulated: Columns,
    candidates: Columns | None,
    samples: Sequence[str],
) -> tuple[Integers, list[str]]:
    """The wider group of each of the catalogue's, and warnings. `count` is the weight of each of its `rows`."""
    narrow = Grouping(grouping.bins, grouping.edges)
    group = narrow.groups(rows)
    objects = np.bincount(group, count)
    available = np.bincount(narrow.groups(simulated), minlength=len(objects))
    offered = None if candidates is None else np.bincount(narrow.groups(candidates), minlength=len(objects))
    z, sample = (np.bincount(group, count * rows[name]) / objects for name in ("z", "sample"))
    sample, photometric = np.round(sample).astype(np.intp), np.bincount(group, is_photometric(rows)) > 0

    merged, first = np.full(len(objects), -1), 0
    for edges in grouping.edges.values():
        own = slice(first, first := first + len(edges) - 1)
        if available[own].sum() >= _FEWEST:
            merged[own] = (
                merged.max() + 1 + _merged(available[own], None if offered is None else offered[own])
            )
    bin_of, empty_bins = np.searchsorted(grouping.bins, z, side="right"), set[int]()
    borrowing, lenders = merged < 0, np.flatnonzero(merged >= 0)
    if not len(lenders):
        return np.zeros(len(objects), dtype=np.intp), ["The simulation has too few rows for any group."]
    for index in np.flatnonzero(borrowing).tolist():
        distance = np.abs(np.log(z[lenders] / z[index])) + 100 * (sample[lenders] != sample[index])
        distance += 200 * (photometric[lenders] != photometric[index])
        lender = lenders[np.argmin(distance + 1000 * (bin_of[lenders] != bin_of[index]))]
        merged[index] = merged[lender]
        empty_bins |= {int(bin_of[index])} if bin_of[lender] != bin_of[index] else set()

    expected = objects * (np.bincount(merged, available) / np.bincount(merged, objects))[merged]
    poor = borrowing | (available < _THIN * expected)
    warnings: list[str] = [
        Reason(
            f"The simulation has almost no rows in the bin of mu_{k + 1}, so that distance is not corrected, and its "
            "neighbour's is biased. Join the two in model.bins, or simulate more."
        )
        for k in sorted(empty_bins)
    ]
    for kind, own_kind in ("photometric", photometric), ("spectroscopic", ~photometric):
        if own_kind.any() and np.all(borrowing[own_kind]):
            warnings.append(
                Reason(
                    f"The simulation has almost no rows with {kind} redshifts, so the catalogue's "
                    f"{objects[own_kind].sum():,.0f} are corrected as those of the other kind, which biases the fit. "
                    "Simulate both kinds, or leave these out with data.keep."
                )
            )
    for index, name in enumerate(samples):
        own_poor, size = poor & (sample == index), objects[sample == index].sum()
        if size and np.all(borrowing[sample == index]):
            warnings.append(
                Reason(
                    f"The simulation has almost no rows of the sample '{name}', so its {size:,.0f} objects are "
                    "corrected as those of another at their redshift, which may bias the fit. Simulate it, or check "
                    "its `where`."
                )
            )
        elif objects[own_poor].sum() > max(_NOTICED * objects.sum(), 10):
            warnings.append(
                f"The simulation is sparse for {objects[own_poor].sum():,.0f} objects of the sample '{name}', between "
                f"z = {z[own_poor].min():.3g} and {z[own_poor].max():.3g}. They share the correction of their "
                "neighbours, which may bias the fit. Simulate more there, or leave them out with data.keep."
            )
    return merged, warnings


def _merged(available: Integers, offered: Integers | None) -> Integers:
    if offered is None:
        return _runs(available, _ENOUGH)
    wider = _runs(offered, _ENOUGH_CANDIDATES)
    return _runs(np.bincount(wider, available).astype(np.intp), _ENOUGH_PASSED)[wider]


def _runs(available: Integers, enough: int) -> Integers:
    """Labels for consecutive groups, so that each label has enough. What is left over joins the last."""
    labels, label, held = np.empty(len(available), dtype=np.intp), 0, 0
    for index, size in enumerate(available):
        labels[index], held = label, held + size
        if held >= enough:
            label, held = label + 1, 0
    return np.minimum(labels, max(label - 1, 0))
