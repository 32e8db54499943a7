"""A classifier exported to ONNX, from scikit-learn, XGBoost, LightGBM, PyTorch or another framework."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_classifiers.naming import by_name, by_position
from tauprobe_classifiers.onnx_file import open_onnx, stored_numbers
from tauprobe_classifiers.onnx_outputs import ROUNDING, choose_output
from tauprobe_service import Classifier, Columns, ModelError
from tauprobe_service.errors import describe

_FLOATS = {"tensor(float16)": np.float16, "tensor(float)": np.float32, "tensor(double)": np.float64}
_INTEGERS = {"tensor(int32)": np.int32, "tensor(int64)": np.int64}
# Usable only where the model never reads them, such as a name that a ColumnTransformer drops.
_OTHERS = {"tensor(string)": np.str_, "tensor(bool)": np.bool_}
_DTYPES: dict[str, Any] = _FLOATS | _INTEGERS | _OTHERS
_TRIAL_VALUES = (1.0, 0.5, 0.0, 20.0, -1.0)


class Onnx(Classifier):
    """Scores the probability of `positive_class`, or 0 and 1 if the model gives only labels.

    The model takes one [n, k] tensor, or a tensor for each column. `output` names the one to use.
    """

    thread_safe = True

    def __init__(
        self,
        file: Path,
        features: list[str] | None = None,
        positive_class: bool | int | float | str | None = None,
        output: str | None = None,
    ) -> None:
        self._file, opened = file, open_onnx(file)
        self._session, self._averages_trees = opened.session, opened.averages_trees
        self._tensors = _input_tensors(self._session, opened.unread_inputs, file)
        self._fixed_batch = next((t.shape[0] for t in self._tensors if isinstance(t.shape[0], int)), None)
        self._columns, self._width = _match(features, self._tensors, opened.unread_inputs)
        self.inputs = {name: self._datatype(place) for place, name in self._columns.items()}
        self.external_data = opened.external_data

        sources = {source for source, _ in opened.copied_columns.values()}
        trial = self._trial_outputs(sorted(sources.union(opened.outputs)), file)
        self.output = chosen = choose_output(opened, trial, output, positive_class, file)
        self.classes, self.positive_class = chosen.classes, chosen.positive_class
        self.gives_probabilities = chosen.column is not None
        # Earlier releases inverted the output of this class. Only such a model gets a new version and a new cache.
        inverted = self.classes[0] if len(self.classes) == 2 else 0
        corrected = chosen.of_one_class and str(self.positive_class) == str(inverted)
        self.depends_on = [
            *(file.parent / name for name in opened.external_data),
            *([choose_output.__module__] if corrected else []),
        ]

    def score(self, columns: Columns) -> NDArray[Any]:
        (values,) = self._run([self.output.name], columns)
        if self.output.column is None:
            return np.asarray(values[:, 0] == self.positive_class)
        scores = values[:, self.output.column].astype(np.float64)
        if self.output.complement:
            scores = 1 - scores
        if self._averages_trees:
            # In single precision, 50 votes of 100 can add up to 0.4999999 and fail a threshold of 0.5.
            scores = scores.round(5)
        # Anything further out is no probability, and is left for the client to refuse.
        return np.where(np.abs(scores - 0.5) <= 0.5 + ROUNDING, scores.clip(0, 1), scores)

    def stored_numbers(self) -> Iterator[NDArray[Any]]:
        """The graph's constants, such as a scaler's means and the trees' thresholds."""
        return stored_numbers(self._file)

    def _datatype(self, place: int) -> str:
        return "INT64" if self._tensors[min(place, len(self._tensors) - 1)].type in _INTEGERS else "FP64"

    def _run(self, outputs: list[str], columns: Columns) -> list[NDArray[Any]]:
        """The named output tensors, each with a row for each object."""
        rows = len(columns[next(iter(self.inputs))])
        batch = self._fixed_batch or rows
        # A model exported for one size of batch gets the last one filled up with repeats.
        table = np.zeros((-(-rows // batch) * batch, self._width))
        for place, name in self._columns.items():
            table[:, place] = np.resize(columns[name], len(table))
        parts = [
            self._session.run(outputs, self._feed(part)) for part in np.split(table, len(table) // batch)
        ]
        return [
            np.concatenate([np.reshape(each, (batch, -1)) for each in output])[:rows]
            for output in zip(*parts, strict=True)
        ]

    def _feed(self, table: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        parts = np.split(table, len(self._tensors), axis=1)
        return {
            tensor.name: (part if len(tensor.shape) == 2 else part[:, 0]).astype(_DTYPES[tensor.type])
            for tensor, part in zip(self._tensors, parts, strict=True)
        }

    def _trial_outputs(self, names: list[str], file: Path) -> dict[str, NDArray[Any]]:
        """The named tensors for a few made-up objects.

        A model may refuse some values, as with a logarithm or a category, so one object that works is enough.
        """
        if not names:
            raise ModelError(f"{file} has no output tensor that depends on its inputs")
        found, problem = [], "it gave no finite numbers"
        for value in _TRIAL_VALUES:
            try:
                outputs = self._run(names, {name: np.full(3, value) for name in self.inputs})
            except Exception as error:
                problem = describe(error)
                continue
            if all(np.isfinite(each).all() for each in outputs if each.dtype.kind == "f"):
                found.append(outputs)
        if not found:
            raise ModelError(f"{file} fails a trial prediction on {', '.join(self.inputs)}: {problem}")
        return dict(zip(names, map(np.concatenate, zip(*found, strict=True)), strict=True))


def _input_tensors(session: Any, unread: frozenset[str], file: Path) -> list[Any]:
    tensors = list(session.get_inputs())
    if not tensors:
        raise ModelError(f"{file} takes no input")
    for tensor in tensors:
        one_column = len(tensor.shape) == 1 or tensor.shape[1:] == [1]
        usable = one_column or (len(tensor.shape) == 2 and len(tensors) == 1)
        if not usable or tensor.type not in (_DTYPES if tensor.name in unread else _FLOATS | _INTEGERS):
            raise ModelError(
                f"{file} takes {tensor.name!r} as {tensor.type} of shape {tensor.shape}. Export it to take "
                "numbers, as one [n, k] tensor or an [n, 1] tensor for each column, or write a plugin."
            )
    return tensors


def _match(given: list[str] | None, tensors: list[Any], unread: frozenset[str]) -> tuple[dict[int, str], int]:
    """The study's name for each input column that the model needs, by position, and the model's number of columns."""
    if len(tensors) > 1:
        names = [tensor.name for tensor in tensors]
        given = [name for name in names if name not in unread] if given is None else given
        columns = by_name(given, names, {names.index(name) for name in unread if name in names})
        return {place: column for place, column in columns.items() if names[place] not in unread}, len(names)
    width = 1 if len(tensors[0].shape) == 1 else tensors[0].shape[1]
    columns = by_position(given, width if isinstance(width, int) else None)
    return columns, len(columns)
