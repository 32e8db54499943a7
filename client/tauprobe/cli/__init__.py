"""The `tauprobe` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys

import typer

from tauprobe.cli import cache, check, register, serve
from tauprobe.errors import TauprobeError

app = typer.Typer(
    help="Measure a black-box classifier's selection function and fit the corrected likelihood.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(serve.serve)
app.command()(register.register)
app.command()(check.check)
app.add_typer(cache.app, name="cache")


def main() -> None:
    try:
        app()
    except TauprobeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
