"""Turns the paths that a study gives for light curves into datasets: files that are read together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tauprobe.errors import DataError
from tauprobe.lightcurves.formats.nested import NestedFile
from tauprobe.lightcurves.formats.pieces import is_parquet, opened
from tauprobe.lightcurves.formats.snana import is_text_lightcurve, packed_or_not
from tauprobe.lightcurves.headings import Wanted
from tauprobe.lightcurves.library import matching_files
from tauprobe.tables import read_text

Form = Literal["table", "nested", "snana text"]
"""An SNANA HEAD file counts as a table, since only its columns tell it from one."""

_OPENING_BYTES = 1 << 16
_COMPANIONS = (".LIST", ".IGNORE", ".README")
"""The files that SNANA keeps beside its photometry."""


@dataclass(frozen=True)
class Dataset:
    """One file; or the SNANA text files of one folder; or all the files of one survey's alerts."""

    form: Form
    paths: list[Path]


def find_datasets(written: Sequence[Path], wanted: Wanted) -> list[Dataset]:
    """A path may be a file, a pattern with `*`, an SNANA .LIST file, or a folder."""
    datasets: dict[object, Dataset] = {}
    for number, path in enumerate(file for each in written for file in _files(each)):
        form, shared = _recognised(path, wanted)
        datasets.setdefault(number if shared is None else shared, Dataset(form, [])).paths.append(path)
    return list(datasets.values())


def listed_files(listing: Path) -> list[Path]:
    """The files that an SNANA .LIST file names, which may have been gzipped since."""
    names = (name for line in read_text(listing).split("\n") for name in line.partition("#")[0].split())
    return [packed_or_not(listing.parent / name) or listing.parent / name for name in names]


def _files(path: Path) -> Iterator[Path]:
    if "*" in str(path) and not path.exists():
        if not (found := matching_files(path)):
            raise DataError(f"no file of light curves matches {path}. Check the path")
        for match in [file for file in found if file.suffix not in _COMPANIONS] or found:
            yield from _files(match)
    elif path.is_dir():
        yield from _in_folder(path)
    elif path.suffix == ".LIST":
        if not (found := listed_files(path)):
            raise DataError(f"{path} lists no file. Name the light curves' files themselves")
        yield from found
    else:
        yield path


def _in_folder(folder: Path) -> Iterator[Path]:
    """The files of an SNANA release, or the parts of a Parquet table as Spark and Dask write it."""
    listings = sorted(folder.glob("*.LIST"))
    listings = [path for path in listings if path.stem == folder.resolve().name] or listings
    parts = sorted(
        path
        for path in folder.rglob("*.parquet")
        if path.is_file() and not any(name.startswith(("_", ".")) for name in path.relative_to(folder).parts)
    )
    if len(listings) == 1:
        yield from _files(listings[0])
    elif parts and not listings:
        yield from parts
    else:
        raise DataError(
            f"{folder} is a folder with {'several' if listings else 'no'} SNANA .LIST files"
            f"{' and no Parquet files' * (not listings)}. Name the files in it, as in {folder / '*.dat'}"
        )


def _recognised(path: Path, wanted: Wanted) -> tuple[Form, object]:
    """A file's form, and a key that it shares with the other files of its dataset, or None if it stands alone."""
    if not path.is_file():
        return "table", None
    with opened(path) as stream:
        opening = stream.read(_OPENING_BYTES)
        if is_parquet(opening):
            nested = NestedFile(stream, str(path), wanted)
            return "nested" if nested.names else "table", nested.alert_schema
    # Without its NUL bytes and byte-order mark, the ASCII text of any Unicode encoding is ASCII.
    text = opening.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    if not opening.startswith(b"SIMPLE  =") and is_text_lightcurve(text, wanted.roles.get("id")):
        return "snana text", path.parent
    return "table", None
