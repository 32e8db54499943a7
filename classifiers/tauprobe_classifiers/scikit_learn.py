"""Any fitted scikit-learn classifier or Pipeline, from a skops or joblib file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_classifiers.estimator_file import load_estimator
from tauprobe_service import Classifier, Columns, ModelError
from tauprobe_service.errors import describe


class ScikitLearn(Classifier):
    """Scores the probability of `positive_class`, or 0 and 1 if the model gives only labels."""

    def __init__(
        self,
        file: Path,
        features: list[str] | None = None,
        positive_class: bool | int | float | str | None = None,
        trust: tuple[str, ...] = (),
    ) -> None:
        self._estimator = load_estimator(file, trust)
        self.classes = _classes(self._estimator, file)
        self.positive_class = _positive_class(self.classes, positive_class)
        self.inputs, self._fitted_names = _features(features, self._estimator)
        self.gives_probabilities = hasattr(self._estimator, "predict_proba")
        self.depends_on = sorted({"scipy", *_modules(self._estimator, set())})
        self._try_a_prediction(file)

    def score(self, columns: Columns) -> NDArray[Any]:
        table: Any = np.column_stack([columns[name] for name in self.inputs])
        if self._fitted_names:
            import pandas

            table = pandas.DataFrame(table, columns=self._fitted_names, copy=False)
        if not self.gives_probabilities:
            return np.asarray(self._estimator.predict(table) == self.positive_class)
        return np.asarray(self._estimator.predict_proba(table))[:, self.classes.index(self.positive_class)]

    def _try_a_prediction(self, file: Path) -> None:
        # A model may have a domain, as with a logarithm or a category, so one row that works is enough.
        problem = ""
        for value in (1.0, 0.5, 0.0, 20.0):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    scores = self.score({name: np.full(2, value) for name in self.inputs})
            except Exception as error:
                problem = problem or describe(error)
                continue
            if scores.shape == (2,) and np.isfinite(scores).all():
                return
            problem = problem or f"it gave {scores.tolist()} for two objects"
        raise ModelError(f"{file} fails a trial prediction on {', '.join(self.inputs)}: {problem}")


def _classes(estimator: Any, file: Path) -> list[Any]:
    kind = type(estimator).__name__
    if not hasattr(estimator, "predict") and not hasattr(estimator, "predict_proba"):
        raise ModelError(f"{file} holds a {kind}, not a classifier. Save the fitted estimator alone.")
    classes = getattr(estimator, "classes_", None)
    if classes is None:
        raise ModelError(f"{file} holds a {kind} with no classes_: it is not fitted, or not a classifier")
    if np.ndim(classes[0]) > 0 or getattr(estimator, "multilabel_", False):
        raise ModelError(f"{file} holds a {kind} with several outputs. Fit one with a single label.")
    if len(classes) < 2:
        raise ModelError(f"{file} holds a {kind} that was fitted on one class only")
    return list(np.asarray(classes).tolist())


def _positive_class(classes: list[Any], wanted: object) -> Any:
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


def _features(given: list[str] | None, estimator: Any) -> tuple[list[str], list[str] | None]:
    """The columns to ask for, in the order of fitting, and the model's own names for them if it has any."""
    names = getattr(estimator, "feature_names_in_", None)
    fitted = None if names is None else [str(name) for name in names]
    if given is None:
        if fitted is None:
            raise ModelError(
                "the model does not record the names of its columns. Give them in the order of fitting, "
                "with --features a,b,c (the option `features`)."
            )
        return fitted, fitted
    columns = [entry.partition("=")[0].strip() for entry in given]
    if not columns or "" in columns or len(set(columns)) < len(columns):
        raise ModelError(f"the features {given} must be distinct names")
    if fitted is None:
        count = getattr(estimator, "n_features_in_", len(given))
        if count != len(given):
            raise ModelError(
                f"the model takes {count} features, but {len(given)} are given: {', '.join(given)}"
            )
        if any("=" in entry for entry in given):
            raise ModelError("the model does not record the names of its columns, so there are none to map")
        return columns, None
    own_names = [entry.rpartition("=")[2].strip() for entry in given]
    if sorted(own_names) != sorted(fitted):
        raise ModelError(
            f"the features are given as {', '.join(given)}, but the model was fitted on {', '.join(fitted)}. "
            "Use those names, or map a study's column to one of them, as in m=mB."
        )
    return [columns[own_names.index(name)] for name in fitted], fitted


def _modules(value: Any, seen: set[int]) -> Iterator[str]:
    """The modules of all the steps and functions in an estimator, since their code decides its answers."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if hasattr(value, "fit") and not isinstance(value, type):
        yield type(value).__module__
        value = list(getattr(value, "__dict__", {}).values())
    elif callable(value) and isinstance(module := getattr(value, "__module__", None), str):
        yield module
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _modules(item, seen)
