"""`tauprobe register`."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from tauprobe.errors import InputError
from tauprobe.results.files.atomic_write import scratch_folder

if TYPE_CHECKING:
    from tauprobe_classifiers.onnx_model import Onnx
    from tauprobe_classifiers.scikit_learn import ScikitLearn
    from tauprobe_service.folder import Manifest


def register(
    model_file: Annotated[
        Path,
        typer.Argument(metavar="MODEL_FILE", help="A fitted classifier: ONNX, skops, joblib or pickle."),
    ],
    name: Annotated[str, typer.Option(help="The name to serve it under.")],
    features: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,C", help="Its columns, in the order of fitting. Optional if the model records them."
        ),
    ] = None,
    models: Annotated[Path, typer.Option(metavar="DIR", help="The models folder.")] = Path("models"),
    positive_class: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The class that is selected. With classes 0 and 1, 1 by default."),
    ] = None,
    trust: Annotated[
        str | None,
        typer.Option(metavar="TYPES", help="Further types that a skops file may load."),
    ] = None,
    output: Annotated[
        str | None, typer.Option(metavar="NAME", help="The output to use, of an ONNX model with several.")
    ] = None,
) -> None:
    """Check a saved model and add it to a models folder.

    A model of the same name is replaced. Loading a pickle can run code, so register only files you trust.
    """
    if not model_file.is_file():
        raise InputError(f"there is no model file {model_file}")

    from tauprobe_classifiers.formats import is_onnx
    from tauprobe_service import ModelError
    from tauprobe_service.folder import add_model, has_model
    from tauprobe_service.model import check_name
    from tauprobe_service.plugins import import_from

    try:
        check_name(name)
        # The server will look for the model's own modules there, so the check does too.
        import_from((models / name).absolute())
        if is_onnx(model_file):
            if trust:
                raise InputError(
                    f"--trust is for skops files. {model_file} is an ONNX model, and needs none."
                )
            checked = _check_onnx(model_file, _split(features), positive_class, output)
        elif output:
            raise InputError(f"--output is for ONNX models, and {model_file} is not one")
        else:
            checked = _check_estimator(model_file, _split(features), positive_class, _split(trust) or [])
        verb = "Replaced" if has_model(models, name) else "Registered"
        add_model(models, name, checked.manifest, checked.files, scratch_folder)
    except ModelError as error:
        raise InputError(str(error)) from error
    print(f"{verb} {name} in {models / name}")
    _describe(checked, class_was_given=positive_class is not None)
    _warn_if_nearly_constant(checked)


class _Checked(NamedTuple):
    classifier: "ScikitLearn | Onnx"
    reads: list[str]
    manifest: "Manifest"
    files: dict[str, Path]
    assumption: str | None = None
    """What is assumed about the classes because the file does not record it."""


def _check_estimator(file: Path, features: list[str] | None, label: str | None, trust: list[str]) -> _Checked:
    from tauprobe_classifiers.estimator_file import is_skops
    from tauprobe_classifiers.scikit_learn import ScikitLearn
    from tauprobe_service.folder import Manifest

    classifier = ScikitLearn(file, features, label, tuple(trust))
    reads = [column for column in classifier.inputs if column not in classifier.unread]
    copy = "model.skops" if is_skops(file) else "model.joblib"
    options: dict[str, Any] = {
        "file": copy,
        "features": [entry for entry in features or reads if entry.partition("=")[0].strip() in reads],
        "positive_class": classifier.positive_class,
    }
    manifest = Manifest("sklearn", options | ({"trust": trust} if trust else {}))
    return _Checked(classifier, reads, manifest, {copy: file})


def _check_onnx(file: Path, features: list[str] | None, label: str | None, output: str | None) -> _Checked:
    from tauprobe_classifiers.onnx_model import Onnx
    from tauprobe_service.folder import MANIFEST, Manifest

    classifier, copy = Onnx(file, features, label, output), "model.onnx"
    if taken := {copy, MANIFEST}.intersection(classifier.external_data):
        raise InputError(
            f"{file} keeps its weights in a file named {min(taken)}. Export it with another name."
        )
    options: dict[str, Any] = {
        "file": copy,
        "features": features or list(classifier.inputs),
        "positive_class": classifier.positive_class,
    }
    files = {name: file.parent / name for name in classifier.external_data} | {copy: file}
    manifest = Manifest("onnx", options | ({"output": output} if output else {}))
    return _Checked(classifier, list(classifier.inputs), manifest, files, classifier.output.assumption)


def _describe(checked: _Checked, class_was_given: bool) -> None:
    classifier, threshold = checked.classifier, checked.classifier.default_threshold
    selected = f"class {classifier.positive_class!r}"
    score = (
        f"the probability of {selected}" if classifier.gives_probabilities else f"1 for {selected}, else 0"
    )
    print(f"  reads   {', '.join(checked.reads)}")
    print(f"  scores  {score} (classes: {', '.join(map(repr, classifier.classes))})")
    if threshold is not None and math.isnan(threshold):
        print(
            "warning: the model's own threshold is on its decision_function, and no probability is known to "
            "match it. Set threshold in the study's stage.",
            file=sys.stderr,
        )
    elif threshold is not None:
        print(f"  selects at its own threshold of {threshold:g}, unless a study sets another")
    elif checked.manifest.plugin == "onnx" and classifier.gives_probabilities:
        # skl2onnx exports a TunedThresholdClassifierCV as the model inside it.
        print("  selects at 0.5. An export keeps no tuned threshold: set any other in the study's stage")
    if checked.assumption:
        print(checked.assumption)
    if not class_was_given:
        other = next(label for label in classifier.classes if label != classifier.positive_class)
        flag = "--positive-class"
        if "output" in checked.manifest.options:
            flag = f"the --output of that class or, if it has none, with {flag}"
        print(f"If it is class {other!r} that you select, register again with {flag}.")
    if not classifier.gives_probabilities:
        lacking = (
            "predict_proba" if checked.manifest.plugin == "sklearn" else "output of probabilities in use"
        )
        print(f"warning: the model has no {lacking}, so a threshold has no effect", file=sys.stderr)


def _warn_if_nearly_constant(checked: _Checked) -> None:
    from tauprobe_classifiers.score_range import narrow_score_range

    found = narrow_score_range(checked.classifier, checked.classifier.stored_numbers())
    if found is None:
        return
    advice = (
        "Compare its scores with the original model's on some of your objects. onnxmltools is known to get "
        "LightGBM's random forest wrong: save that LGBMClassifier with joblib and register it instead."
        if checked.manifest.plugin == "onnx"
        else "Check its scores on some of your objects."
    )
    print(
        f"warning: the model's scores are nearly constant, from {found[0]:.3g} to {found[1]:.3g}, over a wide range "
        f"of made-up objects. It may select all objects or none. {advice}",
        file=sys.stderr,
    )


def _split(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",")]
