"""Runs `tauprobe`: in this process, which is quicker, or in another."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

from tauprobe.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def tauprobe(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        patch.object(sys, "argv", ["tauprobe", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())


def tauprobe_command(*arguments, cwd=None):
    command = [sys.executable, "-m", "tauprobe", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
