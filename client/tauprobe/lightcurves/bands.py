"""Matches the names of filters in a file to the study's bands, each of which is one letter.

For each band, the first of these rules that finds a filter is used:

1. the names that `lightcurves.band_names` states;
2. the band's letter or the name of its bandpass, exactly: `g`, `ztfg`;
3. names that end in the letter: `DES-g`, `sdssg`. In SNANA's `CFA3K-V/r` the band is V, and r is only an alias;
4. the same with the letter in the other case, for bands such as Y whose case means nothing. R is never r.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tauprobe.errors import DataError, StudyError
from tauprobe.lightcurves.headings import bare_name
from tauprobe.lightcurves.section import LightcurvesSection
from tauprobe.messages import Note

_ALIASED = re.compile(r"(?P<full>(?!(?i:pan-?starrs)\d?/)[^-]+-(?P<filter>.+)|[A-Za-z])/(?P<alias>\w)")
_ONE_BAND = re.compile(r"(?:.*-)?(?P<band>[A-Za-z])[s\d']?")
"""Such as V, V0, Ks and r'."""
_ENDING = re.compile(r"(?P<prefix>.*?)(?P<band>[A-Za-z0-9])'?")
_NO_BAND = re.compile(r"(?:clear|kepler|nir)$", re.IGNORECASE)
_JOHNSON_COUSINS = re.compile(r"(?:bessell|standard::)[ubvri]")
_OTHER_CASE = {"b": "B", "v": "V", "y": "Y", "Y": "y", "j": "J", "h": "H", "k": "K"}
_ZTF_FILTER_IDS = {"1": "g", "2": "r", "3": "i"}
_NAMES_LISTED = 40


class _Filter(NamedTuple):
    """What the name of a filter says."""

    band: str
    """A letter, or a longer name such as F125W, or nothing."""
    certain: bool = True
    """False where the letter merely ends a word, as in `sdssg`."""
    without_alias: str = ""


@dataclass(frozen=True)
class BandNames:
    """The distinct entries of a table's column of bands."""

    source: str
    column: str
    names: Sequence[str]
    declared: str = ""
    """The letters that an SNANA header lists under FILTERS."""

    def letters(self, section: LightcurvesSection, every_band: bool = False) -> list[str]:
        """For each name, the letter of its band, or "" if the study does not use that filter.

        With `every_band`, the study uses whichever bands the file has, in place of `section.bands`.
        """
        letters = self.matches(section, every_band)
        if not letters:
            raise DataError(
                self.lacks("name of a band" if every_band else f"row in the bands {_joined(section.bands)}")
            )
        return [letters.get(name, "") for name in self.names]

    def matches(self, section: LightcurvesSection, every_band: bool = False) -> dict[str, str]:
        """The names that the study uses, each with the letter of its band."""
        stated = section.band_names
        bands = self._own_bands(stated) if every_band else section.bands
        if unknown := [letter for letter in stated if letter not in bands]:
            raise StudyError(
                f"lightcurves.band_names has the band {unknown[0]}, but lightcurves.bands has only "
                f"{_joined(bands)}. Add it there, or remove it"
            )
        letters = {name: letter for letter in stated for name in self.among(stated[letter])}
        settled = set(stated if self._are_aliases else letters.values())
        for letter in bands:
            if letter not in settled:
                free = [name for name in self.names if name not in letters]
                letters |= dict.fromkeys(self._alike(free, letter, bands), letter)
        if every_band:
            letters |= self._aliases_of_long_names(letters)
        return letters

    def among(self, written: Sequence[str]) -> list[str]:
        """The names that a study means by these, which it may write with or without SNANA's alias."""
        return [name for name in self.names if name in written or self._read(name).without_alias in written]

    def lacks(self, what: str) -> str:
        """A message that the table has no `what`."""
        return (
            f"{self.source} has no {what}; its column {self.column!r} holds {_listed(self.names) or 'nothing'}. "
            "Correct lightcurves.bands, or give the file's names for a band in lightcurves.band_names"
        )

    def mapping(self, letters: Sequence[str]) -> str | None:
        """Which filters each band was taken from. None if each band's name is its letter and no other is like it."""
        pairs = list(zip(self.names, letters, strict=True))
        used = {letter: [name for name, own in pairs if own == letter] for letter in sorted(set(letters))}
        unused = used.pop("", [])
        plain = all(len(name) == 1 and name.swapcase() not in used for name in unused)
        if plain and all(names == [letter] for letter, names in used.items()):
            return None
        taken = "; ".join(f"{letter} is {_listed(names)}" for letter, names in used.items())
        return f"in column {self.column!r}, {taken}" + f". Left out: {_listed(unused)}" * bool(unused)

    def doubtful(self, letters: Sequence[str], section: LightcurvesSection) -> list[str]:
        """The bands that were matched by a single letter which may be only an alias."""
        pairs = zip(self.names, letters, strict=True)
        bare = {letter for name, letter in pairs if letter and len(name) == 1}
        return sorted(bare - set(section.band_names)) if self._are_aliases else []

    @property
    def _are_aliases(self) -> bool:
        """SNANA's combined samples letter their filters a, b, c and so on, whatever their bands."""
        return set("abc") <= {*self.declared, *self.names} and any(len(name) == 1 for name in self.names)

    def _read(self, name: str) -> _Filter:
        if bare_name(self.column) == "fid" and name in _ZTF_FILTER_IDS:
            return _Filter(_ZTF_FILTER_IDS[name])
        if aliased := _ALIASED.fullmatch(name):
            written = aliased["filter"] or aliased["full"]
            short = _ONE_BAND.fullmatch(written)
            return _Filter(short["band"] if short else written, without_alias=aliased["full"])
        if (ending := _ENDING.fullmatch(name)) and not _NO_BAND.search(name):
            return _Filter(ending["band"], certain=not ending["prefix"][-1:].isalnum())
        return _Filter("")

    def _own_bands(self, stated: Mapping[str, Sequence[str]]) -> dict[str, str]:
        found = (self._read(name).band for name in self.names)
        return {letter: letter for letter in (*stated, *found) if len(letter) == 1}

    def _aliases_of_long_names(self, letters: Mapping[str, str]) -> dict[str, str]:
        """A filter such as `WFC3-F125W/J` has no letter but its alias, which it gets unless a band has it."""
        long = (name for name in self.names if name not in letters and len(self._read(name).band) > 1)
        return {name: name[-1] for name in long if name[-1].isascii() and name[-1] not in letters.values()}

    def _alike(self, names: Sequence[str], letter: str, bands: Mapping[str, str]) -> list[str]:
        """The names that mean one of the `bands`, by rules 2 to 4."""
        filters, bandpass = {name: self._read(name) for name in names}, bands[letter]
        for spelling in _spellings(letter, bandpass):
            if spelling != letter and spelling in bands:
                continue
            if exact := [name for name in names if name in (spelling, bandpass)]:
                return exact
            alike = [
                name
                for name, (band, *_) in filters.items()
                if band == spelling or (len(band) > 1 and Path(bandpass).stem.lower().endswith(band.lower()))
            ]
            if len(alike) > 1 and not all(filters[name].certain for name in alike):
                raise DataError(
                    f"{self.source}: {' and '.join(sorted(alike))} in column {self.column!r} could each be the "
                    f"band {letter}. List those that are under [lightcurves], as in "
                    f'band_names = {{ {letter} = ["{min(alike)}"] }}'
                )
            if alike:
                return alike
        return []


def _spellings(letter: str, bandpass: str) -> list[str]:
    """The letters by which a file may know a band, the likeliest first."""
    if _JOHNSON_COUSINS.fullmatch(bandpass) and letter.lower() == bandpass[-1]:
        return [letter.upper(), letter]
    return [letter, *_OTHER_CASE.get(letter, "")]


def band_notes(
    matched: Sequence[tuple[BandNames, Sequence[str]]], section: LightcurvesSection
) -> Iterator[str]:
    """What to tell the user of how each table's names were matched, given the letters that they got."""
    sources: dict[str, list[str]] = {}
    for names, letters in matched:
        if mapping := names.mapping(letters):
            sources.setdefault(mapping, []).append(names.source)
    for mapping, (first, *others) in sources.items():
        yield Note(
            f"The bands of {first}{f' and {len(others):,} more' * bool(others)} were matched by name: {mapping}. "
            "lightcurves.band_names can state another mapping."
        )
    for names, letters in matched:
        if doubtful := names.doubtful(letters, section):
            yield (
                f"The filters of {names.source} are lettered a, b, c and so on, as SNANA's aliases are, so its "
                f"{_joined(doubtful)} may be other bands than they seem. Look them up in the survey's calibration "
                "(kcor) input, and state them in lightcurves.band_names."
            )


def unknown_names(names: BandNames, section: LightcurvesSection) -> Iterator[str]:
    """A warning if `band_names` states filters that a table does not have."""
    stated = (name for each in section.band_names.values() for name in each)
    if absent := [name for name in stated if not names.among([name])]:
        yield (
            f"lightcurves.band_names has {_listed(absent)}, but no such filter was read from {names.source}, whose "
            f"column {names.column!r} holds {_listed(names.names)}. Check the spelling."
        )


def _joined(letters: Iterable[str]) -> str:
    return ", ".join(letters)


def _listed(names: Sequence[str]) -> str:
    shown = [name or "an empty name" for name in sorted(names)[:_NAMES_LISTED]]
    return _joined(shown) + ", ..." * (len(names) > _NAMES_LISTED)
