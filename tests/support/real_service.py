"""Starts our own service in another process, with `tauprobe serve`."""

import os
import re
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from support.waiting import wait_until
from tauprobe_service.folder import Manifest, add_model


@contextmanager
def serve(log, *arguments, token=""):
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


@contextmanager
def serving(plugin, name=None, options=None):
    """The URL of a service for one installed plugin."""
    with TemporaryDirectory() as scratch:
        models = Path(scratch, "models")
        add_model(models, name or plugin, Manifest(plugin, options or {}), {})
        with serve(Path(scratch, "log"), models) as client:
            yield url_of(client)


def url_of(client):
    return str(client.base_url).rstrip("/")


def served(url, counter="objects"):
    """The service's own count of objects or requests, over all its models."""
    metrics = httpx.get(f"{url}/metrics", trust_env=False, timeout=60).text
    return int(sum(map(float, re.findall(rf"^tauprobe_{counter}_total\S* (\S+)", metrics, re.MULTILINE))))


def write_model(models, name, plugin, options="", source=None):
    folder = models / name
    folder.mkdir(parents=True, exist_ok=True)
    if source is not None:
        (folder / "plugin.py").write_text(
            "from tauprobe_service import Classifier\n" + textwrap.dedent(source)
        )
    (folder / "model.toml").write_text(f'format = 1\nplugin = "{plugin}"\n[options]\n{options}\n')
    return folder
