import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public survey data, which the repository does not carry."""
    folder = os.environ.get("TAUPROBE_DATA")
    if not folder:
        reason = "TAUPROBE_DATA is not set; docs/public-data.md says where the files are published"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return Path(folder)


@pytest.fixture
def default_sigint():
    """Processes that the test starts respond to SIGINT as they would in a terminal.

    A script's background job ignores SIGINT, and its children inherit that. They do not inherit a handler.
    """
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
