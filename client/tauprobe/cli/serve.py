"""`tauprobe serve`."""

import ipaddress
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from tauprobe.errors import InputError

_MOCK = "random-efficiency"


def serve(
    folders: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="MODELS_DIR",
            help=f"Models folders. With none, the mock is served as {_MOCK}.",
            show_default=False,
        ),
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes any free one.")] = 8101,
) -> None:
    """Serve classifiers over HTTP.

    New and changed models are picked up while it runs. If TAUPROBE_TOKEN is set, clients must send it.
    """
    from tauprobe_service import ModelError
    from tauprobe_service.app import create_app
    from tauprobe_service.folder import Manifest, model_names
    from tauprobe_service.repository import ModelFolders, SingleModel
    from tauprobe_service.server import create_server, listen, url_of

    token = os.environ.get("TAUPROBE_TOKEN", "").strip() or None
    try:
        repository = ModelFolders(*folders) if folders else SingleModel(_MOCK, Manifest(_MOCK, {}), Path())
    except ModelError as error:
        raise InputError(str(error)) from error
    try:
        listener = listen(host, port)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host}:{port}: {error}. Change --host or --port.") from error

    with listener:
        models = repository.survey()
        for name, model in models.items():
            if isinstance(model, str):
                _say(f"warning: {name} is not served: {model}")
            else:
                _say(f"{name}: reads {', '.join(model.inputs)}; version {model.version}")
        if not folders and model_names(Path("models")):
            _say("For the models in ./models, run `tauprobe serve models`.")
        if not models:
            _say("warning: there are no models yet. Add one with `tauprobe register`.")
        if token is None and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            _say("warning: anyone who can reach this port can query it. Set TAUPROBE_TOKEN to need a token.")
        _say(f"Serving on {url_of(listener)}" + (", with a token" if token else ""))
        create_server(create_app(repository, token)).run([listener])


def _say(message: str) -> None:
    print(message, file=sys.stderr)
