"""MLServer, tuned for speed, serving one scikit-learn model as "clf"."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

VARIABLE = "TAUPROBE_MLSERVER"
MISSING = f"{VARIABLE} is not set; docs/endpoints.md says how to install MLServer"


@contextmanager
def mlserver(folder: Path, model_file: Path) -> Iterator[str]:
    """Its URL. Its settings and log go in `folder`."""
    with socket.create_server(("127.0.0.1", 0)) as http, socket.create_server(("127.0.0.1", 0)) as grpc:
        ports = {"http_port": http.getsockname()[1], "grpc_port": grpc.getsockname()[1]}
    settings = {"host": "127.0.0.1", "parallel_workers": 0, "metrics_endpoint": None, "gzip_enabled": False}
    model = {
        "name": "clf",
        "implementation": "mlserver_sklearn.SKLearnModel",
        "parameters": {"uri": str(model_file), "version": "v1"},
    }
    (folder / "settings.json").write_text(json.dumps(settings | ports))
    (folder / "model-settings.json").write_text(json.dumps(model))
    url, log = f"http://127.0.0.1:{ports['http_port']}", folder / "mlserver.log"
    command = [os.path.abspath(os.environ[VARIABLE]), "start", "."]
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process,
    ):
        try:
            deadline = time.monotonic() + 300
            while not _ready(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"MLServer did not start:\n{log.read_text()[-2000:]}")
                time.sleep(0.2)
            yield url
        finally:
            process.kill()


def _ready(url: str) -> bool:
    with suppress(httpx.TransportError):
        return httpx.get(f"{url}/v2/models/clf/ready", trust_env=False).is_success
    return False
