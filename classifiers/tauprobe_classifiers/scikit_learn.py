"""Any fitted scikit-learn classifier or Pipeline, from a skops or joblib file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_classifiers.estimator_file import load_estimator
from tauprobe_classifiers.estimator_parts import all_parts, is_step, own_threshold, unread_columns
from tauprobe_classifiers.formats import refuse_native_model
from tauprobe_classifiers.naming import by_name, by_position, choose_class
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
        self.positive_class = choose_class(self.classes, positive_class)
        names = getattr(self._estimator, "feature_names_in_", None)
        self._fitted_names = None if names is None else [str(name) for name in names]
        unread = _unread(self._estimator, selectors=True)
        self._columns = _columns(features, self._estimator, self._fitted_names, unread)
        self._width = len(unread.union(self._columns))
        self.inputs = list(self._columns.values())
        self.unread = [name for place, name in self._columns.items() if place in unread]
        """The inputs that were asked for although they do not change the score."""
        self.gives_probabilities = hasattr(self._estimator, "predict_proba")
        if self.gives_probabilities:
            self.default_threshold = own_threshold(self._estimator, self.classes.index(self.positive_class))
        self.depends_on = sorted({"scipy", *_modules(self._estimator)})
        self._try_a_prediction(file)

    def score(self, columns: Columns) -> NDArray[Any]:
        parts = {place: columns[name] for place, name in self._columns.items()}
        filler = np.zeros(len(next(iter(parts.values()))))
        table: Any = np.column_stack([parts.get(place, filler) for place in range(self._width)])
        if self._fitted_names:
            import pandas

            table = pandas.DataFrame(table, columns=self._fitted_names, copy=False)
        if not self.gives_probabilities:
            return np.asarray(self._estimator.predict(table) == self.positive_class)
        return np.asarray(self._estimator.predict_proba(table))[:, self.classes.index(self.positive_class)]

    def stored_numbers(self) -> Iterator[NDArray[Any]]:
        """The estimator's fitted arrays, such as a scaler's means and a tree's thresholds."""
        for part in all_parts(self._estimator, set()):
            if isinstance(array := getattr(part, "threshold", part), np.ndarray):
                yield array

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
    if not hasattr(estimator, "fit"):
        refuse_native_model(file, estimator)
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


def _columns(
    given: list[str] | None, estimator: Any, names: list[str] | None, unread: set[int]
) -> dict[int, str]:
    """The study's column for each place in the model's table that is to be asked for."""
    if names is None:
        return by_position(given, getattr(estimator, "n_features_in_", None), unread)
    if given is not None:
        return by_name(given, names, unread)
    # Answers are cached by the columns sent, and the first release sent those that a selector drops.
    dropped = _unread(estimator, selectors=False)
    return {place: name for place, name in enumerate(names) if place not in dropped}


def _unread(estimator: Any, selectors: bool) -> set[int]:
    count = getattr(estimator, "n_features_in_", 0)
    unread = unread_columns(estimator, count, selectors)
    return unread if len(unread) < count else set()


def _modules(estimator: Any) -> Iterator[str]:
    """The modules of all the steps and functions in an estimator, since their code decides its answers."""
    for part in all_parts(estimator, set()):
        if is_step(part):
            yield type(part).__module__
        elif callable(part) and isinstance(module := getattr(part, "__module__", None), str):
            yield module
