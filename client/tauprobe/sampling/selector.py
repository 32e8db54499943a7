"""The classifiers, as a sampler sees them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, take
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.sampling.executor import LARGEST_TASK, Executor, Item, LocalExecutor, batches
from tauprobe.sampling.sample import Draws, passing


@dataclass(frozen=True)
class Selector:
    """`score` gives shape (n, stages), with NaN where an object did not reach a stage.

    It is called only in the thread that started the study. Draws for it are made by the `executor`.
    """

    inputs: tuple[str, ...]
    thresholds: Floats
    score: Callable[[Columns], Floats]
    executor: Executor = field(default_factory=LocalExecutor)
    evidence: int | None = None
    """The stage whose score is part of each object's data, counted back from the last, which is −1."""

    def passes(self, objects: Columns) -> Mask:
        return passing(self.score(objects), self.thresholds)

    def answers(self, model: Model, draws: Draws) -> Floats:
        """Scores, with no query spent on a draw of no weight (NaN) or on an exempt one (+inf)."""
        exempt, alive = protocols.exempt(model, draws.objects), draws.weight > 0
        asked = alive & ~exempt
        if asked.all():
            return self.score(draws.objects)
        scores = np.full((len(draws), len(self.thresholds)), np.nan)
        scores[alive & exempt], scores[asked] = np.inf, self.score(take(draws.objects, asked))
        return scores

    def answer_each(
        self, model: Model, items: Iterable[Item], draws_of: Callable[[Item], Draws]
    ) -> Iterator[tuple[Item, Floats]]:
        """Each item with the scores of its draws. Small ones are queried together, to keep the servers busy."""
        for batch in batches(items, lambda item: len(draws_of(item)), LARGEST_TASK // 2):
            parts = [draws_of(item) for item in batch]
            scores = self.answers(model, Draws.join(parts) if len(parts) > 1 else parts[0])
            yield from zip(
                batch, np.split(scores, np.cumsum([len(part) for part in parts[:-1]])), strict=True
            )
