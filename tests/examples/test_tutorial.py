"""The commands of docs/tutorial.md, as the page gives them."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PORT = "8110"
# What a reader does between the blocks: wait for the server, and stop it after the check.
WAIT = """
server=$!
trap 'kill $server 2>/dev/null || true' EXIT
for _ in $(seq 600); do (: </dev/tcp/127.0.0.1/{port}) 2>/dev/null && break; sleep 0.1; done
"""
STOP = "kill $server; wait $server || true; trap - EXIT\n"


def script() -> str:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    blocks = []
    for block in re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL):
        if block.startswith("tauprobe serve"):
            block = block.rstrip() + " &" + WAIT.format(port=PORT)
        elif block.startswith("tauprobe check"):
            block += STOP
        blocks.append(block.replace(PORT, port))
    return "".join(blocks)


@pytest.mark.slow
def test_the_tutorial_does_what_its_page_says(tmp_path):
    shutil.copytree(ROOT / "examples/tutorial", tmp_path / "examples/tutorial")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-ec", script()],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    folder = tmp_path / "out/tutorial/result"
    result = json.loads((folder / "result.json").read_text("utf-8"))
    for name, truth in {"Om": 0.3, "M": -19.4, "x1_mean": 0.0, "c_drift": 0.0}.items():
        fitted, uncorrected = result["parameters"][name], result["uncorrected"][name]
        assert abs(fitted["value"] - truth) < 3 * fitted["sigma"], name
        assert name == "Om" or abs(uncorrected["value"] - truth) > 3 * uncorrected["sigma"], name
    assert not result["diagnostics"]["flags"]
    assert result["diagnostics"]["reliable"]
    assert result["warnings"] == []
    assert "Measured efficiency" in (folder / "report.html").read_text("utf-8")

    forecast = dict(re.findall(r"^ (plain|auto) +([\d,]+) ", done.stdout, re.MULTILINE))
    assert int(forecast["plain"].replace(",", "")) > 5 * int(forecast["auto"].replace(",", ""))
    run, offline, replay = re.findall(r"^Ωm = .*\n.*", done.stdout, re.MULTILINE)
    assert run == offline == replay
    assert done.stdout.count("= 0 sent") >= 2
