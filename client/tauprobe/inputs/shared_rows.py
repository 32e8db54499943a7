"""Finds simulated objects that are given twice, or that are also in the catalogue.

Independent simulations reuse identifiers, and a copy may have new ones, so rows are compared by their values. Some
rows of large tables agree by chance. Their number is estimated by matching again with one column displaced, as is done
when sky catalogues are cross-matched, and matches count only if they are far more.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tauprobe.arrays import Columns, Floats, Integers, Mask, length

_ROUNDING = 5.1e-4
"""Allows for a copy that was written with three decimals."""
_EXACT = 1e-12
"""The tolerance where there are so few columns that rounded values would all match."""
_FEW = 4
"""This many matches are always put down to chance. They could not move a fit."""
_MOST_DISPLACED = 20_000
_REFIT = {"x1": 0.1, "c": 0.02, "z": 5.1e-5, "identifier": 0.5}
"""Two fits of one light curve, under different options, agree within these."""


def repeated_rows(objects: Columns, names: Sequence[str]) -> Mask:
    """The rows whose values in these columns are those of an earlier row."""
    tolerances = _tolerances(names)
    points = _points(objects, tolerances)
    first = _distinct(points)
    repeated = np.ones(len(points), dtype=bool)
    repeated[first] = False
    # A search for pairs is many times quicker in three dimensions than in more, and leaves few to check.
    pairs = first[_tree(points[first, :3]).query_pairs(1, p=np.inf, output_type="ndarray")]
    pairs = pairs[np.all(np.abs(points[pairs[:, 0]] - points[pairs[:, 1]]) <= 1, axis=1)]
    repeated[pairs.max(axis=1, initial=0)] = True
    if repeated.sum() <= _FEW:
        return np.zeros(len(points), dtype=bool)
    return _beyond_chance(repeated, points, _tree(points[first]), tolerances)


def rows_in_both(catalogue: Columns, simulated: Columns, names: Sequence[str]) -> Mask:
    """The catalogue's rows whose values in these columns are those of a simulated row."""
    return _matched(catalogue, simulated, _tolerances(names))


def refits_in_both(
    catalogue: Columns, identifiers: NDArray[np.str_], simulated: Columns, others: NDArray[np.str_]
) -> Mask:
    """The catalogue's rows that have the identifier and redshift of a simulated row, and nearly its x1 and c."""
    codes = np.unique(np.concatenate([identifiers, others]), return_inverse=True)[1]
    ours, theirs = np.split(codes, [len(identifiers)])
    # An object with no identifier matches none.
    ours = np.where(identifiers == "", -1, ours)
    return _matched({**catalogue, "identifier": ours}, {**simulated, "identifier": theirs}, _REFIT)


def _tolerances(names: Sequence[str]) -> dict[str, float]:
    """x1 comes first, since the first column is the one to be displaced and no simulation has x1 on a fine grid."""
    return dict.fromkeys(
        sorted(names, key=lambda name: name != "x1"), _ROUNDING if len(names) > 2 else _EXACT
    )


def _points(objects: Columns, tolerances: Mapping[str, float]) -> Floats:
    """Two rows match if their points differ by at most 1 in every coordinate."""
    return np.column_stack([objects[name] / tolerance for name, tolerance in tolerances.items()])


def _distinct(points: Floats) -> Integers:
    """The first row with each value. A k-d tree is slow if many of its points are equal."""
    projection = points @ np.sqrt(np.pi + np.arange(points.shape[1]))
    return np.unique(projection, return_index=True)[1]


def _tree(points: Floats) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _matched(catalogue: Columns, simulated: Columns, tolerances: Mapping[str, float]) -> Mask:
    points, others = _points(catalogue, tolerances), _points(simulated, tolerances)
    if not length(simulated):
        return np.zeros(len(points), dtype=bool)
    tree = _tree(others[_distinct(others)])
    return _beyond_chance(_near(points, tree), points, tree, tolerances)


def _near(points: Floats, tree: KDTree) -> Mask:
    return np.asarray(np.isfinite(tree.query(points, p=np.inf, distance_upper_bound=1)[0]))


def _beyond_chance(found: Mask, points: Floats, tree: KDTree, tolerances: Mapping[str, float]) -> Mask:
    """`found`, or no row if chance explains that many matches."""
    grid = np.diff(np.unique(tree.data[:, 0]))
    if found.sum() > _FEW and len(grid):
        # Rounded values lie on a grid, and the displaced ones must lie on it too.
        step = max(4, 0.01 / next(iter(tolerances.values())), grid.min())
        some, displacement = points[:: -(-len(points) // _MOST_DISPLACED)], step * np.eye(points.shape[1])[0]
        chance = max(_near(some + side * displacement, tree).mean() for side in (1, -1))
        if found.sum() > _FEW + 3 * chance * len(points):
            return found
    return np.zeros(len(found), dtype=bool)
