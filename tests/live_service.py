"""Real servers for the tests of the service and its classifiers."""

import json
import os
import re
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager

import httpx
import numpy as np


def tauprobe_command(*arguments, cwd=None):
    command = [sys.executable, "-m", "tauprobe", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


@contextmanager
def serving(log, *arguments, token=""):
    """Run `tauprobe serve` with its output in the file `log`, and give a client for it."""
    command = [sys.executable, "-m", "tauprobe", "serve", *map(str, arguments), "--port", "0"]
    environment = {**os.environ, "TAUPROBE_TOKEN": token}
    with (
        log.open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=environment) as process,
    ):
        try:
            wait_until(lambda: "Serving on" in log.read_text() or process.poll() is not None)
            address = re.search(r"Serving on (http://[\d.:]+)", log.read_text())
            assert address, log.read_text()
            with httpx.Client(base_url=address[1], trust_env=False, timeout=120) as client:
                yield client
        finally:
            process.kill()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def write_model(models, name, plugin, options="", source=None):
    folder = models / name
    folder.mkdir(parents=True, exist_ok=True)
    if source is not None:
        (folder / "plugin.py").write_text(
            "from tauprobe_service import Classifier\n" + textwrap.dedent(source)
        )
    (folder / "model.toml").write_text(f'format = 1\nplugin = "{plugin}"\n[options]\n{options}\n')
    return folder


def json_request(**columns):
    tensors = [
        {"name": name, "shape": [len(values)], "datatype": "FP64", "data": np.asarray(values).tolist()}
        for name, values in columns.items()
    ]
    return {"inputs": tensors}


def binary_request(**columns):
    """The body, and the length of its JSON header."""
    kinds = {"f": "FP", "i": "INT", "u": "UINT"}
    tensors = [
        {
            "name": name,
            "shape": list(values.shape),
            "datatype": "BOOL"
            if values.dtype == bool
            else f"{kinds[values.dtype.kind]}{8 * values.itemsize}",
            "parameters": {"binary_data_size": values.nbytes},
        }
        for name, values in columns.items()
    ]
    header = json.dumps({"inputs": tensors, "parameters": {"binary_data_output": True}}).encode()
    return header + b"".join(values.tobytes() for values in columns.values()), str(len(header))


def ask(client, name, **columns):
    return client.post(f"/v2/models/{name}/infer", json=json_request(**columns))


def scores(client, name, **columns):
    response = ask(client, name, **columns)
    assert response.status_code == 200, response.text
    return response.json()["outputs"][0]["data"]


def version_of(client, name):
    return client.get(f"/v2/models/{name}").raise_for_status().json()["versions"][0]
