"""One process of `tauprobe serve --workers N`. It answers the connections that its supervisor passes to it."""

import json
import os
import shutil
import socket
import sys
import time
from pathlib import Path
from typing import Any

import uvicorn

from tauprobe_service.errors import ModelError
from tauprobe_service.http.app import create_app
from tauprobe_service.http.metrics import Metrics
from tauprobe_service.parent_pipes import ParentPipes
from tauprobe_service.repository import open_repository
from tauprobe_service.server import GRACE_SECONDS, create_server, token_from_environment


class _PassedConnections(socket.socket):
    """The channel from the supervisor, which asyncio takes for a listening socket."""

    def listen(self, backlog: int = 0, /) -> None:
        pass

    def accept(self) -> tuple[socket.socket, Any]:
        _, descriptors, _, _ = socket.recv_fds(self, 1, 1)
        if not descriptors:
            raise ConnectionAbortedError
        connection = socket.socket(fileno=descriptors[0])
        connection.set_inheritable(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection, None


def main() -> None:
    spec = json.loads(sys.argv[1])
    server: uvicorn.Server | None = None

    def exit_now() -> None:
        if os.getppid() != spec["supervisor"]:
            # It was killed, with no chance to clean up.
            shutil.rmtree(spec["counters"], ignore_errors=True)
        # A normal exit would wait for a classifier that is busy.
        os._exit(0)

    def stop() -> None:
        if server is not None:
            server.should_exit = True
            time.sleep(GRACE_SECONDS + 1)
        exit_now()

    parent = ParentPipes(stop)
    channel = _PassedConnections(fileno=spec["channel"])
    channel.set_inheritable(False)
    try:
        repository = open_repository([Path(folder) for folder in spec["folders"]])
    except ModelError as error:
        parent.report(error=str(error))
        os._exit(2)
    models = repository.summary()
    app = create_app(repository, token_from_environment(), Metrics(spec["counters"]))
    # uvloop, where it is installed, would accept on the channel by itself.
    server = create_server(app, loop="asyncio")
    parent.report(models=models)
    server.run([channel])
    exit_now()


if __name__ == "__main__":
    main()
