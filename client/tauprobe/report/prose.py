"""Text as a reader should see it: Ωm for the key `Om`, and files without the folders of the author's machine."""

import re
from collections.abc import Callable, Iterator
from typing import Any

_CODE = r"\{(?:[^{}]|\{[^{}]*\})*\}|`[^`]*`"
_CODE_OR_OM = re.compile(_CODE + r"""|(?<![\w./\\"'-])(Om)(?![\w/"'-]|\.\w| (?:in|to|from) model\.)""")
_START = r"""(?<![^\s"'`“(\[=,])"""
_ROOT = r"(?:/|[A-Za-z]:[\\/]|\\\\)"
_FOLDERS = r"""(?:[^\s"'`/\\]+[/\\]+)*"""
_ABSOLUTE = re.compile(rf"{_ROOT}\S")


def with_symbols(text: str) -> str:
    """Ωm for Om, but not where a user must type the key: in `model.fiducial.Om`, in braces or in quotes."""
    return _CODE_OR_OM.sub(lambda found: "Ωm" if found[1] else found[0], text)


def path_shortener(study: Any = None) -> Callable[[str], str]:
    """A function that cuts each absolute path in a text to …/NAME.

    A space ends a path, except in the folders that the `study` names, which are known whole.
    """
    named = {re.sub(r"[^/\\]*$", "", text) for text in _texts(study) if _ABSOLUTE.match(text)}
    starts = [*map(re.escape, sorted(named, key=len, reverse=True)), _ROOT]
    pattern = re.compile(rf"{_START}(?:{'|'.join(starts)}){_FOLDERS}(?=[\w.*?\[$~-])")
    return lambda text: pattern.sub("…/", text)


def with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """Nested dicts and lists, with each text among their values changed."""
    if isinstance(value, dict):
        return {key: with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def file_names(source: str) -> str:
    """A result's `data.source`, which may list several files, without any folders."""
    return ", ".join(re.split(r"[/\\]", one.rstrip("/\\"))[-1] for one in source.split(", "))


def listed(words: list[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
