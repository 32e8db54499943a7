"""Objects kept with their scores, to be asked again: a changed answer shows that the model was replaced."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.querying.columns import Column, Columns, Ragged, flat, join, scalars, take
from tauprobe.querying.keys import distinct, hash_objects

KEPT = 32
_CONSIDERED = 4096
_BATCHES_KEPT = 8


@dataclass(frozen=True)
class Witnesses:
    """The most revealing come first, so that any leading slice is a good sample."""

    columns: Columns
    scores: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Integers | Mask | slice) -> "Witnesses":
        return Witnesses(take(self.columns, rows), self.scores[rows])

    def without(self, others: "Witnesses") -> "Witnesses":
        if not (len(self) and len(others)):
            return self
        mine, theirs = (hash_objects(list(each.columns.values())).high for each in (self, others))
        return self[~np.isin(mine, theirs)]

    def to_json(self) -> str | None:
        if not len(self):
            return None
        columns = [
            {"name": name, "dtype": flat(column).dtype.name, "values": flat(column).tolist()}
            | ({"counts": column.counts.tolist()} if isinstance(column, Ragged) else {})
            for name, column in self.columns.items()
        ]
        return json.dumps({"columns": columns, "scores": self.scores.tolist()}, separators=(",", ":"))

    @staticmethod
    def from_json(text: str | None) -> "Witnesses":
        if text is None:
            return NOBODY
        stored = json.loads(text)
        columns: dict[str, Column] = {}
        for each in stored["columns"]:
            values = np.array(each["values"], each["dtype"])
            columns[each["name"]] = (
                Ragged.of(values, np.array(each["counts"])) if "counts" in each else values
            )
        return Witnesses(columns, np.array(stored["scores"], np.float64))


NOBODY = Witnesses({}, np.empty(0))


def agree(first: Floats, second: Floats, tolerance: float) -> Mask:
    """The tolerance is absolute for scores up to 1, and relative beyond."""
    return np.abs(first - second) <= tolerance * np.maximum(1, np.abs(first))


def interleave(groups: Sequence[Witnesses], head: int = 0) -> Witnesses:
    """`head` from the first group, and then one from each in turn, with no answer repeated."""
    groups = [group for group in groups if len(group)]
    if len(groups) < 2:
        return groups[0] if groups else NOBODY
    joined = Witnesses(join([g.columns for g in groups]), np.concatenate([g.scores for g in groups]))
    joined = joined[_in_turn([len(group) for group in groups], head)]
    _, _, position = distinct(hash_objects([*joined.columns.values(), joined.scores]))
    return joined[_first_of_each(position)][:KEPT]


def choose(columns: Columns, scores: Floats, threshold: float) -> Witnesses:
    """The objects whose answers another model would be least likely to share."""
    margin = 1e-3 * (scores.max() - scores.min())
    unsaturated = np.flatnonzero((scores > scores.min() + margin) & (scores < scores.max() - margin))
    considered = _spread(len(scores), _CONSIDERED)
    groups = [considered[_edges(take(columns, considered), scores[considered] >= threshold)]]
    if len(unsaturated):
        unsaturated = unsaturated[_spread(len(unsaturated), _CONSIDERED)]
        doubtful = unsaturated[np.argsort(np.abs(scores[unsaturated] - threshold))]
        groups = [doubtful[: KEPT // 4], doubtful[_spread(len(doubtful), KEPT // 2)][1:], *groups]
    rows = np.concatenate(groups)[_in_turn([len(group) for group in groups])]
    rows = np.concatenate([rows, _spread(len(scores), KEPT)])
    rows = rows[_first_of_each(rows)][:KEPT]
    return Witnesses(take(columns, rows), scores[rows])


class Sample:
    """Witnesses from all through a run: its latest batch, and earlier ones at even steps."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._earlier: list[Witnesses] = []
        self._latest = NOBODY
        self._offered = 0
        self._step = 1

    def offer(self, columns: Columns, scores: Floats, sparingly: bool = False) -> None:
        """`sparingly` skips the batches between the steps, where the latest is of no special interest."""
        on_step = self._offered % self._step == 0
        if on_step or not sparingly:
            self._latest = choose(columns, scores, self._threshold)
        if on_step:
            self._earlier.append(self._latest)
        self._offered += 1
        if len(self._earlier) > _BATCHES_KEPT:
            self._earlier = self._earlier[::2]
            self._step *= 2

    def witnesses(self) -> Witnesses:
        return interleave([self._latest, *self._earlier])


def _edges(columns: Columns, passed: Mask) -> Integers:
    """Objects on either side of the box around those that pass: all that a moved hard cut changes."""
    inside, outside = np.flatnonzero(passed), np.flatnonzero(~passed)
    if not len(inside):
        return inside
    table = np.array(list(scalars(columns).values()), np.float64)
    accepted = table[:, inside]
    rows = [inside[accepted.argmax(axis=1)], inside[accepted.argmin(axis=1)]]
    if len(outside):
        rejected = table[:, outside]
        excess = np.concatenate(
            [rejected - accepted.max(axis=1, keepdims=True), accepted.min(axis=1, keepdims=True) - rejected]
        )
        # An object beyond two faces would still fail if one of them moved.
        beyond_one_face = (excess > 0) & ((excess > 0).sum(axis=0) == 1)
        cuts = beyond_one_face.any(axis=1)
        nearest = np.where(beyond_one_face, excess, np.inf).argmin(axis=1)
        rows = [np.column_stack([np.concatenate(rows), outside[nearest]])[cuts].ravel(), *rows]
    return np.concatenate(rows)


def _spread(count: int, most: int) -> Integers:
    return np.arange(0, count, -(-count // most))


def _in_turn(sizes: Sequence[int], head: int = 0) -> Integers:
    turns = np.concatenate([np.arange(size) for size in sizes])
    turns[: sizes[0]] -= head
    return np.argsort(turns, kind="stable")


def _first_of_each(values: Integers) -> Integers:
    return np.sort(np.unique(values, return_index=True)[1])
