"""The commands of docs/server.md, run against a Docker engine from a copy of the tracked files."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import uuid
import warnings
from pathlib import Path

import httpx
import joblib
import pytest
from prometheus_client.parser import text_string_to_metric_families
from skl2onnx import to_onnx
from skl2onnx.common.data_types import DoubleTensorType

from support.commands import tauprobe_command
from support.waiting import wait_until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
PROFILES = ["--profile", "funnel", "--profile", "cluster", "--profile", "study"]


def run(*command, cwd=None):
    done = subprocess.run(
        command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=1800
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def healthy_containers(clone):
    ids = run(*COMPOSE, *PROFILES, "ps", "-q", cwd=clone).split()
    containers = []

    def settled():
        containers[:] = json.loads(run("docker", "inspect", *ids))
        return all(container["State"]["Health"]["Status"] != "starting" for container in containers)

    wait_until(settled, seconds=300)
    for container in containers:
        assert container["State"]["Health"]["Status"] == "healthy", run(*COMPOSE, "logs", cwd=clone)
    return {
        container["Config"]["Labels"]["com.docker.compose.service"]: container for container in containers
    }


@pytest.fixture(scope="module")
def ports():
    """Compose's ports are fixed, so parallel workers take turns."""
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.fixture(scope="module")
def clone(ports, tmp_path_factory):
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Docker engine is running")
    # Compose names the project after the folder, and must not take over one of the user's.
    folder = tmp_path_factory.mktemp(f"tauprobe-{uuid.uuid4().hex[:8]}")
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    try:
        run(*COMPOSE, "up", "-d", cwd=folder)
        assert set(healthy_containers(folder)) == {"mock", "sklearn"}
        yield folder
    finally:
        run(*COMPOSE, *PROFILES, "down", "--volumes", "--rmi", "local", cwd=folder)


def objects_served(port, model):
    text = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False, timeout=60).text
    (family,) = [f for f in text_string_to_metric_families(text) if f.name == "tauprobe_objects"]
    return sum(sample.value for sample in family.samples if sample.labels["model"] == model)


def run_study(clone, study, *endpoints, options=()):
    """Check the fit against the simulation's truth, and the count of queries against the servers' own."""
    before = [objects_served(*endpoint) for endpoint in endpoints]
    cache = f"{study}.sqlite"
    file = f"examples/compose/{study}.toml"
    done = tauprobe_command("run", file, "--json", "--cache", cache, *options, cwd=clone)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    mu, queries = result["parameters"]["mu"], result["queries"]
    assert abs(mu["value"]) < 4 * (mu["sigma"] ** 2 + mu["mc_error"] ** 2) ** 0.5 < 0.02
    served = [objects_served(*endpoint) - old for endpoint, old in zip(endpoints, before, strict=True)]
    assert sum(served) == queries["sent"] + queries["checks"] >= 20_000
    return served, result["parameters"]


def test_containers_are_unprivileged_and_on_loopback(clone):
    for container in healthy_containers(clone).values():
        assert run("docker", "exec", container["Id"], "id", "-u").strip() != "0"
        assert [port["HostIp"] for port in container["NetworkSettings"]["Ports"]["8101/tcp"]] == ["127.0.0.1"]


def test_the_mocks_image_adds_little_to_its_base(clone):
    images = run("docker", "image", "inspect", healthy_containers(clone)["mock"]["Image"], "python:3.11-slim")
    mock, base = (image["Size"] for image in json.loads(images))
    assert mock - base < 150e6


def test_a_study_against_the_mock(clone):
    run_study(clone, "mock", (8101, "random-efficiency"))


def test_a_study_against_the_demo_trees(clone):
    run_study(clone, "trees", (8102, "demo-trees"))


def test_a_newly_registered_model_and_its_onnx_export_give_one_result(clone):
    run(sys.executable, "examples/compose/train.py", cwd=clone)
    with warnings.catch_warnings(action="ignore"):
        inputs = [("X", DoubleTensorType([None, 3]))]
        exported = to_onnx(joblib.load(clone / "my-model.joblib"), initial_types=inputs)
    (clone / "exported.onnx").write_bytes(exported.SerializeToString())
    for file in ("my-model.joblib", "exported.onnx"):
        done = tauprobe_command(
            "register", file, "--name", Path(file).stem, "--features", "m,c,x1", cwd=clone
        )
        assert done.returncode == 0, done.stderr
    _, original = run_study(clone, "my-model", (8102, "my-model"))
    stage = 'classifiers=[{ url = "http://127.0.0.1:8102", name = "exported" }]'
    _, found = run_study(clone, "my-model", (8102, "exported"), options=("--set", stage))
    for name, figures in original.items():
        for key, figure in figures.items():
            assert found[name][key] == pytest.approx(figure, rel=1e-9)


def test_each_stage_of_the_funnel_sees_only_survivors(clone):
    run(*COMPOSE, "--profile", "funnel", "up", "-d", cwd=clone)
    assert set(healthy_containers(clone)) == {"mock", "sklearn", "alert-filter", "broker"}
    (alerts, broker, final), _ = run_study(
        clone, "funnel", (8103, "alert-filter"), (8104, "broker"), (8102, "demo-trees")
    )
    assert alerts > broker > final > 0


def test_a_study_on_the_cluster_gives_the_numbers_of_one_process(clone):
    services = ["scheduler", "worker", "replica-1", "replica-2"]
    replicas = [(port, "random-efficiency") for port in (8106, 8107)]

    def study(*options):
        command = ["run", "--rm", "-T", "study", "run", "/examples/compose/cluster.toml", "--json", *options]
        return json.loads(run(*COMPOSE, *command, cwd=clone))

    # Built first, since Compose 1.29 prints the build's log where the result is expected.
    run(*COMPOSE, *PROFILES, "build", "study", cwd=clone)
    try:
        run(*COMPOSE, "--profile", "cluster", "up", "-d", cwd=clone)
        containers = healthy_containers(clone)
        assert set(services) <= set(containers)
        assert len(run(*COMPOSE, *PROFILES, "ps", "-q", "worker", cwd=clone).split()) == 2
        for service in services:
            published = containers[service]["NetworkSettings"]["Ports"].values()
            addresses = [port["HostIp"] for ports in published for port in ports or ()]
            assert addresses == ([] if service == "worker" else ["127.0.0.1"])

        spread = study("--scheduler", "scheduler:8786")
        served, queries = [objects_served(*replica) for replica in replicas], spread["queries"]
        assert min(served) > 0
        assert sum(served) == queries["sent"] + queries["checks"] > 200_000
        assert study()["queries"]["sent"] == 0
        alone = study("--cache", "alone.sqlite")
        assert (alone["parameters"], alone["queries"]["sent"]) == (spread["parameters"], queries["sent"])
    finally:
        run(*COMPOSE, *PROFILES, "rm", "--stop", "--force", *services, cwd=clone)
