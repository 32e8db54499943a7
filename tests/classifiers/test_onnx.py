import os
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit, softmax
from skl2onnx import to_onnx
from skl2onnx.common.data_types import FloatTensorType
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import tauprobe
from support.commands import tauprobe as command
from support.inferring import scores, version_of
from support.real_service import serve, url_of
from tauprobe_classifiers.onnx_model import Onnx
from tauprobe_service import ModelError, revisions
from tauprobe_service.model import load_model

FEATURES = ["m", "c", "x1"]
RNG = np.random.default_rng(0)
X = np.vstack([RNG.normal(0, [0.1, 0.1, 1], (200, 3)), RNG.normal([0.1, 0.1, 0], [0.2, 0.2, 1.5], (200, 3))])
Y = np.repeat(["Ia", "CC"], 200)
NEW = RNG.normal(0, [0.15, 0.15, 1], (1001, 3))
COLUMNS = dict(zip(FEATURES, NEW.T, strict=True))
WEIGHTS = np.array([[1.0, -2.0], [0.5, 3.0], [-1.0, 0.25]])


def export(model, file, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exported = to_onnx(model, initial_types=[("X", FloatTensorType([None, 3]))], options=options or None)
    file.write_bytes(exported.SerializeToString())
    return file


def network(file, last="Softmax", inputs=(("X", [None, 3]),), width=2, kind=TensorProto.DOUBLE, **saving):
    """One dense layer, as a framework for neural networks would export it."""
    graph = helper.make_graph(
        [
            helper.make_node("Concat", [name for name, _ in inputs if name != "unread"], ["table"], axis=1),
            helper.make_node("MatMul", ["table", "weights"], ["logits"]),
            helper.make_node(last, ["logits"], ["y"]),
        ],
        "network",
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in inputs],
        [helper.make_tensor_value_info("y", TensorProto.DOUBLE, None)],
        [numpy_helper.from_array(WEIGHTS[:, :width].copy(), "weights")],
    )
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), file, **saving
    )
    return file


@pytest.mark.parametrize(
    "options",
    [
        {"zipmap": True},
        {"zipmap": False},
        {"zipmap": "columns"},
        {"zipmap": False, "output_class_labels": True},
    ],
    ids=["zipmap", "table", "columns", "class labels"],
)
@pytest.mark.parametrize(
    "labels", [Y, np.where(Y == "Ia", 90, np.resize([42, 62], 400))], ids=["text", "three"]
)
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        GaussianNB(),
        GradientBoostingClassifier(n_estimators=5, random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scores_are_the_original_models_probabilities(model, labels, options, tmp_path):
    file = export(model.fit(X, labels), tmp_path / "model", **options)
    for place, label in enumerate(model.classes_):
        found = Onnx(file, FEATURES, str(label)).score(COLUMNS)
        np.testing.assert_allclose(found, model.predict_proba(NEW)[:, place], atol=1e-5)


@pytest.fixture(scope="module")
def by_class(tmp_path_factory):
    """Logistic regressions for two and for three classes, exported with the outputs i0, i1 and so on."""
    folder, found = tmp_path_factory.mktemp("by_class"), {}
    for count in 2, 3:
        model = LogisticRegression().fit(X, np.where(Y == "Ia", 0, np.resize(range(1, count), 400)))
        found[count] = export(model, folder / str(count), zipmap="columns"), model.predict_proba(NEW)
    return found


@pytest.mark.parametrize(
    ("count", "output", "label", "served"),
    [
        (2, "i0", "0", 0),
        (2, "i0", None, 0),
        (2, "i1", 0, 0),
        (2, None, None, 1),
        (3, "i0", 0, 0),
        (3, "i2", None, 2),
        pytest.param(3, "i2", 1, 2, id="as earlier releases registered it"),
    ],
)
def test_an_output_for_one_class_is_served_as_that_class(by_class, count, output, label, served):
    file, expected = by_class[count]
    classifier = Onnx(file, FEATURES, label, output)
    assert (classifier.positive_class, classifier.output.assumption) == (served, None)
    np.testing.assert_allclose(classifier.score(COLUMNS), expected[:, served], atol=1e-5)


@pytest.mark.parametrize(("count", "output", "label"), [(2, "i0", 1), (3, "i1", 0), (3, "i2", "1")])
def test_the_output_of_another_class_is_refused(by_class, count, output, label):
    with pytest.raises(
        ModelError, match=f"probability of class {output[1]}, but the positive class is given as"
    ):
        Onnx(by_class[count][0], FEATURES, label, output)


def test_only_the_models_that_were_served_inverted_get_a_new_version(by_class, monkeypatch):
    def versions():
        return [
            load_model(
                "net", "onnx", {"file": by_class[count][0], "features": FEATURES, **options}, Path()
            ).version
            for count in (2, 3)
            for options in ({"output": f"i{label}", "positive_class": label} for label in (0, 1))
        ]

    now = versions()
    monkeypatch.setitem(
        revisions._revisions(), "tauprobe_classifiers.onnx_outputs", revisions.Revision("other")
    )
    assert [a != b for a, b in zip(now, versions(), strict=True)] == [True, False, True, False]


def with_outputs(file, nodes, names):
    """`network`, with other outputs that `nodes` make from its probabilities `y` or its `logits`."""
    model = onnx.load(network(file))
    for name, value in {"first": [0], "second": [1], "end": [2], "one": 1.0}.items():
        model.graph.initializer.append(numpy_helper.from_array(np.array(value), name))
    model.graph.node.extend(nodes)
    del model.graph.output[:]
    model.graph.output.extend(helper.make_tensor_value_info(name, TensorProto.DOUBLE, None) for name in names)
    onnx.save(model, file)
    return file


PICKED = [
    helper.make_node("Gather", ["y", "first"], ["a"], axis=1),
    helper.make_node("Slice", ["y", "second", "end", "second"], ["b"]),
]
COMPUTED = [
    helper.make_node("Gather", ["logits", "first"], ["logit"], axis=1),
    helper.make_node("Sigmoid", ["logit"], ["a"]),
    helper.make_node("Sub", ["one", "a"], ["b"]),
]


@pytest.mark.parametrize("nodes", [PICKED, [helper.make_node("Split", ["y"], ["a", "b"], axis=1)]])
def test_a_networks_outputs_are_numbered_by_their_columns_and_not_by_their_order(nodes, tmp_path):
    file = with_outputs(tmp_path / "model", nodes, ["b", "a"])
    for label in 0, 1:
        found = Onnx(file, FEATURES, label).score(COLUMNS)
        np.testing.assert_allclose(found, softmax(NEW @ WEIGHTS, axis=1)[:, label])


@pytest.mark.parametrize(
    ("nodes", "names", "expected"),
    [(COMPUTED, ["a", "b"], expit(NEW @ WEIGHTS)), (PICKED, ["a"], softmax(NEW @ WEIGHTS, axis=1))],
    ids=["two that add up to 1", "the first column alone"],
)
def test_an_output_of_unknown_class_is_never_inverted(nodes, names, expected, tmp_path):
    file = with_outputs(tmp_path / "model", nodes, names)
    for output in None, "a":
        with pytest.raises(ModelError, match=r"does not record which class.*leave out --positive-class"):
            Onnx(file, FEATURES, 0, output)
    np.testing.assert_allclose(Onnx(file, FEATURES, output="a").score(COLUMNS), expected[:, 0], atol=1e-6)


def test_register_says_what_it_assumes_about_the_classes(by_class, tmp_path):
    def said(file, *options):
        done = command(
            "register", file, "--name", "n", "--features", "m,c,x1", "--models", tmp_path, *options
        )
        assert (done.status, done.err) == (0, "")
        return done.out

    known = said(by_class[2][0], "--output", "i0")
    assert "the probability of class 0" in known
    assert "does not record" not in known
    assert "numbered from 0" in said(network(tmp_path / "table"))
    single = network(tmp_path / "single", "Sigmoid", width=1)
    assert "the score is that output as it is" in said(single)
    assert "the score is 1 minus that output" in said(single, "--positive-class", "0")


def test_a_forests_tied_votes_pass_as_they_do_in_scikit_learn(tmp_path):
    model = RandomForestClassifier(100, random_state=0).fit(X, Y)
    expected = model.predict_proba(NEW)[:, 1]
    assert np.sum(expected == 0.5) > 2
    found = Onnx(export(model, tmp_path / "model"), FEATURES, "Ia").score(COLUMNS)
    np.testing.assert_array_equal(found, expected)


def test_a_model_without_probabilities_gives_its_labels(tmp_path):
    model = LinearSVC().fit(X, Y)
    classifier = Onnx(export(model, tmp_path / "model"), FEATURES, "Ia")
    np.testing.assert_array_equal(classifier.score(COLUMNS), model.predict(NEW) == "Ia")


@pytest.mark.parametrize("shape", [[None, 3], ["n", "k"], [1, 3], [64, 3]])
def test_a_network_with_any_size_of_batch(shape, tmp_path):
    found = Onnx(network(tmp_path / "model", inputs=[("X", shape)]), FEATURES).score(COLUMNS)
    np.testing.assert_allclose(found, softmax(NEW @ WEIGHTS, axis=1)[:, 1])


def test_named_inputs_and_a_single_probability(tmp_path):
    inputs = [(name, [None, 1]) for name in ("mB", "unread", "c", "x1")]
    file = network(tmp_path / "model", "Sigmoid", inputs, width=1)
    assert list(Onnx(file).inputs) == ["mB", "c", "x1"]
    for label, sign in ((1, 1), (0, -1)):
        found = Onnx(file, ["x1", "m=mB", "c"], label).score(COLUMNS)
        np.testing.assert_allclose(found, expit(sign * NEW @ WEIGHTS[:, 0]), atol=1e-6)


def test_text_and_numbers_that_a_pipeline_drops_are_not_asked_for(tmp_path):
    table = pd.DataFrame(X, columns=FEATURES).assign(name="SN")
    model = make_pipeline(make_column_transformer((StandardScaler(), ["m", "c"])), LogisticRegression())
    with warnings.catch_warnings(action="ignore"):
        (tmp_path / "model").write_bytes(to_onnx(model.fit(table, Y), table[:1]).SerializeToString())
    classifier = Onnx(tmp_path / "model", positive_class="Ia")
    assert list(classifier.inputs) == ["m", "c"]
    found = classifier.score({"m": X[:, 0], "c": X[:, 1]})
    np.testing.assert_allclose(found, model.predict_proba(table)[:, 1], atol=1e-6)


def test_weights_outside_the_models_folder_are_refused(tmp_path):
    file = network(tmp_path / "model", save_as_external_data=True, location="wxyz", size_threshold=0)
    file.write_bytes(file.read_bytes().replace(b"wxyz", b"../w"))
    with pytest.raises(ModelError, match="outside its own folder"):
        Onnx(file, FEATURES)


@pytest.mark.parametrize(
    ("made", "options", "message"),
    [
        ({"last": "Identity"}, {}, "final softmax or sigmoid"),
        ({"last": "Identity", "width": 1}, {}, "final softmax or sigmoid"),
        ({"last": "NoSuchOperator"}, {}, "cannot load"),
        ({"inputs": [("X", [None, 5, 3])]}, {}, r"shape \[None, 5, 3\]"),
        ({"inputs": [("X", ["n", "k"])]}, {"features": ["m"]}, "trial prediction"),
        ({}, {"features": None}, "--features"),
        ({}, {"features": ["m", "c"]}, "takes 3 features, but 2"),
        ({}, {"output": "z"}, "The outputs are: y"),
        ({}, {"positive_class": "Ia"}, "classes: 0, 1"),
    ],
)
def test_an_unusable_model_is_explained(made, options, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        Onnx(network(tmp_path / "model", **made), **{"features": FEATURES, **options})


def test_a_truncated_file_and_a_missing_extra_are_explained(tmp_path, monkeypatch):
    file = network(tmp_path / "model")
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(ModelError, match="not a complete ONNX model"):
        Onnx(file, FEATURES)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(ModelError, match=r"needs onnxruntime.*\[onnx\]"):
        Onnx(file, FEATURES)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    models = tmp_path_factory.mktemp("models")
    with serve(tmp_path_factory.mktemp("log") / "log", models) as client:

        def register(file, name, *options):
            done = command(
                "register", file, "--name", name, "--features", "m,c,x1", "--models", models, *options
            )
            assert (done.status, done.err) == (0, "")
            assert ("keeps no tuned threshold" in done.out) == (models / name / "model.onnx").exists()

        yield client, register, models


@pytest.mark.slow
def test_weights_beside_the_file_are_copied_and_versioned(served, tmp_path):
    client, register, models = served
    (tmp_path / "parts").mkdir()
    file = network(tmp_path / "net.onnx", save_as_external_data=True, location="parts/w", size_threshold=0)
    previous = os.umask(0o077)
    register(file, "net")
    os.umask(previous)
    assert all(path.stat().st_mode & 0o004 for path in (models / "net").rglob("*"))
    before = version_of(client, "net")
    np.testing.assert_allclose(scores(client, "net", **COLUMNS), softmax(NEW @ WEIGHTS, axis=1)[:, 1])
    (models / "net/parts/w").write_bytes((2 * WEIGHTS).tobytes())
    np.testing.assert_allclose(scores(client, "net", **COLUMNS), softmax(2 * NEW @ WEIGHTS, axis=1)[:, 1])
    assert version_of(client, "net") != before


@pytest.mark.slow
@pytest.mark.parametrize("model", [LogisticRegression(C=100), RandomForestClassifier(20, random_state=0)])
def test_an_export_gives_the_original_models_study_result(model, served, tmp_path):
    client, register, _ = served
    joblib.dump(model.fit(X, Y), tmp_path / "original")
    export(model, tmp_path / "exported")
    features = {"c": {"mean": 0.0, "sd": 0.1}, "x1": {"mean": 0.0, "sd": 1.0}}
    ia = {"name": "Ia", "fraction": 1.0, "M": 0.0, "sigma": 0.1, "features": features}
    results = []
    for name in ("original", "exported"):
        register(tmp_path / name, name, "--positive-class", "Ia")
        study = {
            "model": {"kind": "candles", "mu": 0.0, "m_lim": 0.2, "populations": [ia]},
            "classifiers": [{"url": url_of(client), "name": name}],
            "data": {"simulate": 500},
            "integration": {"method": "plain", "queries": 5000},
        }
        results.append(tauprobe.run(study, cache=tmp_path / "cache.sqlite").to_dict())
    assert results[1]["queries"]["sent"] > 5000
    for key, figure in results[0]["parameters"]["mu"].items():
        assert results[1]["parameters"]["mu"][key] == pytest.approx(figure, rel=1e-9)
