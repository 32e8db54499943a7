"""Tells a model file's format from its content, and says how to convert those that cannot be served."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from tauprobe_service import ModelError

_EXPORT = "and register the .onnx file, or write a plugin that loads it (docs/serving.md)"
_XGBOOST = (
    "Read what save_model wrote with xgboost.XGBClassifier's load_model, save that with joblib.dump "
    f"and register it. Or export it with onnxmltools.convert_xgboost {_EXPORT}"
)
_WAYS_IN = {
    "an XGBoost model": _XGBOOST,
    "a LightGBM model": "Save the fitted LGBMClassifier with joblib.dump and register that. "
    f"Or, unless it is a random forest, export the Booster with onnxmltools.convert_lightgbm {_EXPORT}",
    "a CatBoost model": f'Export it with save_model(FILE, format="onnx") {_EXPORT}',
    "a PyTorch model": f"Export it with torch.onnx.export {_EXPORT}",
    "a Keras model": f'Export it with model.export(FILE, format="onnx") {_EXPORT}',
    "an HDF5 file, perhaps of a Keras model": f"Export the model to ONNX {_EXPORT}",
    "a set of safetensors weights": f"Load them into their network, export that to ONNX {_EXPORT}",
    "a PMML model": f"Export the original model to ONNX {_EXPORT}",
    "an ONNX model": 'Use plugin = "onnx", or add it to a models folder with `tauprobe register`',
    "a Git LFS pointer, not the model": "Fetch the model with `git lfs pull`",
}
_SIGNATURES = {
    # A protocol buffer whose first field is the IR version.
    "an ONNX model": rb"\x08[\x01-\x7f][\x12\x1a\x22\x28\x32\x3a\x42]",
    "an XGBoost model": rb'binf|CONFIG-offset:|\s*\{.{0,12}(learner|Config)|\s*\[\s*\{\s*"nodeid"',
    "a LightGBM model": rb'tree\r?\nversion=|\s*\{\s*"name":\s*"tree"',
    "a CatBoost model": rb"CBM1",
    # The magic number that opens torch.save's older format.
    "a PyTorch model": rb"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46",
    "an HDF5 file, perhaps of a Keras model": rb"\x89HDF\r\n",
    "a set of safetensors weights": rb'.{4}\0{4}\{".*"(dtype|format)"',
    "a PMML model": rb"\s*(<\?xml.*)?<PMML",
    "a Git LFS pointer, not the model": rb"version https://git-lfs",
}
_ARCHIVE_MEMBERS = {"a PyTorch model": "data.pkl", "a Keras model": "model.weights.h5"}
_PICKLED_CLASSES = {"xgboost": "an XGBoost model", "lightgbm": "a LightGBM model", "torch": "a PyTorch model"}


def is_onnx(file: Path) -> bool:
    return _format_of(file) == "an ONNX model"


def refuse_other_formats(file: Path) -> None:
    """Raises if the file is of a known format that is neither skops, joblib nor pickle."""
    if kind := _format_of(file):
        raise ModelError(f"{file} is {kind}. {_WAYS_IN[kind]}.")


def refuse_native_model(file: Path, model: object) -> None:
    """Raises if a pickle held another library's own kind of model, without scikit-learn's interface."""
    for base in type(model).__mro__:
        if kind := _PICKLED_CLASSES.get(base.__module__.partition(".")[0]):
            raise ModelError(f"{file} holds {kind} without scikit-learn's interface. {_WAYS_IN[kind]}.")


def _format_of(file: Path) -> str | None:
    try:
        with file.open("rb") as stream:
            head = stream.read(1024)
    except OSError as error:
        raise ModelError(f"{file} cannot be read: {error.strerror or error}") from error
    if head.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
            names = {name.rpartition("/")[2] for name in archive.namelist()}
            return next((kind for kind, member in _ARCHIVE_MEMBERS.items() if member in names), None)
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
