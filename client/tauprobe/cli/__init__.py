"""The `tauprobe` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys
from typing import Annotated

import typer

import tauprobe
from tauprobe.cli import cache, check, fetch, init, register, serve, studies
from tauprobe.errors import TauprobeError
from tauprobe.querying.http import service_process

app = typer.Typer(
    help="Measure a black-box classifier's selection function and fit the corrected likelihood.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(init.init)
app.command()(fetch.fetch)
app.command()(studies.run)
app.command()(studies.sweep)
app.command()(studies.forecast)
app.command()(studies.compare)
app.command()(studies.validate)
app.command()(studies.replay)
app.command()(serve.serve)
app.command()(register.register)
app.command()(check.check)
app.add_typer(cache.app, name="cache")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tauprobe {tauprobe.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app()
    except TauprobeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        print("error: out of memory. Ask for fewer draws or objects, or read fewer rows", file=sys.stderr)
        sys.exit(TauprobeError.exit_status)
    finally:
        service_process.close_unused()
