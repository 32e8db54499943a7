import json
import subprocess
import sys

import psutil
import pytest

from support.commands import tauprobe
from support.servers import dead_url


@pytest.fixture(autouse=True)
def _examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert tauprobe("init", ".").status == 0


def test_init_keeps_what_is_there(tmp_path):
    (tmp_path / "pure.toml").write_text("mine")
    assert "kept" in tauprobe("init", str(tmp_path)).out
    assert (tmp_path / "pure.toml").read_text() == "mine"
    assert (tmp_path / "two_population.toml").exists()


def test_the_list_of_commands_cuts_no_sentence_short():
    assert "..." not in tauprobe("--help").out.partition("Commands:")[2]


def test_the_summary_of_the_demo():
    done = tauprobe("run", "two_population.toml")
    assert (done.status, done.err) == (0, "")
    for words in (
        "Contamination: 0.",
        "Selected fraction",
        "uncorrected",
        "statistical",
        "Monte Carlo",
        "target reached",
        "Queries:",
    ):
        assert words in done.out
    assert len(done.out.splitlines()) <= 24
    full = tauprobe("run", "two_population.toml", "--full").out
    assert ("The plain method" in done.out, "The plain method" in full) == (False, True)


def test_a_missed_target_gives_status_4_and_the_result_so_far():
    settings = "--set", "integration.target.mu=0.001", "--set", "integration.max_queries=5000"
    done = tauprobe("run", "pure.toml", "--json", "--seed", "3", *settings)
    result = json.loads(done.out)
    assert (done.status, result["queries"]["requested"], result["provenance"]["seed"]) == (4, 5000, 3)
    assert result["integration"]["queries_needed"] == pytest.approx((0.229935 / 0.001) ** 2 - 5000, rel=0.2)
    assert "more are needed" in done.err


@pytest.mark.slow
def test_a_closed_pipe_does_not_lose_the_files(tmp_path):
    command = [sys.executable, "-m", "tauprobe", "run", "pure.toml", "--set", "classifiers=", "--out", "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (tmp_path / "out" / "report.html").exists()


def test_sweep_and_forecast_print_tables():
    swept = tauprobe(
        "sweep", "pure.toml", "--queries", "200,1e3", "--repeats", "3", "--methods", "plain,sobol"
    )
    assert (swept.out.count("plain"), swept.out.count("sobol"), swept.out.count("1,000")) == (
        2,
        2,
        2,
    )
    forecast = tauprobe("forecast", "pure.toml", "--pilot", "2048", "--set", "integration.target.mu=1e-4")
    assert "queries needed" in forecast.out
    assert forecast.out.count(" to ") == 4


@pytest.mark.parametrize("setting", ["classifiers=", "model.mlim=0", "no equals sign"])
def test_a_service_that_was_started_early_and_not_needed_is_ended(setting):
    before = psutil.Process().children()
    tauprobe("run", "pure.toml", "--set", setting)
    assert psutil.Process().children() == before


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["run", "absent.toml"], 2, "absent.toml"),
        (["run", "pure.toml", "--set", "model.mlim=0"], 2, "did you mean 'm_lim'"),
        (["run", "pure.toml", "--out", "pure.toml"], 2, "it is a file"),
        (["forecast", "pure.toml"], 2, "nothing to forecast"),
        (["run", "pure.toml", "--set", "classifiers.0.options.efficiency=0"], 3, "accept nothing"),
    ],
)
def test_an_expected_error_is_one_line(words, status, cause):
    done = tauprobe(*words)
    assert (done.status, done.out, done.err.count("\n")) == (status, "", 1)
    assert cause in done.err


def test_a_classifier_that_is_down():
    with dead_url() as url:
        done = tauprobe(
            "run", "pure.toml", "--set", f'classifiers.0={{url = "{url}", name = "gone", retries = 0}}'
        )
    assert (done.status, done.err.count("\n")) == (3, 1)
    assert url in done.err
