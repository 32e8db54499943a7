"""Whole studies, against servers that count, fail, change or belong to someone else."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import mlserver_process
import tauprobe
from support.commands import tauprobe as command
from support.fault_proxy import FAULTS, FaultProxy
from support.foreign import logistic
from support.real_service import serve, served, url_of

STUDY = """
[model]
kind = "candles"
mu = 0.0
m_lim = 0.1

[[model.populations]]
name = "Ia"
fraction = 1.0
M = 0.0
sigma = 0.1
features = {{ c = {{ mean = 0.0, sd = 0.1 }} }}

[data]
typical = 10000

[integration]
method = "plain"
queries = {queries}

[[classifiers]]
{stage}
"""


@pytest.fixture
def study(tmp_path):
    def write(stage, queries=10_000):
        path = tmp_path / "study.toml"
        keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in stage.items())
        path.write_text(STUDY.format(stage=keys, queries=queries))
        return path

    return write


def analyse(path, cache=None, seed=1):
    return tauprobe.run(path, cache=cache, seed=seed).to_dict()


def numbers(result):
    return result["parameters"], result["selection"]


@contextmanager
def started(path, cache, seed=1):
    arguments = [
        sys.executable,
        "-m",
        "tauprobe",
        "run",
        path,
        "--json",
        "--cache",
        cache,
        "--seed",
        str(seed),
    ]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return json.loads(out)


def wait_until(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.001)


def stored(cache):
    assert command("cache", "verify", "--cache", cache).status == 0
    return json.loads(command("cache", "stats", "--json", "--cache", cache).out)


def train(path, limit):
    features = np.random.default_rng(0).normal(0, 0.1, (2000, 2))
    joblib.dump(LogisticRegression(C=100).fit(features, features[:, 0] - features[:, 1] < limit), path)


def register(file, models):
    assert command("register", file, "--name", "clf", "--features", "m,c", "--models", models).status == 0


def test_a_study_pays_once_for_each_object_and_each_model(study, mock, cache, tmp_path):
    def spend(stage, queries):
        before = served(stage["url"])
        result = analyse(study(stage, queries), cache)
        counts = result["queries"]
        assert served(stage["url"]) - before == counts["sent"] + counts["checks"]
        assert counts["requested"] == counts["cached"] + counts["sent"]
        return result

    first, second = spend(mock, 10_000), spend(mock, 10_000)
    assert (first["queries"]["sent"], second["queries"]["sent"]) == (10_000, 0)
    assert numbers(first) == numbers(second)
    assert spend(mock, 30_000)["queries"]["sent"] == 20_000
    assert spend(mock | {"threshold": 0.9}, 30_000)["queries"]["sent"] == 0

    train(tmp_path / "model.joblib", 0.05)
    register(tmp_path / "model.joblib", tmp_path / "models")
    with serve(tmp_path / "log", tmp_path / "models") as client:
        url = url_of(client)
        old = spend({"url": url, "name": "clf"}, 10_000)
        train(tmp_path / "model.joblib", 0.02)
        register(tmp_path / "model.joblib", tmp_path / "models")
        new = spend({"url": url, "name": "clf"}, 10_000)
        assert numbers(new) == numbers(analyse(study({"url": url, "name": "clf"}))) != numbers(old)
    assert new["queries"]["cached"] == old["queries"]["cached"]
    assert any("has changed since the last run" in warning for warning in new["warnings"])


def test_a_proxy_that_fails_30_percent_changes_no_number(study, mock, cache):
    with FaultProxy(mock["url"], share=0.3) as proxy:
        faulty = analyse(study(mock | {"url": proxy.url, "batch_size": 250, "timeout": 0.5}), cache)
    assert set(proxy.injected) == set(FAULTS)
    assert faulty["queries"]["retried"] > 0
    assert numbers(faulty) == numbers(analyse(study(mock)))


def test_a_model_swapped_under_the_same_name_and_version_is_caught(study, foreign, cache):
    path = study(foreign.stage())
    old = analyse(path, cache)
    foreign.model = lambda values: logistic(values, 0.01)
    new = analyse(path, cache)
    assert any("under the same version" in warning for warning in new["warnings"])
    assert numbers(new) == numbers(analyse(path)) != numbers(old)

    swap_at = foreign.objects + 1000
    foreign.model = lambda values: logistic(values, 0.01 if foreign.objects < swap_at else 0.02)
    status, out, err = command("run", path, "--json", "--cache", cache, "--seed", 2)
    assert (status, out, "changed during the run" in err) == (3, "", True)


@pytest.mark.slow
def test_four_processes_share_one_new_cache(study, mock, cache):
    path, seeds = study(mock | {"batch_size": 1000}, 50_000), (1, 2, 3, 3)
    before = served(mock["url"])
    with (
        started(path, cache, seeds[0]) as a,
        started(path, cache, seeds[1]) as b,
        started(path, cache, seeds[2]) as c,
        started(path, cache, seeds[3]) as d,
    ):
        results = [finish(process) for process in (a, b, c, d)]
    (classifier,) = stored(cache)["classifiers"]
    assert (classifier["objects"], classifier["runs"]) == (150_000, 4)
    assert classifier["sent"] + classifier["checks"] == served(mock["url"]) - before
    for seed, result in zip(seeds, results, strict=True):
        again = analyse(path, cache, seed)
        assert again["queries"]["sent"] == 0
        assert numbers(again) == numbers(result) == numbers(analyse(study(mock, 50_000), seed=seed))


@pytest.mark.usefixtures("default_sigint")
def test_ctrl_c_ends_quietly_and_the_same_command_resumes(study, foreign, cache):
    path = study(foreign.stage(batch_size=1000, concurrency=1))
    foreign.intercept = lambda exchange, rows: foreign.objects >= 3000 and foreign.closing.wait()
    with started(path, cache) as process:
        wait_until(lambda: foreign.objects >= 3000 and stored(cache)["objects"] == foreign.objects, process)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=50)
    assert (process.returncode, "Traceback" in err) == (130, False)
    answered, foreign.intercept = foreign.objects, lambda exchange, rows: False
    resumed, clean = analyse(path, cache), analyse(path)
    assert resumed["queries"]["sent"] == clean["queries"]["sent"] - answered
    assert numbers(resumed) == numbers(clean)


@pytest.mark.slow
def test_a_million_queries_killed_20_times_resume_to_the_same_numbers(study, mock, cache):
    generator, queries, batch, concurrency = np.random.default_rng(0), 1_000_000, 2500, 2
    clean = analyse(study(mock, queries))
    before = served(mock["url"])
    with FaultProxy(mock["url"], share=0) as proxy:
        path = study(mock | {"url": proxy.url, "batch_size": batch, "concurrency": concurrency}, queries)
        # The first kill meets the making of the file, and the others a random point of the run's progress.
        for kill in range(20):
            with started(path, cache) as process:
                goal = proxy.requests + generator.integers(4, 32)
                wait_until((lambda goal=goal: proxy.requests >= goal) if kill else cache.exists, process)
                time.sleep(generator.uniform(0, 0.01))
                process.kill()
                assert process.wait() == -signal.SIGKILL
            # Otherwise it is the next run that meets the journal left behind.
            if kill % 2:
                kept = stored(cache)["objects"]
        with started(path, cache) as process:
            resumed = finish(process)
    assert numbers(resumed) == numbers(clean)
    assert resumed["queries"]["cached"] == kept > queries / 4
    assert stored(cache)["objects"] == queries
    # Each kill can lose the batches on the wire and those being written.
    assert served(mock["url"]) - before <= queries + 20 * (2 * concurrency * batch) + 21 * 64


@pytest.mark.slow
def test_mlserver_and_our_service_give_the_same_result(study, cache, tmp_path):
    if not os.environ.get(mlserver_process.VARIABLE):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(mlserver_process.MISSING)
    file, folder = tmp_path / "model.joblib", tmp_path / "mlserver"
    folder.mkdir()
    train(file, 0.05)
    register(file, tmp_path / "models")
    ours = analyse(study({"models": "models", "name": "clf"}, 100_000), cache)
    with mlserver_process.mlserver(folder, file) as url:
        stage = {"url": url, "name": "clf", "inputs": ["m", "c"]}
        with pytest.raises(tauprobe.TauprobeError, match="class labels"):
            analyse(study(stage))
        path = study(stage | {"output": "predict_proba", "column": 1}, 100_000)
        theirs, again = analyse(path, cache), analyse(path, cache)
        checked = command("check", url, "--inputs", "m,c", "--output", "predict_proba", "--column", 1)
    assert numbers(theirs) == numbers(again) == numbers(ours)
    assert (theirs["queries"]["sent"], again["queries"]["sent"]) == (ours["queries"]["sent"], 0)
    assert (checked.status, checked.out.count("yes")) == (0, 3)
