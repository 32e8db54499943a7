"""Starts our own service in another process."""

import re
from contextlib import contextmanager
from pathlib import Path

import httpx

from tauprobe.querying import Stage
from tauprobe.querying.launch import LocalService


@contextmanager
def serving(**stage):
    """The URL of a service for `plugin` and `options`, or for a `models` folder that holds `name`."""
    with LocalService(Stage(**stage), Path.cwd()) as service:
        yield service.wait_for_url()


def served(url, counter="objects"):
    """The service's own count of objects or requests, over all its models."""
    metrics = httpx.get(f"{url}/metrics", trust_env=False, timeout=60).text
    return int(sum(map(float, re.findall(rf"^tauprobe_{counter}_total\S* (\S+)", metrics, re.MULTILINE))))
