"""A folder of JSON and Parquet files, with a manifest that gives its format and each file's checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tauprobe.arrays import Columns
from tauprobe.errors import DataError
from tauprobe.results.files.atomic_write import checksum, write_json

FORMAT = 1
MANIFEST = "manifest.json"
_ADVICE = "Restore the bundle from a copy, or run the study again with --out"


def write_columns(path: Path, columns: Columns) -> None:
    # Python opens the file, as Arrow would take some folder names for URLs.
    with path.open("wb") as file:
        pq.write_table(pa.table(dict(columns)), file, compression="zstd", use_dictionary=False)


def seal(folder: Path, versions: dict[str, str]) -> None:
    """Write the manifest of all that is in the folder."""
    files = {path.name: checksum(path) for path in sorted(folder.iterdir())}
    manifest = {"kind": "tauprobe bundle", "format": FORMAT, "versions": versions, "sha256": files}
    write_json(folder / MANIFEST, manifest)


class Archive:
    """Gives out only what matches its checksum."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            manifest = json.loads(self._read(MANIFEST))
            written = manifest["format"]
            if written > FORMAT:
                raise DataError(
                    f"{folder} is a bundle of format {written}, and this tauprobe reads formats up to {FORMAT}. "
                    "Upgrade tauprobe"
                )
            self._checksums = dict(manifest["sha256"])
        except (ValueError, KeyError, TypeError):
            raise self.damaged(f"{MANIFEST} is not the manifest of a tauprobe bundle") from None

    def document(self, name: str) -> Any:
        return json.loads(self._verified(name))

    def columns(self, name: str) -> Columns:
        table = pq.ParquetFile(pa.BufferReader(self._verified(name))).read(use_threads=False)
        return {
            column: np.require(table[column].to_numpy(), requirements="W") for column in table.column_names
        }

    def damaged(self, fault: str) -> DataError:
        return DataError(f"the bundle {self._folder} cannot be replayed: {fault}. {_ADVICE}")

    def _verified(self, name: str) -> bytes:
        if name not in self._checksums:
            raise self.damaged(f"{MANIFEST} does not list {name}")
        content = self._read(name)
        if name.endswith(".json"):
            # Git on Windows changes line endings.
            content = content.replace(b"\r\n", b"\n")
        if hashlib.sha256(content).hexdigest() != self._checksums[name]:
            raise self.damaged(f"{name} does not match its checksum, so it is damaged or has been altered")
        return content

    def _read(self, name: str) -> bytes:
        try:
            return (self._folder / name).read_bytes()
        except FileNotFoundError:
            raise self.damaged(f"{name} is missing") from None
        except OSError as error:
            raise DataError(f"cannot read {self._folder / name}: {error.strerror}") from None
