"""The server's own count of what it has served, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector


class Metrics:
    """Only counters, which add up over worker processes, dead ones included.

    Workers keep theirs in the folder `shared`, which PROMETHEUS_MULTIPROC_DIR must also name as they start.
    """

    def __init__(self, shared: str | None = None) -> None:
        self._registry = self._shown = CollectorRegistry()
        if shared is not None:
            self._shown = CollectorRegistry()
            MultiProcessCollector(self._shown, shared)  # type: ignore[no-untyped-call]
        self._objects = self._counter("objects", "Objects scored")
        self._requests = self._counter("requests", "Inference requests answered with scores")
        self._failures = self._counter("failures", "Inference requests refused or failed")
        self._seconds = self._counter("scoring_seconds", "Time spent in the classifier")

    def _counter(self, name: str, meaning: str) -> Counter:
        return Counter(f"tauprobe_{name}_total", meaning, ["model"], registry=self._registry)

    def served(self, model: str, objects: int, seconds: float) -> None:
        self._objects.labels(model).inc(objects)
        self._requests.labels(model).inc()
        self._seconds.labels(model).inc(seconds)

    def failed(self, model: str) -> None:
        self._failures.labels(model).inc()

    def render(self, models: list[str]) -> bytes:
        """Prometheus text, with zeros for the `models` that nobody has queried yet."""
        for counter in (self._objects, self._requests, self._failures, self._seconds):
            for model in models:
                counter.labels(model)
        lines = generate_latest(self._shown).splitlines(keepends=True)
        # The library adds each counter's creation time, which is easily summed by mistake.
        return b"".join(line for line in lines if b"_created" not in line.partition(b"{")[0])
