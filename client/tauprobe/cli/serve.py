"""`tauprobe serve`."""

import ipaddress
import sys
from pathlib import Path
from typing import Annotated

import typer

from tauprobe.errors import InputError


def serve(
    folders: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="MODELS_DIR",
            help="Models folders. With none, the mock is served as random-efficiency.",
            show_default=False,
        ),
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes any free one.")] = 8101,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Processes, each with its own models.")] = 1,
) -> None:
    """Serve classifiers over HTTP.

    New and changed models are picked up while it runs. If TAUPROBE_TOKEN is set, clients must send it.
    """
    from tauprobe_service import ModelError
    from tauprobe_service.folder import model_names
    from tauprobe_service.http.app import create_app
    from tauprobe_service.repository import open_repository
    from tauprobe_service.server import create_server, listen, token_from_environment, url_of
    from tauprobe_service.supervisor import Supervisor

    token = token_from_environment()

    def announce(models: list[str]) -> None:
        for line in models:
            _log(line)
        if not folders and model_names(Path("models")):
            _log("For the models in ./models, run `tauprobe serve models`.")
        if not models:
            _log("warning: there are no models yet. Add one with `tauprobe register`.")
        if token is None and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            _log("warning: anyone who can reach this port can query it. Set TAUPROBE_TOKEN to need a token.")
        processes = f" in {workers} workers" if workers > 1 else ""
        _log(f"Serving on {url_of(listener)}{processes}" + (", with a token" if token else ""))

    try:
        repository = open_repository(folders or ())
        try:
            listener = listen(host, port)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {host}:{port}: {error}. Change --host or --port.") from error
        with listener:
            if workers == 1:
                announce(repository.summary())
                create_server(create_app(repository, token)).run([listener])
                return
            with Supervisor(folders or (), workers, _log) as supervisor:
                announce(supervisor.start())
                supervisor.serve(listener)
    except ModelError as error:
        raise InputError(str(error)) from error


def _log(message: str) -> None:
    print(message, file=sys.stderr)
