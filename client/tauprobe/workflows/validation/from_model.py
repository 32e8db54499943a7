"""Mocks that are drawn from the model itself, with the catalogue's number of selected objects in each of its groups."""

from collections.abc import Iterator, Mapping

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, join, length, take
from tauprobe.errors import ClassifierError
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.plain import DrawStream
from tauprobe.sampling.points import spawn
from tauprobe.sampling.sample import Draws, passing, with_score
from tauprobe.sampling.selector import Selector
from tauprobe.workflows.session import Session
from tauprobe.workflows.validation.mocks import DEFAULT_MOCKS, Mock, mock_seed, wanted_counts, within

_PILOT, _BATCH = 2**16, 2**14
_PATIENCE = 200
"""A mock is given up once this many times its size have been put to the classifiers."""


def draw_mocks(session: Session, problem: Problem, theta: Floats) -> Iterator[Mock]:
    """Each mock has a stream of its own, so a longer validation begins with the mocks of a shorter one."""
    section, seed, kept = session.loaded.study.validation, session.loaded.study.seed, session.data.kept
    model, counts = problem.model, wanted_counts(problem, section)
    truth = dict(zip(model.names, theta.tolist(), strict=True))
    bounds = _largest_weights(problem, DrawStream(model, theta, mock_seed(seed, 0)).between(0, _PILOT))
    for k in range(1, (section.mocks or DEFAULT_MOCKS) + 1):
        candidates = _Candidates(problem, theta, bounds, kept, mock_seed(seed, k))
        objects = _selected(problem, candidates, session.selector, counts)
        if objects is None:
            raise ClassifierError(
                "no mock can be drawn: at the parameters of the mocks, next to nothing is selected at some of the "
                "catalogue's redshifts. Check the thresholds and validate.truth, or cut the catalogue with data.keep"
            )
        catalogue = Catalogue.of(
            {name: objects[name] for name in problem.catalogue.objects if name in objects}
        )
        yield Mock(f"draw {k}", Data(catalogue, "simulated", {"selected": catalogue.size}, kept=kept), truth)


def _largest_weights(problem: Problem, pilot: Draws) -> Floats:
    """For rejection sampling in each group: its mean weight, times the largest ratio of any weight to such a mean."""
    group, size = protocols.groups(problem.model, pilot.objects), len(problem.counts)
    mean = np.bincount(group, pilot.weight, size) / np.maximum(np.bincount(group, minlength=size), 1)
    mean = np.where(mean > 0, mean, pilot.weight.mean())
    return np.asarray(mean * np.max(pilot.weight / mean[group]))


class _Candidates:
    """Unweighted detected objects, which wait until their group needs more."""

    def __init__(
        self,
        problem: Problem,
        theta: Floats,
        bounds: Floats,
        kept: Mapping[str, tuple[float, float]],
        seed: np.random.SeedSequence,
    ) -> None:
        self._model, self._bounds, self._kept = problem.model, bounds, kept
        self._stream, self._rng = DrawStream(self._model, theta, spawn(seed, 0)), np.random.default_rng(seed)
        self._drawn = 0
        self._waiting = self._more()

    def next(self, wanted: Integers) -> Columns | None:
        """So many objects of each group; None if the model hardly ever gives some of them."""
        limit = self._drawn + 1000 * (int(wanted.sum()) + _BATCH // 16)
        while np.any(np.bincount(group := self._groups(), minlength=len(wanted)) < wanted):
            if self._drawn > limit:
                return None
            self._waiting = join([self._waiting, self._more()])
        order = np.argsort(group, kind="stable")
        rank = np.empty(len(group), dtype=np.intp)
        rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
        chosen, objects = rank < wanted[group], self._waiting
        self._waiting = take(objects, ~chosen)
        return take(objects, chosen)

    def _groups(self) -> Integers:
        return protocols.groups(self._model, self._waiting)

    def _more(self) -> Columns:
        draws = self._stream.between(self._drawn, self._drawn + _BATCH)
        self._drawn += _BATCH
        bound = self._bounds[protocols.groups(self._model, draws.objects)]
        accepted = self._rng.random(_BATCH) * bound < draws.weight
        return take(draws.objects, accepted & within(self._kept, draws.objects))


def _selected(
    problem: Problem, candidates: _Candidates, selector: Selector, counts: Integers
) -> Columns | None:
    """The first objects of each group that pass the classifiers. No more are asked about than are still needed."""
    parts, lacking, asked = [], counts.copy(), 0
    while lacking.any():
        if asked > _PATIENCE * counts.sum() or (objects := candidates.next(lacking)) is None:
            return None
        size = length(objects)
        scores = selector.answers(
            problem.model, Draws(objects, np.ones(size), np.zeros(size, dtype=np.int32))
        )
        parts.append(
            take(with_score(objects, scores, selector.evidence), passing(scores, selector.thresholds))
        )
        lacking -= np.bincount(protocols.groups(problem.model, parts[-1]), minlength=len(counts))
        # A round of a few objects costs a request, so it counts as more, and a hopeless group is given up in time.
        asked += max(size, int(counts.sum()) // 10)
    return join(parts)
