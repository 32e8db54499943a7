"""The bundle: all that a result was computed from. docs/cache.md describes the format."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tauprobe.arrays import Floats
from tauprobe.config.blinding import Key
from tauprobe.config.loading import load
from tauprobe.config.schema import Study
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inference.likelihood.shifts import COLUMNS
from tauprobe.inference.solution import Integral, Step
from tauprobe.inference.systematics import Nuisance, Systematics
from tauprobe.messages import Note, Reason
from tauprobe.querying import StageCounts
from tauprobe.results.analysis import Analysis, Variant
from tauprobe.results.bundle.archive import MANIFEST, Archive, seal, write_columns
from tauprobe.results.bundle.samples import object_columns, objects_in, read_sample, write_sample
from tauprobe.results.files.atomic_write import write_json
from tauprobe.results.provenance import document, versions
from tauprobe.results.record import plain

FOLDER = "bundle"
_KINDS = {"note": Note, "reason": Reason}
_LABEL, _COVARIATE = "label_", "covariate_"


def write_bundle(folder: Path, analysis: Analysis, result: dict[str, Any]) -> None:
    data, integral = analysis.data, analysis.outcome.integral
    samples = {"draws": integral.sample}
    if integral.at_fiducial is not integral.sample:
        samples["fiducial"] = integral.at_fiducial
    folder.mkdir()
    columns = {**object_columns(data.catalogue.objects), "weight": data.catalogue.weight}
    columns |= {_LABEL + name: values for name, values in data.labels.items()}
    columns |= {_COVARIATE + name: values for name, values in data.covariates.items()}
    write_columns(
        folder / "data.parquet", columns if data.identifiers is None else {**columns, "id": data.identifiers}
    )
    run = {
        "data": {
            "source": data.source,
            "rows": data.funnel,
            "notes": data.notes,
            "from_simulation": data.from_simulation,
        },
        "seen": analysis.problem.seen,
        "method": integral.method,
        "draws": integral.draws,
        "start": analysis.outcome.fit.start,
        "simulations": integral.simulations,
        "steps": [{"draws": step.draws, "theta": step.theta, "error": step.error} for step in integral.steps],
        "samples": {name: write_sample(folder, name, sample) for name, sample in samples.items()},
        "stages": [asdict(stage) for stage in analysis.stages],
        "notes": analysis.notes,
        "kinds": {
            key: [one for one in (*data.notes, *analysis.notes) if isinstance(one, kind)]
            for key, kind in _KINDS.items()
        },
    }
    if data.systematics is not None:
        run["systematics"] = [asdict(one) for one in data.systematics.nuisances]
        _write_shifts(folder / "systematics.parquet", data.systematics.shifts)
    if analysis.variants:
        run["variants"] = [asdict(one) for one in analysis.variants]
    run = plain(run)
    if (key := analysis.key) is not None:
        # The steps, the centre of the draws and the variants hold the true cosmology.
        run = {"key_file": str(key.path), "key_fingerprint": key.fingerprint, **key.encrypt(run)}
    write_json(folder / "run.json", run)
    write_json(folder / "study.json", document(_with_defaults(analysis.study), data))
    write_json(folder / "result.json", result)
    seal(folder, {**versions(), "pyarrow": pa.__version__})


@dataclass(frozen=True)
class Bundle:
    study: Study
    data: Data
    seen: tuple[str, ...]
    integral: Integral
    stages: tuple[StageCounts, ...]
    """With every answer counted as cached."""
    notes: tuple[str, ...]
    result: dict[str, Any]
    provenance: dict[str, Any]
    """The result's, with the ledger of the run that paid for the answers."""
    start: Floats | None
    variants: tuple[Variant, ...]
    key: Key | None
    """That of a blinded bundle."""


def read_bundle(path: Path, key_file: Path | None = None) -> Bundle:
    """From its folder, or the `--out` folder that holds it. A blinded one is read with its key, or with `key_file`."""
    archive, key = Archive(folder := _find(path)), None
    try:
        result, run = archive.document("result.json"), archive.document("run.json")
        if "encrypted" in run:
            run = (key := _key(folder, run, key_file)).decrypt(run)
        study, data = load(archive.document("study.json")).study, _data(archive, run["data"])
        data = replace(data, notes=_messages(data.notes, run))
        if "systematics" in run:
            data = replace(data, systematics=_systematics(archive, run["systematics"], data))
        stages = tuple(map(_unspent, run["stages"]))
        integral, provenance = _integral(archive, run, stages), {"original_queries": result["queries"]}
        return Bundle(
            study,
            data,
            tuple(run["seen"]),
            integral,
            stages,
            _messages(run["notes"], run),
            result,
            provenance | result["provenance"],
            None if run.get("start") is None else np.array(run["start"], dtype=float),
            tuple(Variant(**one) for one in run.get("variants", ())),
            key,
        )
    except (StudyError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise archive.damaged(f"its files are not as tauprobe writes them ({fault})") from None


def _key(folder: Path, run: dict[str, Any], given: Path | None) -> Key:
    """The key where it was when the bundle was written. If both have moved, it may be in a folder above the bundle."""
    recorded = Path(run["key_file"])
    places = [given] if given else [recorded, *(above / recorded.name for above in folder.absolute().parents)]
    keys = [Key(one) for one in places if given or os.path.isfile(one)]
    if right := [key for key in keys if key.fingerprint == run["key_fingerprint"]]:
        return right[0]
    found = f"{keys[0].path} is another key" if keys else f"its key {recorded} is missing"
    raise DataError(
        f"the bundle {folder} is blinded, and {found}. Give the key that blinded it with --key-file"
    )


def _messages(texts: Sequence[str], run: dict[str, Any]) -> tuple[str, ...]:
    """Each with its kind again. In a bundle that records no kinds, a message that speaks of a bias is a reason."""
    recorded = run.get("kinds", {"reason": [text for text in texts if "bias" in text]})
    kinds = {text: _KINDS[key] for key, listed in recorded.items() for text in listed}
    return tuple(kinds.get(text, str)(text) for text in texts)


def _with_defaults(study: Study) -> Study:
    """The defaults that decide the result are spelled out, as a later release may have others."""
    sections = {"model": study.model, "integration": study.integration}
    return study.model_copy(
        update={key: one.model_validate(one.model_dump()) for key, one in sections.items()}
    )


def _find(path: Path) -> Path:
    if path.name == MANIFEST and path.is_file():
        return path.parent
    for marker in MANIFEST, "run.json", "data.parquet":
        for folder in path / FOLDER, path:
            if os.path.exists(folder / marker):
                return folder
    found = "is not a bundle" if os.path.exists(path) else "does not exist"
    raise DataError(
        f"{path} {found}. Give the folder that `tauprobe run --out` wrote, or the {FOLDER} folder in it"
    )


def _data(archive: Archive, entry: dict[str, Any]) -> Data:
    columns = archive.columns("data.parquet")
    catalogue = Catalogue(objects_in(columns), columns["weight"])
    identifiers = np.asarray(columns["id"], dtype=str) if "id" in columns else None
    labels = {
        name.removeprefix(_LABEL): np.asarray(values, dtype=str)
        for name, values in columns.items()
        if name.startswith(_LABEL)
    }
    return Data(
        catalogue,
        entry["source"],
        entry["rows"],
        tuple(entry["notes"]),
        identifiers=identifiers,
        labels=labels,
        covariates={n.removeprefix(_COVARIATE): v for n, v in columns.items() if n.startswith(_COVARIATE)},
        from_simulation=entry.get("from_simulation", False),
    )


def _write_shifts(path: Path, shifts: Floats) -> None:
    """Most systematics touch few objects, so only the pairs with a shift have a row."""
    rows, nuisances = np.nonzero(shifts.any(axis=0))
    values = dict(zip(COLUMNS, shifts[:, rows, nuisances], strict=True))
    write_columns(path, {"row": rows, "nuisance": nuisances, **values})


def _systematics(archive: Archive, nuisances: list[dict[str, Any]], data: Data) -> Systematics:
    columns = archive.columns("systematics.parquet")
    shifts = np.zeros((len(COLUMNS), len(data.catalogue.weight), len(nuisances)))
    shifts[:, columns["row"], columns["nuisance"]] = [columns[name] for name in COLUMNS]
    return Systematics(tuple(Nuisance(**one) for one in nuisances), shifts)


def _unspent(stage: dict[str, Any]) -> StageCounts:
    return StageCounts(
        **{key: stage[key] for key in ("name", "version", "threshold", "passed", "seconds_per_query")},
        inputs=tuple(stage["inputs"]),
        requested=stage["requested"],
        cached=stage["requested"],
        sent=0,
        checks=0,
        retried=0,
        requests=0,
        seconds=0.0,
        cost=None if stage["cost"] is None else 0.0,
    )


def _integral(archive: Archive, run: dict[str, Any], stages: tuple[StageCounts, ...]) -> Integral:
    thresholds = np.array([stage.threshold for stage in stages])
    samples = {name: read_sample(archive, name, entry, thresholds) for name, entry in run["samples"].items()}
    steps = tuple(
        Step(step["draws"], np.array(step["theta"], dtype=float), np.array(step["error"], dtype=float))
        for step in run["steps"]
    )
    final = samples["draws"]
    return Integral(
        run["method"], final, samples.get("fiducial", final), run["draws"], steps, run.get("simulations")
    )
