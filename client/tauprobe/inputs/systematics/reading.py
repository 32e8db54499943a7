"""A study's [[systematics]], read from their files and matched to its catalogue."""

import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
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
from tauprobe.inputs.systematics.duplicates import check_duplicates
from tauprobe.inputs.systematics.refit_noise import ShiftRegression
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols
from tauprobe.models.model import Model
from tauprobe.models.survey.cosmology import LARGEST_REDSHIFT
from tauprobe.models.survey.photoz.columns import displacement, is_photometric
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.tables.salt_fits import X0_ZERO_POINT

_ARRAYS = ("name", "systematic", "d_mBx1c")
_IMPLAUSIBLE = np.array([0.5, 2.0, 0.2])
"""A shift of m, x1 or c, for one standard deviation, that is more likely a failed fit or a wrong match."""
_LISTED, _FAILED_LISTED = 5, 20


@dataclass(frozen=True)
class _Entry:
    section: SystematicSection
    nuisances: tuple[Nuisance, ...]
    shifts: Callable[[Data], Floats]
    """Gives a catalogue's shifts, with shape (3, objects, nuisances), and NaN for an object that the file lacks."""
    notes: tuple[str, ...] = ()
    extinction: Callable[[Data], Floats] | None = None
    """For a table of refits alone: each object's Milky Way E(B−V), or zero where the table has none."""

    @property
    def title(self) -> str:
        return f"The systematic '{self.section.name or self.section.derivatives or self.nuisances[0].name}'"

    @property
    def tabulated(self) -> bool:
        """Whether the shifts are read from a file, and not given by a formula."""
        return self.section.offset is None and self.section.drift is None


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
        members = [_in_sample(loaded, entry.section, data) for entry in entries]
        shifts = [
            np.where(rows[:, None], entry.shifts(data), np.nan)
            for entry, rows in zip(entries, members, strict=True)
        ]
        notes += [
            f"{entry.title} shifts no object. Only changes of m, x1, c and the redshift are read."
            for entry, own in zip(entries, shifts, strict=True)
            if entry.section.scale and not np.nan_to_num(own).any()
        ]
        notes += check_duplicates(
            [
                ([one.name for one in entry.nuisances], own)
                for entry, own in zip(entries, shifts, strict=True)
                if entry.tabulated and entry.section.scale
            ]
        )
        shifts = _without_noise(loaded.model, entries, shifts, data, notes)
        parts = [_completed(*each, data, notes) for each in zip(entries, shifts, members, strict=True)]
        notes += _about_missing(parts, len(data.catalogue.weight))
        return replace(data, systematics=Systematics.join(parts), notes=(*data.notes, *notes))

    return added_to


def _read(loaded: LoadedStudy, key: str, section: SystematicSection) -> _Entry:
    if section.derivatives is not None:
        keys, names, derivatives = _derivatives(loaded.path(section.derivatives))
        groups = [section.group or section.name or name.partition("_")[0] or name for name in names]
        return _Entry(section, tuple(map(Nuisance, names, groups)), partial(_looked_up, keys, derivatives))
    if section.file is not None:
        return _read_refits(loaded, key, section)
    kind = "drift" if section.offset is None else "offset"
    name = section.name or "_".join(filter(None, [section.sample, section.redshifts, kind]))
    return _Entry(section, (Nuisance(name, section.group or name),), partial(_law, section))


def _read_refits(loaded: LoadedStudy, key: str, section: SystematicSection) -> _Entry:
    columns = loaded.study.data.columns if section.columns is None else section.columns
    source = TableSource(loaded, key, section.file, columns)
    if not len(source):
        raise DataError(
            f"{key}.file: {source.table.source} has a header but no rows, so the refit that wrote it probably "
            "failed. Run that again, or remove this systematic"
        )
    source.note_empty_files()
    if not source.has(IDENTIFIER):
        raise DataError(
            f"{source.label} is matched to the catalogue by identifier, but has no CID, SNID or id. Name the "
            f'column under {key}: columns = {{ id = "..." }}'
        )
    keys, fits = Keys(source.label, source.text(IDENTIFIER), labels(source).get(SURVEY)), _fits(source)
    if not np.isfinite([fits[name] for name in COLUMNS]).all(axis=0).any():
        raise DataError(
            f"{key}.file: no row of {source.label} has values of all of m, x1 and c, so every refit failed. Run "
            "them again, or remove this systematic"
        )
    extinction = np.zeros(len(source))
    # It is only a regressor, so a fault in this column is no error.
    with suppress(DataError):
        extinction = np.nan_to_num(source.numbers("MWEBV", allow_missing=True)).clip(0)
    name = section.name or Path(source.file_names[0]).name.removesuffix(".gz").rsplit(".", 1)[0]
    return _Entry(
        section,
        (Nuisance(name, section.group or name),),
        partial(_refitted, loaded.model, keys, fits),
        tuple(source.notes),
        lambda data: extinction[match(data, keys)],
    )


def _law(section: SystematicSection, data: Data) -> Floats:
    """A shift of z changes the model's distance, and moves a photometric object along its degeneracy."""
    objects, size = data.catalogue.objects, section.offset or section.drift
    assert size is not None
    factor = objects["z"] if section.offset is None else np.ones(len(objects["z"]))
    shifts = np.array([[getattr(size, name)] for name in COLUMNS]) + size.z * displacement(objects)
    return np.asarray((shifts * factor)[..., None])


def _fits(source: TableSource) -> Columns:
    """Each row's m, x1, c and redshifts, with NaN for a missing value or a placeholder such as −9."""
    parts = []
    for file in source.by_file():
        from_x0 = not file.has("m") and file.has("x0")
        names = ["x0" if from_x0 else "m", "x1", "c"]
        file.require(names)
        m, x1, c = (
            np.where(file.present(name), file.numbers(name, allow_missing=True), np.nan) for name in names
        )
        if from_x0:
            m = X0_ZERO_POINT - 2.5 * np.log10(np.where(m > 0, m, np.nan))
        parts.append({"m": m, "x1": x1, "c": c})
        for name in "z", "z_hel":
            z = file.numbers(name, allow_missing=True) if file.has(name) else np.full(len(m), np.nan)
            parts[-1][name] = np.where((z > 0) & (z <= LARGEST_REDSHIFT), z, np.nan)
    return join(parts)


def _refitted(model: Model, keys: Keys, fits: Columns, data: Data) -> Floats:
    """Each object's refit less its catalogue values, with shape (3, objects, 1).

    A change of redshift counts as the opposite change of m, in the fiducial cosmology.
    """
    objects, rows = data.catalogue.objects, match(data, keys)
    shifts = np.array([fits[name][rows] - objects[name] for name in COLUMNS])
    moved = {name: np.where(np.isnan(z := fits[name][rows]), objects[name], z) for name in ("z", "z_hel")}
    # A new photometric redshift is new in every frame.
    alone = is_photometric(objects) & np.isnan(fits["z_hel"][rows])
    moved["z_hel"] = moved["z_hel"] + alone * (moved["z"] - objects["z"])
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


def _in_sample(loaded: LoadedStudy, section: SystematicSection, data: Data) -> Mask:
    sample, photometric = data.catalogue.objects["sample"], is_photometric(data.catalogue.objects)
    rows = np.where(photometric, section.redshifts != "spectroscopic", section.redshifts != "photometric")
    if section.sample is None:
        return rows
    assert isinstance(loaded.study.model, SurveySection)
    return np.asarray(
        rows & (sample == [one.name for one in loaded.study.model.samples].index(section.sample))
    )


def _without_noise(
    model: Model, entries: list[_Entry], shifts: list[Floats], data: Data, notes: list[str]
) -> list[Floats]:
    """The same shifts, with failed fits and noise taken out of those that come from tables of refits."""
    if not any(entry.extinction for entry in entries):
        return shifts
    assert data.identifiers is not None
    regression, results, noisy = ShiftRegression.of(model, data), [], {}
    for entry, own in zip(entries, shifts, strict=True):
        if entry.extinction is None:
            results.append(own)
            continue
        cleaned = regression.cleaned(own[..., 0], entry.extinction(data), entry.section.scale)
        results.append(cleaned.shifts[..., None])
        if len(failed := data.identifiers[cleaned.failed]):
            more = f" and {len(failed) - _FAILED_LISTED:,} more" * (len(failed) > _FAILED_LISTED)
            notes.append(
                Note(
                    f"{entry.title} shifts {len(failed):,} of the objects very differently from their neighbours, "
                    f"such as {', '.join(failed[:_FAILED_LISTED])}{more}. These are taken for failed refits, and "
                    "given the shift of similar objects."
                )
            )
        if cleaned.noise is not None:
            noisy[entry.nuisances[0].name] = cleaned.noise
    if noisy:
        worst = sorted(noisy, key=lambda name: -noisy[name])[:_LISTED]
        more = f" and {len(noisy) - _LISTED:,} more" * (len(noisy) > _LISTED)
        notes.append(
            Note(
                f"The refits of {', '.join(f'{name!r} ({noisy[name]:.2g} mag)' for name in worst)}{more} scatter from "
                "object to object, which the fit would mistake for a measurement of the systematic. Their shifts are "
                "replaced by a regression on redshift and the objects' properties, in each sample and survey."
            )
        )
    return results


def _completed(entry: _Entry, shifts: Floats, in_sample: Mask, data: Data, notes: list[str]) -> Systematics:
    """With `scale` applied, and with a shift for every object."""
    section, title = entry.section, entry.title
    shifts = np.where(in_sample[:, None], shifts * section.scale, 0.0)
    found: Mask = np.asarray(np.isfinite(shifts).all(axis=(0, 2)))
    if not found.all() and (unshifted := fill_missing(data, shifts, found)):
        notes.append(
            f"{title} has no row for any object of some samples or surveys, so it does not shift those "
            f"{unshifted:,} objects."
        )
    if entry.tabulated and data.identifiers is not None:
        far = data.identifiers[(np.abs(shifts).max(axis=2) > _IMPLAUSIBLE[:, None]).any(axis=0)]
        if len(far):
            notes.append(
                Reason(
                    f"{title} moves {len(far):,} of the objects by over 0.5 in m, 2 in x1 or 0.2 in c, such as "
                    f"{', '.join(far[:_LISTED])}. If those are failed fits, they pin it to zero: remove them from "
                    "its file."
                )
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
        Note(
            f"Some of the {size:,} objects are missing from the systematics' files: {', '.join(counts)}{more}. They "
            "stay in the fit, and each takes the mean shift of its neighbours in redshift in the same sample and "
            "survey."
        )
    ]
