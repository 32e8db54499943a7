"""The package as users get it: a wheel, or pip on a git URL, in a new environment outside the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def call(*words, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_and_a_git_install_each_run_a_study_and_replay_a_bundle(tmp_path):
    call(sys.executable, "-m", "tauprobe", "init", "here", cwd=tmp_path)
    original = json.loads(
        call(
            sys.executable,
            "-m",
            "tauprobe",
            "run",
            "here/two_population.toml",
            "--json",
            "--out",
            "out",
            cwd=tmp_path,
        )
    )
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT, cwd=tmp_path)
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, tauprobe = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/tauprobe"

    for name, source in ("wheel", next((tmp_path / "dist").glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}"):
        call(pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", source, cwd=tmp_path)
        call(tauprobe, "init", name, cwd=tmp_path)
        result = json.loads(
            call(tauprobe, "run", "pure.toml", "--json", "--out", "report", cwd=tmp_path / name)
        )
        assert result["queries"]["sent"] == 10_000
        assert (tmp_path / name / "report/report.html").stat().st_size > 10_000
        replayed = json.loads(call(tauprobe, "replay", "out/bundle", "--json", cwd=tmp_path))
        for parameter, figures in original["parameters"].items():
            for key, figure in figures.items():
                assert replayed["parameters"][parameter][key] == pytest.approx(figure, rel=0, abs=1e-10)
        call(pip, "uninstall", "--yes", "tauprobe", cwd=tmp_path)
        assert not tauprobe.exists()
