"""The models folder: one subfolder for each model, holding `model.toml` and the files that it names."""

import json
import os
import shutil
import tomllib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tauprobe_service.errors import ModelError, suggest
from tauprobe_service.model import NAME, check_name

FORMAT = 1
MANIFEST = "model.toml"
_KEYS = ("format", "plugin", "options")


@dataclass(frozen=True)
class Manifest:
    plugin: str
    options: Mapping[str, Any]


def model_names(folder: Path) -> list[str]:
    try:
        names = os.listdir(folder)
    except OSError:
        return []
    return sorted(name for name in names if has_model(folder, name))


def has_model(folder: Path, name: str) -> bool:
    # The name comes from a URL, and must not lead out of the folder.
    if not NAME.fullmatch(name):
        return False
    try:
        return (folder / name / MANIFEST).stat() is not None
    except PermissionError:
        return True  # loading it will tell the user why it cannot be served
    except OSError:
        return False


def read_manifest(path: Path) -> Manifest:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ModelError(f"{path} cannot be read: {error}") from error
    if content.get("format", FORMAT) != FORMAT:
        raise ModelError(
            f"{path} has format {content['format']!r}, and this release reads {FORMAT}. Upgrade tauprobe."
        )
    for key in content:
        if key not in _KEYS:
            raise ModelError(f"{path}: unknown key {key!r}. {suggest(key, _KEYS, 'keys')}")
    plugin, options = content.get("plugin"), content.get("options", {})
    if not isinstance(plugin, str) or not isinstance(options, dict):
        raise ModelError(f'{path} needs plugin = "NAME", and any options in an [options] table')
    return Manifest(plugin, options)


def _hidden_folder(parent: Path) -> TemporaryDirectory[str]:
    return TemporaryDirectory(dir=parent, prefix=".")


def add_model(
    folder: Path,
    name: str,
    manifest: Manifest,
    files: Mapping[str, Path],
    scratch_in: Callable[[Path], AbstractContextManager[str | Path]] = _hidden_folder,
) -> None:
    """Copy `files` in under their keys and write the manifest.

    They are written in a temporary folder that `scratch_in` makes and then renamed, so a server never sees half a file.
    """
    check_name(name)
    target = folder / name
    lines = [f"format = {FORMAT}", f"plugin = {_toml(manifest.plugin)}", "", "[options]"]
    lines += [f"{key} = {_toml(value)}" for key, value in manifest.options.items()]
    try:
        for directory in (folder, target):
            _make_readable_directory(directory)
        with scratch_in(target) as scratch:
            for file, source in files.items():
                Path(scratch, file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, Path(scratch, file))
            Path(scratch, MANIFEST).write_text("\n".join(lines) + "\n", encoding="utf-8")
            for file in (*files, MANIFEST):
                # Readable whatever the umask, since a container serves them as another user.
                Path(scratch, file).chmod(0o644)
                for directory in reversed(Path(file).parents[:-1]):
                    _make_readable_directory(target / directory)
                Path(scratch, file).replace(target / file)
    except OSError as error:
        raise ModelError(f"cannot write to {target}: {error.strerror}") from error


def _make_readable_directory(directory: Path) -> None:
    if not directory.is_dir():
        directory.mkdir(parents=True)
        directory.chmod(directory.stat().st_mode | 0o055)


def _toml(value: object) -> str:
    """JSON and TOML spell text, finite numbers, booleans and lists of them alike."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
