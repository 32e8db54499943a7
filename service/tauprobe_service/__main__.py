"""A private server for one run: `python -m tauprobe_service --spec JSON`.

The spec is `{"name", "plugin", "options", "base"}` or `{"name", "models"}`. Without `--spec`, it is the first line
of standard input. The process prints one line, `{"url": ...}` or `{"error": ...}`, and runs until its standard input
closes, so it cannot outlast a client that is killed.
"""

import argparse
import gc
import json
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from tauprobe_service.errors import ModelError, RequestError
from tauprobe_service.folder import Manifest
from tauprobe_service.http.app import create_app
from tauprobe_service.parent_pipes import ParentPipes
from tauprobe_service.repository import ModelFolders, Repository, SingleModel
from tauprobe_service.server import create_server, listen, url_of


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tauprobe_service", description=__doc__)
    parser.add_argument("--spec", type=json.loads)
    spec = parser.parse_args().spec or json.loads(sys.stdin.buffer.readline())

    # Ctrl-C reaches the whole process group, and the client still wants the batches in flight.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # `-m` puts the working directory first, where a file could hide the plugin beside the study.
    if not sys.flags.safe_path:
        del sys.path[0]
    # A normal exit would wait for a classifier that is busy.
    parent = ParentPipes(on_close=lambda: os._exit(0))

    # Searching a plugin's libraries for garbage, as they load, would take a tenth of the start.
    gc.disable()
    try:
        app = create_app(_load(spec))
        listener = listen("127.0.0.1", 0)
    except (ModelError, RequestError, OSError) as error:
        parent.report(error=str(error))
        os._exit(2)
    parent.report(url=url_of(listener))
    gc.freeze()
    gc.enable()
    # Off the main thread, uvicorn leaves the signals alone.
    serving = threading.Thread(target=create_server(app).run, args=([listener],))
    serving.start()
    serving.join()


def _load(spec: dict[str, Any]) -> Repository:
    repository: Repository
    if "models" in spec:
        repository = ModelFolders(Path(spec["models"]))
    else:
        manifest = Manifest(spec["plugin"], spec.get("options") or {})
        repository = SingleModel(spec["name"], manifest, Path(spec.get("base") or "."))
    repository.get(spec["name"])
    return repository


if __name__ == "__main__":
    main()
