"""A study's [[systematics]], read from their files and matched to its catalogue."""

import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask, join
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.systematics import SystematicSection
from tauprobe.errors import DataError, StudyError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.likelihood.shifts import COLUMNS
from tauprobe.inference.systematics import Nuisance, Systematics
from tauprobe.inputs.column_names import IDENTIFIER
from tauprobe.inputs.matching import SURVEY, Keys, fill_missing, labels, match
from tauprobe.inputs.source import TableSource
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.models.survey.cosmology import LARGEST_REDSHIFT
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.tables.salt_fits import X0_ZERO_POINT

_ARRAYS = ("name", "systematic", "d_mBx1c")
_IMPLAUSIBLE = np.array([0.5, 2.0, 0.2])
"""A shift of m, x1 or c, for one standard deviation, that is more likely a failed fit or a wrong match."""
_LISTED = 5


@dataclass(frozen=True)
class _Entry:
    section: SystematicSection
    nuisances: tuple[Nuisance, ...]
    shifts: Callable[[Data], Floats]
    """With shape (3, objects, nuisances), and NaN for an object that the file lacks."""
    notes: tuple[str, ...] = ()


def read_systematics(loaded: LoadedStudy) -> Callable[[Data], Data]:
    """Read the files now, so that a bad one costs no query, and return what adds their shifts to a catalogue."""
    entries = [_read(loaded, f"systematics.{k}", one) for k, one in enumerate(loaded.study.systematics)]
    names = Counter(one.name for entry in entries for one in entry.nuisances)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise StudyError(f"two systematics are called '{repeated[0]}'; give each a `name` of its own")

    def added_to(data: Data) -> Data:
        if not entries:
            return data
        notes = [note for entry in entries for note in entry.notes]
        parts = [_matched(loaded, entry, data, notes) for entry in entries]
        notes += _about_missing(parts, len(data.catalogue.weight))
        return replace(data, systematics=Systematics.join(parts), notes=(*data.notes, *notes))

    return added_to


def _read(loaded: LoadedStudy, key: str, section: SystematicSection) -> _Entry:
    if section.derivatives is not None:
        keys, names, derivatives = _derivatives(loaded.path(section.derivatives))
        groups = [section.group or section.name or name.partition("_")[0] or name for name in names]
        return _Entry(section, tuple(map(Nuisance, names, groups)), partial(_looked_up, keys, derivatives))
    notes: tuple[str, ...] = ()
    if section.file is not None:
        columns = loaded.study.data.columns if section.columns is None else section.columns
        source = TableSource(loaded, key, section.file, columns)
        if not source.has(IDENTIFIER):
            raise DataError(
                f"{source.label} is matched to the catalogue by identifier, but has no CID, SNID or id. Name the "
                f'column under {key}: columns = {{ id = "..." }}'
            )
        keys = Keys(source.label, source.text(IDENTIFIER), labels(source).get(SURVEY))
        shifts: Callable[[Data], Floats] = partial(_refitted, loaded.model, keys, _fits(source))
        usual = Path(source.file_names[0]).name.removesuffix(".gz").rsplit(".", 1)[0]
        notes = source.table.notes
    else:
        shifts = partial(_law, section)
        usual = "_".join(filter(None, [section.sample, "drift" if section.offset is None else "offset"]))
    name = section.name or usual
    return _Entry(section, (Nuisance(name, section.group or name),), shifts, notes)


def _law(section: SystematicSection, data: Data) -> Floats:
    z, size = data.catalogue.objects["z"], section.offset or section.drift
    factor = z if section.offset is None else np.ones(len(z))
    return np.array([getattr(size, name) * factor[:, None] for name in COLUMNS])


def _fits(source: TableSource) -> Columns:
    """NaN where a fit failed. A file may leave the redshifts out."""
    parts = []
    for file in source.by_file():
        from_x0 = not file.has("m") and file.has("x0")
        names = ["x0" if from_x0 else "m", "x1", "c"]
        file.require(names)
        m, x1, c = (file.numbers(name, allow_missing=True) for name in names)
        if from_x0:
            m = X0_ZERO_POINT - 2.5 * np.log10(np.where(m > 0, m, np.nan))
        parts.append({"m": m, "x1": x1, "c": c})
        for name in "z", "z_hel":
            z = file.numbers(name, allow_missing=True) if file.has(name) else np.full(len(m), np.nan)
            parts[-1][name] = np.where((z > 0) & (z <= LARGEST_REDSHIFT), z, np.nan)
    return join(parts)


def _refitted(model: Model, keys: Keys, fits: Columns, data: Data) -> Floats:
    """A change of redshift counts as the opposite change of m, in the fiducial cosmology."""
    objects, rows = data.catalogue.objects, match(data, keys)
    shifts = np.array([fits[name][rows] - objects[name] for name in COLUMNS])
    moved = {name: np.where(np.isnan(z := fits[name][rows]), objects[name], z) for name in ("z", "z_hel")}
    for side, at in (1, objects), (-1, {**objects, **moved}):
        hubble = protocols.hubble_diagram(model, at, model.fiducial)
        assert hubble is not None
        shifts[0] += side * hubble.fitted
    # What rounding leaves of an unchanged value is no shift.
    shifts[np.abs(shifts) < 1e-12] = 0
    return np.where(rows >= 0, shifts, np.nan)[..., None]


def _looked_up(keys: Keys, derivatives: Floats, data: Data) -> Floats:
    rows = match(data, keys)
    return np.where(rows[:, None] >= 0, derivatives[rows].transpose(1, 0, 2), np.nan)


def _derivatives(path: Path) -> tuple[Keys, list[str], Floats]:
    wanted = "It must be an .npz with the arrays name, systematic and d_mBx1c"
    try:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise DataError(f"{path} is not an .npz. {wanted}; a table of fits goes under `file`")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                if lacking := [name for name in _ARRAYS if name not in arrays]:
                    raise DataError(f"{path} has no {lacking[0]}, only {', '.join(arrays)}. {wanted}")
                objects, names, derivatives = (arrays[name] for name in _ARRAYS)
        objects, names, derivatives = objects.astype(str), names.astype(str), derivatives.astype(float)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"cannot read {path}: {error}. {wanted}, saved as text and numbers and not as Python objects"
        ) from None
    if (
        objects.ndim != 1
        or names.ndim != 1
        or derivatives.shape != (len(objects), 3, len(names))
        or not len(names)
    ):
        raise DataError(
            f"{path}: d_mBx1c must have the shape (objects, 3, systematics). It has {derivatives.shape}, name has "
            f"{objects.shape} and systematic has {names.shape}"
        )
    if (bad := np.argwhere(~np.isfinite(derivatives))).size:
        raise DataError(f"{path}: d_mBx1c is not finite for {objects[bad[0, 0]]} and {names[bad[0, 2]]}")
    return Keys(str(path), objects), names.tolist(), derivatives


def _matched(loaded: LoadedStudy, entry: _Entry, data: Data, notes: list[str]) -> Systematics:
    section, shifts = entry.section, entry.shifts(data) * entry.section.scale
    title = f"The systematic '{section.name or section.derivatives or entry.nuisances[0].name}'"
    if section.sample is not None:
        assert isinstance(loaded.study.model, SurveySection)
        index = [one.name for one in loaded.study.model.samples].index(section.sample)
        shifts[:, data.catalogue.objects["sample"] != index] = 0
    found: Mask = np.asarray(np.isfinite(shifts).all(axis=(0, 2)))
    if not found.all() and (unshifted := fill_missing(data, shifts, found)):
        notes.append(
            f"{title} has no row for any object of some samples or surveys, so it does not shift those "
            f"{unshifted:,} objects."
        )
    if not shifts.any() and section.scale:
        notes.append(f"{title} shifts no object. Only changes of m, x1, c and the redshift are read.")
    if section.offset is None and section.drift is None and data.identifiers is not None:
        far = data.identifiers[(np.abs(shifts).max(axis=2) > _IMPLAUSIBLE[:, None]).any(axis=0)]
        if len(far):
            notes.append(
                f"{title} moves {len(far):,} of the objects by over 0.5 in m, 2 in x1 or 0.2 in c, such as "
                f"{', '.join(far[:_LISTED])}. If those are failed fits, they pin it to zero: remove them from its file."
            )
    return Systematics(tuple(replace(one, missing=int(np.sum(~found))) for one in entry.nuisances), shifts)


def _about_missing(parts: list[Systematics], size: int) -> list[str]:
    lacking = sorted(
        (part.nuisances for part in parts if part.nuisances[0].missing), key=lambda n: -n[0].missing
    )
    if not lacking:
        return []
    counts = [
        f"{first.missing:,} from '{first.name}'{f' and the {len(rest):,} beside it' if rest else ''}"
        for first, *rest in lacking[:_LISTED]
    ]
    more = f", and fewer from {len(lacking) - _LISTED} more" if len(lacking) > _LISTED else ""
    return [
        f"Some of the {size:,} objects are missing from the systematics' files: {', '.join(counts)}{more}. They stay "
        "in the fit, and each takes the mean shift of its neighbours in redshift in the same sample and survey."
    ]
