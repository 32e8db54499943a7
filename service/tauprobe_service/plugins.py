"""Finds a plugin's class, by its entry point's name or as `module:Class`."""

import importlib
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from tauprobe_service.classifier import Classifier
from tauprobe_service.errors import ModelError, describe, suggest

GROUP = "tauprobe.classifiers"

_folders: list[Path] = []


def import_from(folder: Path) -> None:
    """Make the modules in `folder` importable, and forget those imported from such folders before.

    So an edited plugin is read afresh, and two models may each have their own `plugin.py`.
    The folder comes after the installed packages, which a stray `random.py` must not hide.
    """
    for name in local_modules():
        del sys.modules[name]
    for known in _folders:
        if str(known) in sys.path:
            sys.path.remove(str(known))
    if folder in _folders:
        _folders.remove(folder)
    if str(folder) not in sys.path:
        _folders.insert(0, folder)
    sys.path.extend(map(str, _folders))
    importlib.invalidate_caches()


def is_local(name: str, file: Path) -> bool:
    """Whether the module `name`, at `file`, comes from a folder given to `import_from`."""
    top = name.partition(".")[0]
    return any(file == folder / f"{top}.py" or file.is_relative_to(folder / top) for folder in _folders)


def local_modules() -> dict[str, Path]:
    """The imported modules that are local, with their files."""
    prefixes = tuple(map(str, _folders))
    files = {
        name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())
    }
    return {
        name: Path(file)
        for name, file in files.items()
        if isinstance(file, str) and file.startswith(prefixes) and is_local(name, Path(file))
    }


def find_plugin(plugin: str) -> type[Classifier]:
    target = plugin
    if ":" not in plugin:
        installed = {entry.name: entry.value for entry in entry_points(group=GROUP)}
        if plugin not in installed:
            raise ModelError(
                f"unknown plugin {plugin!r}. {suggest(plugin, installed, 'installed plugins')} "
                "Name your own as module:Class."
            )
        target = installed[plugin]
    module_name, _, class_name = target.partition(":")
    module = _import(plugin, module_name)
    found = getattr(module, class_name, None)
    if found is None:
        others = [name for name, value in vars(module).items() if _is_plugin(value)]
        raise ModelError(
            f"plugin {plugin!r}: {module.__file__} has no {class_name!r}. "
            + suggest(class_name, others, "classifiers in it")
        )
    if not _is_plugin(found):
        raise ModelError(f"plugin {plugin!r} must be a subclass of tauprobe_service.Classifier")
    plugin_class: type[Classifier] = found
    return plugin_class


def _is_plugin(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Classifier) and value is not Classifier


def _import(plugin: str, name: str) -> ModuleType:
    # Bytecode is matched to its source by the second, so after a quick edit of a user's own plugin the
    # old code would run under the new source's version.
    previous = sys.dont_write_bytecode
    sys.dont_write_bytecode = previous or ":" in plugin
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModelError(
            f"plugin {plugin!r}: there is no module {error.name!r}. "
            "Install it, or put it beside the study file or model.toml."
        ) from error
    except (Exception, SystemExit) as error:
        raise ModelError(f"plugin {plugin!r} cannot be imported: {describe(error)}") from error
    finally:
        sys.dont_write_bytecode = previous
