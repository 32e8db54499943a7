"""The mock, with a record of what it saw that outlives its process."""

import os
import time
from pathlib import Path

from tauprobe_classifiers.random_efficiency import RandomEfficiency


class Counting(RandomEfficiency):
    """Adds a line to `folder`/seen for each batch, and withholds the answer while `folder`/hold exists."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def score(self, columns):
        hold = Path(self._folder, "hold")
        with Path(self._folder, "seen").open("a") as log:
            log.write(f"{os.getpid()} {len(columns['m'])} {int(hold.exists())}\n")
        while hold.exists():
            time.sleep(0.02)
        return super().score(columns)
