"""`tauprobe register`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tauprobe.errors import InputError


def register(
    model_file: Annotated[
        Path,
        typer.Argument(metavar="MODEL_FILE", help="A fitted classifier, saved with skops, joblib or pickle."),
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
        typer.Option(metavar="TYPES", help="Types from other packages that a skops file may load."),
    ] = None,
) -> None:
    """Check a scikit-learn model and add it to a models folder.

    A model of the same name is replaced. Loading a model can run code, so register only files you trust.
    """
    if not model_file.is_file():
        raise InputError(f"there is no model file {model_file}")

    from tauprobe_classifiers.estimator_file import is_skops
    from tauprobe_classifiers.scikit_learn import ScikitLearn
    from tauprobe_service import ModelError
    from tauprobe_service.folder import Manifest, add_model, has_model
    from tauprobe_service.model import check_name
    from tauprobe_service.plugins import import_from

    try:
        check_name(name)
        # The server will look for the model's own modules there, so the check does too.
        import_from((models / name).absolute())
        classifier = ScikitLearn(model_file, _split(features), positive_class, tuple(_split(trust) or ()))
        file = "model.skops" if is_skops(model_file) else "model.joblib"
        options: dict[str, Any] = {
            "file": file,
            "features": _split(features) or classifier.inputs,
            "positive_class": classifier.positive_class,
        }
        if trust:
            options["trust"] = _split(trust)
        verb = "Replaced" if has_model(models, name) else "Registered"
        add_model(models, name, Manifest("sklearn", options), {file: model_file})
    except ModelError as error:
        raise InputError(str(error)) from error

    selected = f"class {classifier.positive_class!r}"
    score = (
        f"the probability of {selected}" if classifier.gives_probabilities else f"1 for {selected}, else 0"
    )
    print(f"{verb} {name} in {models / name}")
    print(f"  reads   {', '.join(classifier.inputs)}")
    print(f"  scores  {score} (classes: {', '.join(map(repr, classifier.classes))})")
    if positive_class is None:
        print(
            f"If it is class {classifier.classes[0]!r} that you select, register again with --positive-class."
        )
    if not classifier.gives_probabilities:
        print("warning: the model has no predict_proba, so a threshold has no effect", file=sys.stderr)


def _split(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",")]
