"""Draws and their answers as the tables of a bundle. docs/cache.md lists the columns."""

from pathlib import Path
from typing import Any

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.results.bundle.archive import Archive, write_columns
from tauprobe.sampling.sample import Draws, Sample, Subsample, passing

_OBJECT = "object_"
"""Keeps a model's columns, whatever their names, apart from the weights and scores."""


def object_columns(objects: Columns) -> Columns:
    return {_OBJECT + name: values for name, values in objects.items()}


def objects_in(columns: Columns) -> Columns:
    return {
        name.removeprefix(_OBJECT): values for name, values in columns.items() if name.startswith(_OBJECT)
    }


def write_sample(folder: Path, name: str, sample: Sample) -> dict[str, Any]:
    """Write the tables, and return the rest of what `read_sample` needs."""
    answers = {f"score_{stage}": scores for stage, scores in enumerate(sample.scores.T)}
    if sample.prediction is not None:
        answers["guess"] = sample.prediction
    free = {}
    if sample.subsample is not None:
        answers["inclusion"], free["guess"] = sample.subsample.inclusion, sample.subsample.prediction
    write_columns(folder / f"{name}-queried.parquet", {**_columns(sample.queried), **answers})
    if sample.unqueried is not None:
        write_columns(folder / f"{name}-free.parquet", {**_columns(sample.unqueried), **free})
    return {
        "centre": sample.centre,
        "shares": sample.shares,
        "free": sample.unqueried is not None,
        "unlisted": sample.unlisted,
        "reduced": sample.reduced,
    }


def read_sample(archive: Archive, name: str, entry: dict[str, Any], thresholds: Floats) -> Sample:
    columns = archive.columns(f"{name}-queried.parquet")
    scores = np.empty((len(columns["weight"]), len(thresholds)))
    for stage in range(len(thresholds)):
        scores[:, stage] = columns[f"score_{stage}"]
    free = archive.columns(f"{name}-free.parquet") if entry["free"] else {}
    return Sample(
        centre=np.array(entry["centre"], dtype=float),
        queried=_draws(columns),
        scores=scores,
        passed=passing(scores, thresholds),
        prediction=columns.get("guess"),
        unqueried=_draws(free) if free else None,
        shares=None if entry["shares"] is None else np.array(entry["shares"], dtype=float),
        reduced=entry.get("reduced", 0),
        subsample=Subsample(columns["inclusion"], free["guess"]) if "inclusion" in columns else None,
        unlisted=entry.get("unlisted", 0),
    )


def _columns(draws: Draws) -> Columns:
    return {**object_columns(draws.objects), "weight": draws.weight, "block": draws.block}


def _draws(columns: Columns) -> Draws:
    return Draws(objects_in(columns), columns["weight"], columns["block"])
