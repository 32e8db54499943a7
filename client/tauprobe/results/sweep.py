"""What a sweep returns. docs/results.md describes each key."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tauprobe.results.files.atomic_write import replacing, write_json, writing
from tauprobe.results.record import Record


@dataclass(frozen=True)
class Sweep(Record):
    points: list[dict[str, Any]]
    queries: dict[str, Any]
    data: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]
    blinded: bool = False

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write sweep.json, sweep.csv and the figure."""
        from tauprobe.report.contents import write_rows
        from tauprobe.report.figures.canvas import save
        from tauprobe.report.figures.sweep import draw_sweep, sweep_rows

        rows = sweep_rows(sweep := self.to_dict())
        with writing(Path(folder)), replacing(Path(folder), "sweep") as draft:
            write_json(draft / "sweep.json", sweep)
            write_rows(draft / "sweep.csv", rows)
            save(lambda: draw_sweep(rows), draft, "sweep", self.blinded)
