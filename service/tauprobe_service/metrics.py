"""The server's own count of what it has served, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, generate_latest


class Metrics:
    """Only counters, which add up over worker processes."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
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
        lines = generate_latest(self._registry).splitlines(keepends=True)
        # The library adds each counter's creation time, which is easily summed by mistake.
        return b"".join(line for line in lines if b"_created" not in line.partition(b"{")[0])
