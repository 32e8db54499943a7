"""SNANA's cadence libraries (SIMLIB), as tables of visits.

A SIMLIB gives each visit's sky noise, PSF and zero point, and these become a 5σ magnitude by the CCD equation, as
in Kessler et al. (2019), MNRAS 485, 1171. A source of F counts (ADU) has the variance F / gain + B, with

    B = A × (sky² + (read noise / gain)²),

where A is the noise-equivalent area of the PSF in pixels. A template adds its own B, scaled to the visit's zero
point. The depth is the magnitude at which F is 5 times its error.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, join
from tauprobe.errors import DataError
from tauprobe.lightcurves.formats.pieces import opened
from tauprobe.lightcurves.formats.snana import keyed_values
from tauprobe.lightcurves.photometry import DETECTION
from tauprobe.tables import Table, read_table
from tauprobe.tables.encoding import decode, read_bytes
from tauprobe.tables.snana import without_documentation

_OPENING_BYTES = 1 << 20
_FWHM_OVER_SIGMA = math.sqrt(8 * math.log(2))
_UNITS = {
    "PSF_UNIT": ("PIXEL_SIGMA", "ARCSEC_FWHM", "NEA_PIXEL", "NEA_ARCSECSQ"),
    "SKYSIG_UNIT": ("ADU_PER_SQPIXEL", "ADU_PER_SQARCSEC"),
}
"""The first of each is SNANA's default."""
_UNUSED = {
    "FLUXERR_COR": "corrections to the errors",
    "FLUXERR_ADD": "additions to the errors",
    "REDSHIFT": "redshifts",
    "PEAKMJD": "times of peak",
    "GENRANGE_REDSHIFT": "ranges of redshift",
    "GENRANGE_PEAKMJD": "ranges of the time of peak",
    "GENSKIP_PEAKMJD": "gaps in the time of peak",
}
"""Keys that change what SNANA simulates, but not what is rendered."""


@dataclass
class _Run:
    """Consecutive S: lines, with the keys in force for them. Overlapping fields give one LIBID several runs."""

    entry: int
    """The number of its LIBID, counting through the file."""
    keys: Mapping[str, list[str]]
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def is_simlib(path: Path) -> bool:
    if not path.is_file():
        return False
    with opened(path) as stream:
        opening = stream.read(_OPENING_BYTES).replace(b"\0", b"")
    return re.search(rb"(?:^|[\r\n])[ \t]*(?:BEGIN LIBGEN|LIBID:)", opening) is not None


def read_simlib(path: Path, use_reddening: bool) -> Table:
    """A table with the columns mjd, band, depth, field and mwebv, in which each LIBID is a field.

    `use_reddening` is false if the study gives its own E(B−V), and the file's then draws no warning.
    """
    source, parts, keys, surplus = str(path), [], set[str](), dict[int, float]()
    for run in _runs(without_documentation(decode(read_bytes(path), source).text.split("\n")), source):
        parts.append(_visits(run, source))
        keys |= set(run.keys)
        if "NOBS" in run.keys:
            surplus[run.entry] = surplus.get(run.entry, -_number(run.keys, "NOBS", source)) + len(run.rows)
    if not parts:
        raise DataError(f"{source} is a SIMLIB with no S: line, so it has no visit. Name another file")
    columns = dict(join(parts))
    lines, notes = columns.pop("line"), []
    # NOBS also counts the spectra.
    if (miscounted := sum(map(bool, surplus.values()))) and "SPECTROGRAPH" not in keys:
        notes.append(
            f"In {miscounted:,} LIBIDs of {source} the number of S: lines is not NOBS. All the lines were read; check "
            "that no visit was lost or added."
        )
    if unused := [f"{what} ({key})" for key, what in _UNUSED.items() if key in keys]:
        notes.append(
            f"{source} also gives {', '.join(unused)}, which the rendered light curves do not follow."
        )
    if use_reddening and not columns["mwebv"].any():
        notes.append(
            f"{source} gives no MWEBV above 0. SNANA would then use a dust map, but these light curves have no Milky "
            "Way dust. Set lightcurves.mwebv to the survey's E(B−V), or to 0."
        )
    return replace(read_table(columns), source=source, lines=lines, notes=tuple(notes))


def _runs(lines: list[str], source: str) -> Iterator[_Run]:
    header: dict[str, list[str]] = {}
    keys, entry, count, run = header, 0, 0, None
    for number, line in enumerate(lines, 1):
        if (text := line.partition("#")[0].lstrip()).startswith("S:"):
            if keys is header:
                raise DataError(
                    f"{source}, line {number}: this visit is in no LIBID. Add a LIBID: line above it"
                )
            run, count = run or _Run(entry, dict(keys)), count + 1
            run.lines.append(number)
            run.rows.append(text[2:].split())
            continue
        for key, values in keyed_values(line):
            if run:
                yield run
                run = None
            if key == "LIBID":
                keys, entry, count = dict(header), entry + 1, 0
            if key == "END_LIBID":
                keys = header
            else:
                keys[key] = values
    if keys is not header and count < int(_number(keys, "NOBS", source, 0)):
        raise DataError(
            f"{source} ends within LIBID {' '.join(keys['LIBID'])}, after {count} of its {keys['NOBS'][0]} visits, "
            "so it seems truncated. Copy it again"
        )
    if run:
        yield run


def _visits(run: _Run, source: str) -> Columns:
    place = f"{source}, LIBID {' '.join(run.keys['LIBID'])}"
    psf_unit, sky_unit = (_unit(run.keys, key, source) for key in _UNITS)
    psf_names = ["NEA"] if psf_unit.startswith("NEA") else ["PSF1", "PSF2", "PSF2/1"]
    names = ["MJD", "IDEXPT", "BAND", "GAIN", "RDNOISE", "SKYSIG", *psf_names, "ZPT", "ZPTERR"]
    values = _numbers(run, names, source)
    band = np.array([row[2] for row in run.rows])
    pixel = _number(run.keys, "PIXSIZE", place) if "ARCSEC" in psf_unit + sky_unit else 1.0
    if pixel <= 0:
        raise DataError(f"{place}: PIXSIZE: is {pixel:g}, but must be the side of a pixel in arcseconds")
    if psf_unit.startswith("NEA"):
        area = values["NEA"] / (pixel**2 if "ARCSEC" in psf_unit else 1)
    else:
        area = _noise_equivalent_area(values["PSF1"], values["PSF2"], values["PSF2/1"])
        area /= (pixel * _FWHM_OVER_SIGMA) ** 2 if "ARCSEC" in psf_unit else 1
    gain, sky_scale = values["GAIN"], pixel if "ARCSEC" in sky_unit else 1.0
    variance = (values["SKYSIG"] * sky_scale) ** 2 + (values["RDNOISE"] / gain) ** 2
    if "TEMPLATE_ZPT" in run.keys:
        zero_point, sky, read_noise = (
            _by_band(run.keys, f"TEMPLATE_{name}", band, place) for name in ("ZPT", "SKYSIG", "CCDSIG")
        )
        scale = np.where(zero_point > 0, 10 ** (0.8 * (values["ZPT"] - zero_point)), 0)
        variance += ((sky * sky_scale) ** 2 + (read_noise / gain) ** 2) * scale
    # The positive root of F² = 5² (F / gain + B).
    half = DETECTION**2 / (2 * gain)
    faintest = half + np.sqrt(half**2 + DETECTION**2 * area * variance)
    return {
        "mjd": values["MJD"],
        "band": band,
        "depth": values["ZPT"] - 2.5 * np.log10(faintest),
        "field": np.full(len(band), run.entry),
        "mwebv": np.full(len(band), max(_number(run.keys, "MWEBV", place, 0), 0.0)),
        "line": np.array(run.lines),
    }


def _noise_equivalent_area(inner: Floats, outer: Floats, ratio: Floats) -> Floats:
    """(∫ PSF)² / ∫ PSF², for the sum of two Gaussians of these widths whose peaks are as 1 to `ratio`."""
    first, second = inner**2, np.maximum(outer, 0) ** 2
    ratio = np.maximum(ratio, 0)
    squares = first + ratio**2 * second + 4 * ratio * first * second / (first + second)
    return np.asarray(4 * np.pi * (first + ratio * second) ** 2 / squares)


def _numbers(run: _Run, names: list[str], source: str) -> dict[str, Floats]:
    """The numeric columns of the S: lines. A last column, of magnitudes, is optional and is not used."""
    for line, row in zip(run.lines, run.rows, strict=True):
        if len(row) - len(names) not in (0, 1):
            raise DataError(
                f"{source}, line {line}: the visit has {len(row)} values, but needs {' '.join(names)} and at most "
                "one more. Correct the line, or the file's PSF_UNIT:"
            )
    values = {}
    for name, words in zip(names, zip(*run.rows, strict=False), strict=False):
        if name not in ("IDEXPT", "BAND"):
            values[name] = column = np.array([_float(word) for word in words])
            positive = name in ("GAIN", "NEA", "PSF1", "ZPT")
            bad = ~np.isfinite(column) | (positive & (column <= 0)) | ((name == "SKYSIG") & (column < 0))
            if bad.any():
                raise DataError(
                    f"{source}, line {run.lines[bad.argmax()]}: {name} is {words[bad.argmax()]!r}, from which no "
                    "depth follows. Correct it or remove the line"
                )
    return values


def _unit(keys: Mapping[str, list[str]], key: str, source: str) -> str:
    unit = " ".join(keys.get(key, _UNITS[key])[:1])
    if unit not in _UNITS[key]:
        raise DataError(f"{source}: {key}: is {unit!r}, but must be one of {', '.join(_UNITS[key])}")
    return unit


def _number(keys: Mapping[str, list[str]], key: str, place: str, default: float | None = None) -> float:
    if key not in keys and default is not None:
        return default
    if not math.isfinite(value := _float(" ".join(keys.get(key, [])[:1]))):
        raise DataError(f"{place} has no number for {key}:, and needs one. Add or correct that key")
    return value


def _by_band(keys: Mapping[str, list[str]], key: str, band: NDArray[np.str_], place: str) -> Floats:
    """Each visit's value of a key that has one for each letter of FILTERS, or 0 if the key is absent."""
    if key not in keys:
        return np.zeros(len(band))
    letters, values = "".join(keys.get("FILTERS", [])[:1]), [_float(word) for word in keys[key]]
    found = dict(zip(letters, values, strict=False))
    if not all(math.isfinite(found.get(name[-1], math.nan)) for name in set(band)):
        raise DataError(f"{place}: {key}: needs a number for each band, in the order of FILTERS: {letters}")
    return np.array([found[name[-1]] for name in band])


def _float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
