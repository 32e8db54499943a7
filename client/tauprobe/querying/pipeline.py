"""A chain of classifiers, each seeing only the survivors of the last."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import numpy as np

from tauprobe.arrays import Columns, length
from tauprobe.querying.launch import LocalService
from tauprobe.querying.results import Answers, StageCounts
from tauprobe.querying.stage import Stage, expanded, model_name


class Pipeline:
    def __init__(self, stages: Sequence[Stage], urls: Sequence[str], client: httpx.Client) -> None:
        self._stages, self._urls, self._client = stages, urls, client
        self._metadata = [client.get(url).json() for url in urls]
        self.inputs = tuple(tuple(i["name"] for i in m["inputs"]) for m in self._metadata)
        self.names = tuple(model_name(stage) for stage in stages)
        self.warnings: list[str] = []
        self._sent = [0] * len(stages)
        self._passed = [0] * len(stages)

    def ask(self, columns: Columns) -> Answers:
        n = length(columns)
        passed, scores = np.ones(n, bool), np.full((n, len(self._stages)), np.nan)
        for k, stage in enumerate(self._stages):
            alive = np.flatnonzero(passed)
            for start in range(0, len(alive), 20_000):
                rows = alive[start : start + 20_000]
                inputs = [
                    {**tensor, "shape": [len(rows)], "data": columns[tensor["name"]][rows].tolist()}
                    for tensor in self._metadata[k]["inputs"]
                ]
                reply = self._client.post(self._urls[k] + "/infer", json={"inputs": inputs})
                scores[rows, k] = reply.raise_for_status().json()["outputs"][0]["data"]
            passed &= scores[:, k] >= stage.threshold
            self._sent[k] += len(alive)
            self._passed[k] += int(passed.sum())
        return Answers(passed, scores)

    def counts(self) -> tuple[StageCounts, ...]:
        return tuple(
            StageCounts(name, m["versions"][0], i, s.threshold, n, 0, n, 0, 0, 0, p, 0.0, None, None)
            for name, m, i, s, n, p in zip(
                self.names, self._metadata, self.inputs, self._stages, self._sent, self._passed, strict=True
            )
        )

    def confirm(self) -> None:
        pass


@contextmanager
def open_pipeline(
    stages: Sequence[Stage],
    *,
    base: Path | str = ".",
    cache: Path | str | None = None,
    label: str = "",
    offline: bool = False,
    progress: Callable[[str, int], None] | None = None,
) -> Iterator[Pipeline]:
    with ExitStack() as stack:
        urls = []
        for stage in map(expanded, stages):
            url = stage.url
            if url is None:
                service = LocalService(stage, Path(base).absolute())
                stack.callback(service.close)
                url = service.wait_for_url()
            urls.append(f"{url}/v2/models/{model_name(stage)}")
        yield Pipeline(stages, urls, stack.enter_context(httpx.Client(trust_env=False, timeout=60)))
