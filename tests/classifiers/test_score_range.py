"""`register` warns of a model whose scores hardly vary, and of no sound one."""

import warnings

import joblib
import numpy as np
import pytest
from onnx import helper, numpy_helper
from skl2onnx import to_onnx
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from support.commands import tauprobe as command

# The Ia fill a small region, far from the origin, of features with very different scales.
IA = np.arange(240) % 3 == 0
SPREAD = np.random.default_rng(0).normal(size=(240, 3)) * np.where(IA, 1, 4)[:, None]
X = ([23, 1e-4, 10] + SPREAD * [0.15, 5e-6, 0.3]).astype(np.float32)


def exported(model):
    with warnings.catch_warnings(action="ignore"):
        return to_onnx(model, X[:1], options={"zipmap": False})


def warning_for(model, folder):
    if hasattr(model, "graph"):
        (folder / "model").write_bytes(model.SerializeToString())
    else:
        joblib.dump(model, folder / "model")
    done = command("register", folder / "model", "--name", "n", "--features", "m,x0,mass", "--models", folder)
    assert done.status == 0
    return next((line for line in done.err.splitlines() if "nearly constant" in line), None)


@pytest.mark.parametrize(
    "model",
    [
        GaussianNB(),
        DecisionTreeClassifier(random_state=0),
        make_pipeline(StandardScaler(), SVC()),
        make_pipeline(MinMaxScaler(), SVC()),
    ],
    ids=["Bayes", "tree", "standardized SVC", "min-max SVC"],
)
def test_a_model_that_selects_a_small_region_draws_no_warning(model, tmp_path):
    model.fit(X, IA.astype(int))
    assert warning_for(model, tmp_path) is None
    assert warning_for(exported(model), tmp_path) is None


@pytest.mark.parametrize(
    "model",
    [DummyClassifier(), make_pipeline(FunctionTransformer(np.log), LogisticRegression(C=1e-9))],
    ids=["constant", "over-regularized, for positive values only"],
)
def test_a_fit_that_learned_nothing_draws_a_warning(model, tmp_path):
    score = model.fit(X, IA).predict_proba(X)[0, 1]
    assert f"from {score:.3g} to {score:.3g}" in warning_for(model, tmp_path)


def test_a_forest_whose_export_divides_its_probability_by_100_draws_a_warning(tmp_path):
    """This is what onnxmltools does to LightGBM's random forest."""
    forest = exported(RandomForestClassifier(5, random_state=0).fit(X, IA.astype(int)))
    assert warning_for(forest, tmp_path) is None
    graph = forest.graph
    graph.initializer.append(numpy_helper.from_array(np.float32([[1, 0], [0.99, 0.01]]), "shrink"))
    graph.node.append(helper.make_node("MatMul", ["probabilities", "shrink"], ["faulty"]))
    graph.output[1].name = "faulty"
    warning = warning_for(forest, tmp_path)
    assert "from 0 to 0.0" in warning
    assert "LightGBM" in warning
