"""Matches the class and the features that a user names to those of a saved model."""

from collections.abc import Collection, Sequence
from typing import Any

from tauprobe_service import ModelError


def choose_class(classes: list[Any], wanted: object) -> Any:
    listed = ", ".join(map(repr, classes))
    if wanted is None:
        if classes in ([0, 1], [-1, 1]):
            return classes[1]
        raise ModelError(
            f"the model's classes are {listed}. Say which one is selected, "
            "with --positive-class (the option `positive_class`)."
        )
    for matches in (lambda label: label == wanted, lambda label: _spelling(label) == _spelling(wanted)):
        found = [label for label in classes if matches(label)]
        if len(found) == 1:
            return found[0]
    raise ModelError(f"the positive class {wanted!r} is not one of the model's classes: {listed}")


def _spelling(label: object) -> object:
    """A command line gives text, so "1" must find 1, 1.0 and True."""
    text = str(label).strip().lower()
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text


def by_name(given: Sequence[str], names: Sequence[str], unread: Collection[int] = ()) -> dict[int, str]:
    """The study's column for each place in `names`. An entry is a name, or `column=name`."""
    columns, own = _columns(given), [entry.rpartition("=")[2].strip() for entry in given]
    needed = [name for place, name in enumerate(names) if place not in unread]
    if len(set(own)) < len(own) or not set(needed) <= set(own) <= set(names):
        raise ModelError(
            f"the features are given as {', '.join(given)}, but the model was fitted on {', '.join(names)}"
            + (f" and reads {', '.join(needed)}" if unread else "")
            + ". Use those names, or map a study's column to one of them, as in m=mB."
        )
    return {place: columns[own.index(name)] for place, name in enumerate(names) if name in own}


def by_position(
    given: Sequence[str] | None, count: int | None, unread: Collection[int] = ()
) -> dict[int, str]:
    """The study's column for each place in a model's `count` unnamed columns.

    `given` names all of them, or only those that the model reads.
    """
    if given is None:
        raise ModelError(
            "the model does not record the names of its columns. Give them in the order of fitting, "
            "with --features a,b,c (the option `features`)."
        )
    columns = _columns(given)
    if any("=" in entry for entry in given):
        raise ModelError("the model does not record the names of its columns, so there are none to map")
    if count in (None, len(columns)):
        return dict(enumerate(columns))
    read = [place for place in range(count or 0) if place not in unread]
    if len(read) != len(columns):
        raise ModelError(
            f"the model takes {count} features{f' and reads {len(read)}' if unread else ''}, "
            f"but {len(given)} are given: {', '.join(given)}"
        )
    return dict(zip(read, columns, strict=True))


def _columns(given: Sequence[str]) -> list[str]:
    columns = [entry.partition("=")[0].strip() for entry in given]
    if not columns or "" in columns or len(set(columns)) < len(columns):
        raise ModelError(f"the features {list(given)} must be distinct names")
    return columns
