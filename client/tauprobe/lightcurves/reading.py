"""Reads a survey's light curves, from files of any of the `formats`, and says what was done to them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask, join
from tauprobe.errors import DataError
from tauprobe.lightcurves.bands import BandNames, band_notes, unknown_names
from tauprobe.lightcurves.dataset_reader import DatasetReader, Request, listed
from tauprobe.lightcurves.formats.datasets import find_datasets
from tauprobe.lightcurves.matching import Identities
from tauprobe.lightcurves.photometry import ZERO_POINT, Photometry
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.lightcurves.store import Store
from tauprobe.messages import Note


@dataclass(frozen=True)
class Observed:
    """The light curves of some files. A dataset is a file, or several that are read as one."""

    source: str
    """All the files, as a message names them."""
    datasets: tuple[str, ...]
    """Each dataset, as a message names it."""
    assumed: Mask
    """For each dataset, whether nothing stated its zero point."""
    dataset: Integers
    """For each object, the number of its dataset."""
    files: tuple[str, ...]
    file: Integers
    """For each object, the number of the file in which it was first found."""
    identities: Identities
    columns: Columns
    """For each object, the requested columns and `PEAK`, with NaN where a file lacks one."""
    brightest: Floats
    """The magnitude of each object's brightest detection, or NaN."""
    bands: str
    store: Store
    min_snr: float | None
    notes: tuple[str, ...]

    @property
    def ids(self) -> NDArray[np.str_]:
        return self.identities.ids

    @property
    def curves(self) -> Photometry:
        """All the light curves at once, with only the points above the study's `min_snr`."""
        return self.store.read(np.arange(len(self.ids))).detections(self.min_snr)

    def file_of(self, index: int) -> str:
        return self.files[int(self.file[index])]


def read_lightcurves(
    paths: Path | Sequence[Path], section: LightcurvesSection, request: Request | None = None
) -> Observed:
    """Reads light curves in one pass and in bounded memory. In a path, `*` matches."""
    request = request or Request()
    datasets = find_datasets([paths] if isinstance(paths, Path) else paths, request.wanted(section))
    readers = [DatasetReader(dataset, section, request) for dataset in datasets]
    store = Store(chain.from_iterable(reader.read() for reader in readers))
    if not any(reader.identities for reader in readers):
        raise DataError(f"{_listed(readers)} has no rows, and so no light curves. Name another file")
    letters = "".join(sorted({letter for reader in readers for letter in reader.letters}))
    files = [(str(path), count) for reader in readers for path, count in reader.objects_in_file]
    return Observed(
        _listed(readers),
        tuple(reader.source for reader in readers),
        np.array([reader.points.zero_points.assumed for reader in readers]),
        np.repeat(np.arange(len(readers)), [reader.objects for reader in readers]),
        tuple(name for name, _ in files),
        np.repeat(np.arange(len(files)), [count for _, count in files]),
        Identities.join([part for reader in readers for part in reader.identities]),
        join([part for reader in readers for part in reader.columns]),
        np.concatenate([np.zeros(0), *(part for reader in readers for part in reader.brightest)]),
        letters,
        store,
        section.min_snr,
        (
            *dict.fromkeys(note for reader in readers for note in reader.notes),
            *_about_bands(readers, section, request, letters),
            *_about_points(readers, letters, int(np.sum(store.count == 0))),
            *_about_zero_points(readers, section),
        ),
    )


def _about_bands(
    readers: Sequence[DatasetReader], section: LightcurvesSection, request: Request, letters: str
) -> Iterator[str]:
    matched = [(reader.points.band_names, reader.letters) for reader in readers if reader.objects]
    if not matched:
        return
    yield from band_notes(matched, section)
    every_name = list({name for names, _ in matched for name in names.names})
    together = BandNames(_listed(readers), matched[0][0].column, every_name)
    if not request.every_band and (absent := [band for band in section.bands if band not in letters]):
        yield together.lacks(f"row in the band{'s' * (len(absent) > 1)} {', '.join(absent)}")
    if not request.simulated or section.file is None:
        yield from unknown_names(together, section)


def _about_points(readers: Sequence[DatasetReader], letters: str, unseen: int) -> Iterator[str]:
    for reason, count in sum((reader.points.dropped for reader in readers), Counter[str]()).items():
        source = _listed([reader for reader in readers if reader.points.dropped[reason]])
        yield Note(f"{count:,} points of {source} {reason}, and were left out")
    if signed := [reader for reader in readers if reader.points.negated]:
        count = sum(reader.points.negated for reader in signed)
        yield Note(
            f"{count:,} points of {_listed(signed)} were given a negative flux, as their isdiffpos says"
        )
    if unseen:
        yield Note(
            f"{unseen:,} objects of {_listed(readers)} have no point in the bands {', '.join(letters)}"
        )


def _about_zero_points(readers: Sequence[DatasetReader], section: LightcurvesSection) -> Iterator[str]:
    # SNANA's own formats declare their zero point unless it is the usual one.
    if assumed := [reader for reader in readers if reader.points.zero_points.assumed and not reader.is_snana]:
        yield (
            f"No zero point is declared in {_listed(assumed)}, so FLUXCAL is assumed to be at {ZERO_POINT}. Recent "
            "releases of SNANA write it at 31.4. State the right one in lightcurves.zero_point."
        )
    if overruled := [reader for reader in readers if reader.points.zero_points.overruled]:
        yield (
            f"{overruled[0].points.zero_points.overruled} in {_listed(overruled)}, but lightcurves.zero_point = "
            f"{section.zero_point:g} was used. Remove that key unless the file is wrong."
        )


def _listed(readers: Sequence[DatasetReader]) -> str:
    return listed([path for reader in readers for path in reader.paths])
