"""Runs the app under uvicorn, on a socket that is bound first so that its address is known."""

import os
import socket
from typing import Literal

import uvicorn
from fastapi import FastAPI

# A client may fit for minutes between batches, and a connection closed as it is reused costs a retry.
KEEP_ALIVE_SECONDS = 600
GRACE_SECONDS = 5
"""How long requests in flight may take to finish when the server stops."""


def token_from_environment() -> str | None:
    return os.environ.get("TAUPROBE_TOKEN", "").strip() or None


def listen(host: str, port: int) -> socket.socket:
    family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    # asyncio turns Nagle's algorithm off only where the protocol is named. Left on, it adds 40 ms a reply.
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
    except OSError:
        listener.close()
        raise
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def create_server(app: FastAPI, loop: Literal["auto", "asyncio"] = "auto") -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        loop=loop,
        log_level="warning",
        access_log=False,
        ws="none",
        lifespan="off",
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    return uvicorn.Server(config)
