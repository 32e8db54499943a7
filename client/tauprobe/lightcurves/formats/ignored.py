"""SNANA's .IGNORE files, which list the epochs of a data release that its fits leave out."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Floats, Mask
from tauprobe.errors import DataError
from tauprobe.lightcurves.formats.datasets import listed_files
from tauprobe.lightcurves.formats.snana import keyed_values
from tauprobe.tables.encoding import decode, read_bytes
from tauprobe.tables.snana import without_documentation

TOLERANCE = 0.002
"""In days. SNANA drops the points that are nearer than this to a listed time."""


class IgnoredEpochs:
    """The epochs and flags to drop from some SNANA files of one folder, by the .IGNORE files that go with them."""

    def __init__(self, photometry: Sequence[Path]) -> None:
        folder = photometry[0].parent
        found = sorted(path for path in folder.glob("*.IGNORE*") if _version(path) is not None)
        self.files = [path for path in found if _goes_with(path, photometry)]
        self.flags = 0
        """The bits of PHOTFLAG that reject a point."""
        self._epochs: dict[str, set[tuple[float, str]]] = {}
        self._matched: set[tuple[str, float, str]] = set()
        for path in self.files:
            self._read(path)

    def __contains__(self, name: str) -> bool:
        """Whether any epoch of an object is listed."""
        return name in self._epochs

    def covers(self, name: str, mjd: Floats, filters: NDArray[np.str_]) -> Mask:
        """Which of an object's points are listed. The list may give a filter's whole name, or its last letter."""
        listed = np.zeros(len(mjd), bool)
        for time, band in self._epochs[name]:
            same = np.strings.endswith(filters, band) & (np.abs(mjd - time) < TOLERANCE)
            if same.any():
                self._matched.add((name, time, band))
                listed |= same
        return listed

    def unmatched(self, names: Sequence[str]) -> int:
        """How many of the epochs listed for these objects have matched no point."""
        listed = {(name, *epoch) for name in names if name in self for epoch in self._epochs[name]}
        return len(listed - self._matched)

    def _read(self, path: Path) -> None:
        """Text other than the keys and their values is a remark, with or without a #."""
        lines = without_documentation(decode(read_bytes(path), str(path)).text.split("\n"))
        for number, line in enumerate(lines, 1):
            for key, words in keyed_values(line):
                try:
                    self._add(key, words)
                except (ValueError, IndexError):
                    form = "an identifier, an MJD and a band" if key == "IGNORE" else "whole numbers"
                    raise DataError(
                        f"{path}, line {number}: {key}: must be followed by {form}, but has {' '.join(words)!r}. "
                        "Correct or remove the line"
                    ) from None

    def _add(self, key: str, words: Sequence[str]) -> None:
        if key == "IGNORE":
            self._epochs.setdefault(words[0], set()).add((float(words[1]), words[2]))
        elif key == "PHOTFLAG_MSKREJ":
            self.flags |= max(int(words[0]), 0)
        elif key == "PHOTFLAG_BITLIST_REJECT":
            self.flags |= sum({1 << int(bit) for bit in words[0].split(",")})


def _version(path: Path) -> str | None:
    """The name of the data release to which an .IGNORE file belongs, or None for another kind of file."""
    version, _, ending = path.name.rpartition(".IGNORE")
    return version if ending in ("", ".gz") and not version.startswith(".") else None


def _goes_with(ignore: Path, photometry: Sequence[Path]) -> bool:
    """Whether an .IGNORE file is for this photometry, in a folder that may hold several releases."""
    version, folder = str(_version(ignore)), ignore.parent
    if version == folder.resolve().name:
        return True
    if (listing := folder / f"{version}.LIST").is_file():
        return not set(listed_files(listing)).isdisjoint(photometry)
    heads = {path for path in folder.glob("*HEAD*") if path.name.startswith(version)}
    return not heads or not heads.isdisjoint(photometry)
