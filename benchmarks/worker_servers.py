"""One models folder served by several processes: under our supervisor, or under uvicorn's."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastapi import FastAPI

from tauprobe_service.http.app import create_app
from tauprobe_service.repository import ModelFolders


def app() -> FastAPI:
    repository = ModelFolders(Path(os.environ["BENCHMARK_MODELS"]))
    repository.load_all()
    return create_app(repository)


@contextmanager
def ours(models: Path, workers: int) -> Iterator[str]:
    with _started(models, workers, "tauprobe", "serve", models) as log:
        yield next(line for line in log if line.startswith("Serving on")).split()[2]


@contextmanager
def uvicorns(models: Path, workers: int) -> Iterator[str]:
    options = ("--factory", "--app-dir", Path(__file__).parent, "--no-access-log", "--ws", "none")
    with _started(models, workers, "uvicorn", f"{Path(__file__).stem}:app", *options) as log:
        url = next(line for line in log if "running on" in line).partition("running on")[2].split()[0]
        for _ in range(workers):
            next(line for line in log if "startup complete" in line)
        yield url


@contextmanager
def _started(models: Path, workers: int, *words: object) -> Iterator[Iterator[str]]:
    command = [sys.executable, "-m", *words, "--host", "127.0.0.1", "--port", 0, "--workers", workers]
    environment = {**os.environ, "BENCHMARK_MODELS": str(models), "TAUPROBE_TOKEN": ""}
    with subprocess.Popen(
        [*map(str, command)], stderr=subprocess.PIPE, text=True, env=environment
    ) as process:
        try:
            yield process.stderr
        finally:
            process.terminate()
            process.communicate()
