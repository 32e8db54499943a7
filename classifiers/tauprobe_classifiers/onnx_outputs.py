"""Chooses the output of an ONNX model that gives the score, and works out which class it belongs to.

A file may hold a table of probabilities, one output for each class, a single probability, or only labels. The choice
is made from the graph and from a trial prediction. The names of the outputs are not used, since they can be anything.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_classifiers.naming import choose_class
from tauprobe_classifiers.onnx_file import OnnxFile
from tauprobe_service import ModelError
from tauprobe_service.errors import suggest

ROUNDING = 1e-4
"""How far single precision may take a probability beyond 0 or 1, or a sum of probabilities from 1."""
_NUMBERED = "The file does not record its classes, so its columns of probabilities are numbered from 0."
_NAME_THE_OUTPUT = (
    "Name the output of the class that you select with --output (the option `output`), and leave out "
    "--positive-class. That output is then served as it is."
)

Trial = Mapping[str, NDArray[Any]]
"""The tensors of a trial prediction by name, each with a row for each object."""


@dataclass(frozen=True)
class ScoreOutput:
    """Where the score is found among a model's outputs."""

    name: str
    classes: list[Any]
    positive_class: Any
    column: int | None
    """The column of the output that is read. None if the output holds labels."""
    complement: bool = False
    """Whether the score is 1 minus that column."""
    of_one_class: bool = False
    """Whether the graph shows that the output is the probability of one particular class."""
    assumption: str | None = None
    """What is assumed about the classes because the file does not record it."""


def choose_output(
    opened: OnnxFile, trial: Trial, wanted: str | None, label: object, file: Path
) -> ScoreOutput:
    """`wanted` and `label` are the user's `output` and `positive_class`, if given."""
    if wanted is not None and wanted not in opened.outputs:
        raise ModelError(
            f"{file} has no output {wanted!r} for each object. {suggest(wanted, opened.outputs, 'outputs')}"
        )
    found = _usable_outputs(trial, opened.outputs if wanted is None else [wanted], file)
    classes, owners = _outputs_by_class(opened, trial)
    if set(found) <= set(owners):
        chosen = _of_one_class({name: owners[name] for name in found}, classes, label, file)
        return replace(chosen, assumption=None if classes == opened.classes else _NUMBERED)
    if len(found) > 1:
        raise ModelError(
            f"{file} has the outputs {', '.join(found)}, and does not record which class each belongs to. "
            + _NAME_THE_OUTPUT
        )
    name, values = found[0], trial[found[0]]
    if _are_labels(values):
        classes = opened.classes or [0, 1]
        if not set(values.ravel().tolist()) <= set(classes):
            raise ModelError(
                f"{file} does not record the classes of its output {name!r}. Export its probabilities."
            )
        return ScoreOutput(name, classes, choose_class(classes, label), None)
    if values.shape[1] == 1:
        return _single_probability(opened, trial, name, label, file)
    classes = _column_labels(opened, values.shape[1])
    positive = choose_class(classes, label)
    assumption = None if classes == opened.classes else _NUMBERED
    return ScoreOutput(name, classes, positive, classes.index(positive), assumption=assumption)


def _are_probabilities(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f" or np.any(np.abs(values - 0.5) > 0.5 + ROUNDING):
        return False
    return values.shape[1] == 1 or np.allclose(values.sum(axis=1), 1, atol=10 * ROUNDING)


def _are_labels(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "f" and values.shape[1] == 1


def _usable_outputs(trial: Trial, names: list[str], file: Path) -> list[str]:
    """The outputs that hold probabilities or, if none does, labels."""
    for usable in (_are_probabilities, _are_labels):
        if found := [name for name in names if usable(trial[name])]:
            return found
    raise ModelError(
        f"{file} gives neither probabilities nor labels in {', '.join(names)}. "
        "If those are logits, export the model with its final softmax or sigmoid."
    )


def _column_labels(opened: OnnxFile, count: int) -> list[Any]:
    recorded = opened.classes
    return recorded if recorded is not None and len(recorded) == count else list(range(count))


def _place_in_table(opened: OnnxFile, trial: Trial, name: str) -> int | None:
    """The column of a table of probabilities that the output copies, if the trial bears the graph out."""
    if name not in opened.copied_columns:
        return None
    source, column = opened.copied_columns[name]
    table = trial[source]
    width = table.shape[1]
    if width > 1 and -width <= column < width and _are_probabilities(table):
        return column % width if np.array_equal(table[:, [column]], trial[name]) else None
    return None


def _outputs_by_class(opened: OnnxFile, trial: Trial) -> tuple[list[Any], dict[str, Any]]:
    """The model's classes, and the class of each output that copies one column of their probabilities."""
    places = {
        name: place for name in opened.outputs if (place := _place_in_table(opened, trial, name)) is not None
    }
    sources = {opened.copied_columns[name][0] for name in places}
    if len(sources) != 1:
        return [], {}
    classes = _column_labels(opened, trial[sources.pop()].shape[1])
    if len(places) == 1 and classes != opened.classes:
        # A network's only probability counts as that of class 1, whichever column it came from.
        return [], {}
    return classes, {name: classes[place] for name, place in places.items()}


def _of_one_class(owners: dict[str, Any], classes: list[Any], label: object, file: Path) -> ScoreOutput:
    """Picks the output of the positive class from `owners`, which gives the class of each candidate."""
    name, own = next(iter(owners.items()))
    # Earlier releases wrote positive_class = 1 for the output of any one among three or more classes.
    if len(owners) == 1 and (label is None or (label == 1 and len(classes) > 2)):
        label = own
    positive = choose_class(classes, label)
    for candidate, owner in owners.items():
        if owner == positive:
            return ScoreOutput(candidate, classes, positive, 0, of_one_class=True)
    if len(classes) == 2 and own == classes[1]:
        return ScoreOutput(name, classes, positive, 0, complement=True)
    raise ModelError(
        f"the output {name!r} of {file} is the probability of class {own!r}, but the positive class is given as "
        f"{positive!r}. Register the model with --positive-class (the option `positive_class`) for the class that "
        "you select, and without --output."
    )


def _single_probability(opened: OnnxFile, trial: Trial, name: str, label: object, file: Path) -> ScoreOutput:
    """By convention a lone probability, such as a sigmoid's, is that of the second of two classes.

    The convention cannot hold for all of several outputs that add up to 1, nor for another column of a table. Such
    an output is served as it is or not at all.
    """
    classes = _column_labels(opened, 2)
    singles = [
        trial[each]
        for each in opened.outputs
        if trial[each].shape[1] == 1 and _are_probabilities(trial[each])
    ]
    one_of_several = len(singles) > 1 and _are_probabilities(np.hstack(singles))
    unknown = one_of_several or _place_in_table(opened, trial, name) not in (None, 1)
    positive = classes[1] if unknown and label is None else choose_class(classes, label)
    complement = positive == classes[0]
    if unknown and complement:
        raise ModelError(
            f"{file} does not record which class its output {name!r} is the probability of, so the probability of "
            f"class {positive!r} cannot be found. {_NAME_THE_OUTPUT}"
        )
    assumption = (
        f"The file does not record which class the output {name!r} is the probability of. It is taken for class "
        f"{classes[1]!r}, so the score is {'1 minus that output' if complement else 'that output as it is'}."
    )
    return ScoreOutput(name, classes, positive, 0, complement, assumption=assumption)
