"""Asks foreign replicas the same few objects, since their versions need not tell models apart."""

from collections.abc import Callable

from tauprobe.querying.batching import Batcher
from tauprobe.querying.endpoint import Endpoint, ReplicasDiffer
from tauprobe.querying.stage import Stage
from tauprobe.querying.witnesses import Witnesses, agree

_MOST_EACH = 8


class Vetting:
    """Until it is over, the batcher asks one replica alone."""

    def __init__(self, endpoint: Endpoint, batcher: Batcher, stage: Stage) -> None:
        self._endpoint, self._batcher, self._tolerance = endpoint, batcher, stage.tolerance
        if len(endpoint.roster.replicas) > 1 and not (endpoint.content_hashed or stage.random):
            batcher.preferred = endpoint.roster.replicas[0]

    @property
    def due(self) -> bool:
        return self._batcher.preferred is not None

    def waive(self) -> None:
        self._batcher.preferred = None

    def compare(self, witnesses: Witnesses, budget: int, spend: Callable[[int], None]) -> None:
        """Puts what one replica has just answered to the others, at most `budget` objects in all."""
        endpoint, batcher = self._endpoint, self._batcher
        first = batcher.last_to_answer
        assert first is not None
        others = [replica for replica in endpoint.roster.on_duty() if replica is not first]
        if len(others) > budget:
            endpoint.warnings.append(
                f"{endpoint.title} has more replicas than checks to spare, so {len(others) - budget} "
                "were compared with the rest by version alone"
            )
        witnesses = witnesses[: min(max(budget // max(len(others), 1), 1), _MOST_EACH)]
        for replica in others[:budget]:
            batcher.preferred = replica
            scores = batcher.collect(witnesses.columns)
            spend(len(scores))
            same = agree(witnesses.scores, scores, self._tolerance)
            if not same.all():
                row, other = same.argmin(), batcher.last_to_answer or replica
                raise ReplicasDiffer(
                    endpoint.title,
                    f"an object scores {witnesses.scores[row]:.8g} at {first.connection.url} and "
                    f"{scores[row]:.8g} at {other.connection.url} (if that is rounding, raise tolerance)",
                )
        self.waive()
