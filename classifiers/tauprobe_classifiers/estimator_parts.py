"""Looks inside pipelines and other meta-estimators, for the columns that are read and the model's threshold."""

import math
from collections.abc import Iterator
from typing import Any

from scipy.special import expit

# Their `predict` and `predict_proba` pass the input, unchanged, to the estimator in this attribute.
_WRAPPERS = {
    "BaseSearchCV": "best_estimator_",
    "FrozenEstimator": "estimator",
    "SelfTrainingClassifier": "estimator_",
}
_LOGISTIC = ("LogisticRegression", "LinearDiscriminantAnalysis", "HistGradientBoostingClassifier")
# Turns "above" into "at least", beyond the rounding by which two classes' probabilities miss a sum of 1.
_STRICTLY = 1e-12


def is_step(value: Any) -> bool:
    """Whether the value is an estimator or a transformer."""
    return hasattr(value, "fit") and not isinstance(value, type)


def all_parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """The value and all that it holds, through the attributes of estimators and the items of containers."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    held = getattr(value, "__dict__", {}) if is_step(value) else value
    if isinstance(held, dict | list | tuple):
        for item in held.values() if isinstance(held, dict) else held:
            yield from all_parts(item, seen)


def unread_columns(estimator: Any, count: int, selectors: bool) -> set[int]:
    """The places of the inputs that a ColumnTransformer drops and, with `selectors`, a feature selector."""
    every = set(range(count))
    if _is(estimator, "ColumnTransformer"):
        places = getattr(estimator, "_transformer_to_input_indices", {})
        kept = [name for name, step, _ in estimator.transformers_ if step != "drop"]
        return every.difference(*(places.get(name, every) for name in kept))
    if selectors and _is(estimator, "SelectorMixin"):
        return every.difference(estimator.get_support(indices=True))
    parts = [unread_columns(part, count, selectors) for part in _given_the_input(estimator)]
    return every.intersection(*parts) if parts else set()


def _given_the_input(estimator: Any) -> list[Any]:
    """All the parts that see the estimator's input, or none if it is not known to only pass that on."""
    if _is(estimator, "Pipeline"):
        return [step for _, step in estimator.steps if step not in (None, "passthrough")][:1]
    if _is(estimator, "FeatureUnion"):
        return [step for _, step in estimator.transformer_list if step != "drop"]
    if _is(estimator, "CalibratedClassifierCV"):
        return [each.estimator for each in estimator.calibrated_classifiers_]
    if _is(estimator, "VotingClassifier", "StackingClassifier", "OneVsRestClassifier"):
        return [] if getattr(estimator, "passthrough", False) else list(estimator.estimators_)
    if _is(estimator, "BaseThresholdClassifier"):
        return [_thresholded(estimator)]
    return [getattr(estimator, part) for kind, part in _WRAPPERS.items() if _is(estimator, kind)]


def own_threshold(estimator: Any, place: int) -> float | None:
    """The least probability of the class at `place` for which a fixed or tuned threshold predicts that class.

    None if the model has no such threshold, and NaN if it cannot be put as a probability.
    """
    rule = _last_step(estimator)
    if not _is(rule, "BaseThresholdClassifier"):
        return None
    if hasattr(rule, "best_threshold_"):
        threshold, label = rule.best_threshold_, rule._curve_scorer._get_pos_label()
    else:
        threshold, label = rule.threshold, rule.pos_label
    if threshold == "auto":
        return None
    if rule.response_method == "decision_function":
        inner = _last_step(_thresholded(rule))
        if not (_is(inner, *_LOGISTIC) or getattr(inner, "loss", None) == "log_loss"):
            return math.nan
        threshold = expit(threshold)
    classes = list(_thresholded(rule).classes_)
    if place == (1 if label is None else classes.index(label)):
        return float(threshold)
    return round(1 - float(threshold) + _STRICTLY, 15)


def _last_step(estimator: Any) -> Any:
    """The part whose `predict` gives the class."""
    if _is(estimator, "Pipeline"):
        return _last_step(estimator.steps[-1][1])
    for kind, part in (_WRAPPERS | {"RFE": "estimator_", "StackingClassifier": "final_estimator_"}).items():
        if _is(estimator, kind):
            return _last_step(getattr(estimator, part))
    return estimator


def _thresholded(rule: Any) -> Any:
    # A FixedThresholdClassifier around a fitted model need not be fitted itself.
    return getattr(rule, "estimator_", rule.estimator)


def _is(estimator: Any, *kinds: str) -> bool:
    """By name, since importing each of these classes would slow every server's start."""
    return any(
        base.__name__ in kinds and base.__module__.startswith("sklearn.") for base in type(estimator).__mro__
    )
