"""Finds spectral models and bandpasses: by their names in sncosmo, or in files."""

import glob
import io
import re
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from tauprobe.errors import StudyError

Locate = Callable[[str], Path]
"""Turns a path as the study writes it into the file's own."""

# sncosmo trims its own bandpasses at this share of the peak.
_TRIM = 1e-3
# No optical bandpass ends below this in ångströms, or above it in nanometres.
_NANOMETRES_BELOW = 1500


def import_sncosmo() -> Any:
    try:
        import sncosmo
    except ImportError as error:
        raise StudyError(
            f"[lightcurves] needs sncosmo ({error}). Install the extra: pip install '.[lightcurves]' in the clone"
        ) from None
    return sncosmo


def load_bandpass(written: str, locate: Locate) -> Any:
    sncosmo = import_sncosmo()
    with _loading("bands", written):
        if not _is_path(written):
            return sncosmo.get_bandpass(written)
        wave, transmission = np.loadtxt(locate(written), unpack=True, usecols=(0, 1))
        wave *= 10 if wave.max() < _NANOMETRES_BELOW else 1
        return sncosmo.Bandpass(wave, transmission, trim_level=_TRIM, name=Path(written).name)


def load_salt(written: str, locate: Locate) -> Any:
    sncosmo = import_sncosmo()
    with _loading("salt", written):
        if not _is_path(written):
            source = sncosmo.get_source(written, copy=True)
        elif locate(written).is_dir():
            source = sncosmo.SALT3Source(modeldir=str(locate(written)))
        else:
            with tarfile.open(locate(written)) as archive, tempfile.TemporaryDirectory() as folder:
                for member in archive:
                    name = Path(member.name).name
                    if (
                        member.isfile()
                        and name.startswith("salt3_")
                        and (data := archive.extractfile(member))
                    ):
                        Path(folder, name).write_bytes(data.read())
                source = sncosmo.SALT3Source(modeldir=folder)
    if list(source.param_names) != ["x0", "x1", "c"]:
        raise StudyError(f"lightcurves.salt: '{written}' is not a SALT model. Use \"salt3\"")
    return source


def load_templates(entries: list[str], locate: Locate) -> list[Any]:
    sncosmo, sources = import_sncosmo(), []
    for written in entries:
        with _loading("templates", written):
            if not _is_path(written):
                sources.append(sncosmo.get_source(written, copy=True))
                continue
            path = locate(written)
            files = sorted(glob.glob("*".join(map(glob.escape, str(path).split("*")))))
            if not files:
                raise StudyError(f"lightcurves.templates: no file matches {path}")
            for file in files:
                sources.append(
                    sncosmo.TimeSeriesSource(*sncosmo.read_griddata_ascii(file), name=Path(file).name)
                )
    return sources


def _is_path(written: str) -> bool:
    return re.search(r"[/\\$*]|\.(dat|txt|sed|gz|tgz|tar)$", written, re.IGNORECASE) is not None


@contextmanager
def _loading(key: str, written: str) -> Iterator[None]:
    # sncosmo raises bare exceptions, and reports its downloads on standard output, where the result goes.
    try:
        with redirect_stdout(io.StringIO()):
            yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        advice = (
            "Check the path and the file's format"
            if _is_path(written)
            else "Check the name. sncosmo downloads its files on first use; offline, give a file's path instead"
        )
        raise StudyError(f"lightcurves.{key}: cannot load '{written}' ({cause}). {advice}") from None
