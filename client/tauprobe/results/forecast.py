"""What a forecast returns. docs/results.md describes each key."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tauprobe.results.files.atomic_write import write_json, writing
from tauprobe.results.record import Record


@dataclass(frozen=True)
class Forecast(Record):
    """The cost of a study's target by each sampling method (`methods`), and the pilot's own `queries`."""

    methods: dict[str, dict[str, float]]
    queries: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write forecast.json."""
        with writing(Path(folder)):
            write_json(Path(folder) / "forecast.json", self.to_dict())
