"""What a result was made from."""

import math
import platform
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xxhash

from tauprobe.config.blinding import Key
from tauprobe.config.schema import Study
from tauprobe.inference.catalogue import Data
from tauprobe.querying import StageCounts


def provenance(
    study: Study, label: str, data: Data, stages: Sequence[StageCounts], seconds: float
) -> dict[str, Any]:
    digest = xxhash.xxh3_128()
    for values in (*data.catalogue.objects.values(), data.catalogue.weight):
        digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
    return {
        "label": label,
        "seed": study.seed,
        "study": document(study, data),
        "data_hash": digest.hexdigest(),
        "classifiers": [
            {"name": stage.name, "version": stage.version, "inputs": stage.inputs} for stage in stages
        ],
        "versions": versions(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": seconds,
    }


def blinding_record(key: Key | None, unblinded: bool) -> dict[str, Any]:
    """The entry of the provenance that says which key a study has, and when its true values were shown."""
    if key is None:
        return {}
    when = datetime.now(UTC).isoformat(timespec="seconds") if unblinded else None
    return {"blinding": {"key_fingerprint": key.fingerprint, "unblinded": when}}


def document(study: Study, data: Data) -> dict[str, Any]:
    """The study as it was written, in strict JSON and with no passwords."""
    tables = {"data": {"file"}, "simulations": {"file"}, "validation": {"files"}}
    written = study.model_dump(exclude_unset=True, exclude=tables, by_alias=True)
    if study.validation.files is not None:
        written["validate"]["files"] = _file_names(study.validation.files)
    if study.simulations is not None:
        written["simulations"]["file"] = _file_names(study.simulations.file)
    if (file := study.data.file) is not None:
        written["data"]["file"] = _file_names(file) if isinstance(file, list) else data.source
    candidates = (written.get("compare") or {}).get("candidates", ())
    for stage in (stage for table in (written, *candidates) for stage in table.get("classifiers", ())):
        if url := stage.get("url"):
            stage["url"] = _no_password(url) if isinstance(url, str) else list(map(_no_password, url))
    return dict(_spell_infinities(written))


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("tauprobe", "numpy", "scipy", "scikit-learn")}
    return {**libraries, "python": platform.python_version()}


def _file_names(file: Any) -> Any:
    if isinstance(file, list):
        return [_file_names(one) for one in file]
    return file if isinstance(file, str) else "a table in memory"


def _no_password(url: str) -> str:
    scheme, slashes, rest = url.rpartition("://")
    authority, slash, path = rest.partition("/")
    return scheme + slashes + authority.rpartition("@")[2] + slash + path


def _spell_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _spell_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_spell_infinities(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
