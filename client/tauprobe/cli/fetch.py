"""`tauprobe fetch`: downloads public data, by the commits and checksums in public_data.toml."""

import gzip
import hashlib
import re
import sys
import tomllib
import zlib
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

import typer

from tauprobe.errors import InputError, nearest
from tauprobe.results.files.atomic_write import scratch_folder

REGISTRY = Path(__file__).with_name("public_data.toml")
_VARIABLE = "TAUPROBE_DATA"
_MANUAL = "docs/public-data.md says where each file is published"


class _Unreachable(InputError):
    pass


@dataclass(frozen=True)
class PublicFile:
    path: str
    """Within the data folder."""
    source: str
    """OWNER/REPOSITORY/COMMIT/PATH."""
    sha256: str
    """Of the file as published."""
    credit: str

    @property
    def is_compressed_here(self) -> bool:
        return self.path.endswith(".gz") and not self.source.endswith(".gz")


def fetch(
    wanted: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="WHAT",
            help="Study files, or files or folders of the data such as des, or all. With none, lists the files.",
            show_default=False,
        ),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", envvar=_VARIABLE, show_envvar=True, help="The data folder.")
    ] = None,
    mirror: Annotated[
        str, typer.Option(metavar="URL", help="A server with the files at OWNER/REPOSITORY/COMMIT/PATH.")
    ] = "https://raw.githubusercontent.com",
) -> None:
    """Download the public data that a study needs.

    Each file comes from a fixed commit, and is kept only if its checksum matches.
    """
    known = public_files()
    if not wanted:
        for file in known:
            print(f"{file.path}  from  {file.source}")
        return
    if not mirror.startswith(("http://", "https://")):
        raise InputError(f"--mirror is '{mirror}'; it should be a URL that starts with http:// or https://")
    if data is None:
        raise InputError(f"name a folder for the data, with --data or the variable {_VARIABLE}")
    folder, failures = data.expanduser(), list[str]()
    files = list(dict.fromkeys(file for word in wanted for file in _select(word, known, folder, failures)))
    for file in files:
        try:
            print(f"{_provide(file, folder, mirror):<8}{folder / file.path}", flush=True)
        except _Unreachable as error:
            # Each further file would wait as long, and fail in the same way.
            failures.append(str(error))
            break
        except InputError as error:
            failures.append(str(error))
        except OSError as error:
            raise InputError(f"cannot write {folder / file.path}: {error.strerror or error}") from None
    for credit in dict.fromkeys(file.credit for file in files if (folder / file.path).exists()):
        print(f"Credit: {credit}")
    if failures:
        for failure in failures[:-1]:
            print(f"error: {failure}", file=sys.stderr)
        raise InputError(f"{failures[-1]}; {_MANUAL}")
    if files:
        print(f"Studies find these with: export {_VARIABLE}={folder.absolute()}")


def public_files() -> list[PublicFile]:
    return [
        PublicFile(path, f"{each['repository']}/{each['commit']}/{source}", sha256, each["credit"])
        for each in tomllib.loads(REGISTRY.read_text(encoding="utf-8"))["sets"]
        for path, (source, sha256) in each["files"].items()
    ]


def _select(word: str, known: list[PublicFile], folder: Path, failures: list[str]) -> list[PublicFile]:
    if word == "all":
        return known
    if not word.endswith(".toml"):
        if files := _matching(word, known):
            return files
        names = sorted({file.path if "/" in word else file.path.partition("/")[0] for file in known})
        raise InputError(
            f"'{word}' is neither a study file nor part of the public data; {nearest(word, names)}"
        )
    try:
        patterns = _data_paths(tomllib.loads(Path(word).read_text(encoding="utf-8-sig")))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the study {word}: {getattr(error, 'strerror', error)}") from None
    if not patterns:
        print(f"{word} names no file in ${{{_VARIABLE}}}")
    for pattern in dict.fromkeys(patterns):
        if not _matching(pattern, known) and not any(folder.glob(pattern)):
            failures.append(f"{word} needs {pattern}, which is not among the files that can be fetched")
    return [file for pattern in patterns for file in _matching(pattern, known)]


def _data_paths(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [
            path
            for item in (value.values() if isinstance(value, dict) else value)
            for path in _data_paths(item)
        ]
    found = isinstance(value, str) and re.fullmatch(rf"\$\{{{_VARIABLE}\}}/+([^/].*)", value)
    return [found[1]] if found else []


def _matching(pattern: str, known: list[PublicFile]) -> list[PublicFile]:
    # A study names only the HEAD file of SNANA's pair.
    patterns = (pattern, pattern.rstrip("/") + "/*", pattern.replace("_HEAD.", "_PHOT."))
    return [file for file in known if any(fnmatchcase(file.path, each) for each in patterns)]


def _provide(file: PublicFile, folder: Path, mirror: str) -> str:
    target = folder / file.path
    if target.exists():
        if _checksum(target, file.is_compressed_here) != file.sha256:
            raise InputError(
                f"{target} differs from the expected file, and was left as it is. Move it away to fetch it"
            )
        return "kept"
    target.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(target.parent) as scratch:
        content = _download(f"{mirror.rstrip('/')}/{file.source}", file.sha256, scratch).read_bytes()
        complete = Path(scratch, "complete")
        complete.write_bytes(gzip.compress(content, mtime=0) if file.is_compressed_here else content)
        complete.replace(target)
    return "fetched"


def _checksum(path: Path, decompress: bool) -> str | None:
    content = path.read_bytes()
    try:
        return hashlib.sha256(gzip.decompress(content) if decompress else content).hexdigest()
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return None


def _download(url: str, sha256: str, folder: Path) -> Path:
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    try:
        return Path(
            pooch.retrieve(
                url, f"sha256:{sha256}", "download", folder, downloader=pooch.HTTPDownloader(timeout=60)
            )
        )
    except requests.RequestException as error:
        if (reply := error.response) is not None:
            raise InputError(f"{url} answered {reply.status_code} {reply.reason}") from None
        raise _Unreachable(
            f"{url} cannot be reached ({type(error).__name__}). Check the network and proxy"
        ) from None
    except ValueError:
        raise InputError(f"{url} does not have the expected checksum, so it was not kept") from None
