"""A loaded model: a classifier with its name, its version and the threads that it runs on."""

import logging
import math
import os
import re
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tauprobe_service.classifier import Classifier, Columns
from tauprobe_service.errors import ModelError, ObjectError, RequestError, describe
from tauprobe_service.http.tensors import DTYPES
from tauprobe_service.options import check_options, files_in
from tauprobe_service.plugins import find_plugin, import_from, local_modules
from tauprobe_service.version import files_under, model_version

logger = logging.getLogger("tauprobe_service")

FileSignature: TypeAlias = list[tuple[int, ...]]

NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}")
_MAX_THREADS = 16
# Loading changes the import path, which all threads share.
_loading = threading.Lock()


@dataclass(frozen=True)
class Model:
    name: str
    plugin: str
    version: str
    inputs: Mapping[str, str]
    threshold: float | Literal["unknown"] | None
    classifier: Classifier
    executor: ThreadPoolExecutor
    signatures: Mapping[Path, FileSignature]

    def is_current(self) -> bool:
        """Whether the files that it was loaded from are unchanged."""
        return all(file_signature(path) == known for path, known in self.signatures.items())

    def score(self, columns: Columns, rows: int) -> NDArray[np.float64]:
        """The classifier's answers, checked. Call it on `executor`."""
        if rows == 0:
            return np.empty(0)
        try:
            answer = np.asanyarray(self.classifier.score(columns))
        except ObjectError as error:
            raise RequestError(f"model {self.name!r} refuses the batch: {error}") from None
        except BaseException as error:  # a plugin's sys.exit() must not stop the server either
            logger.exception("model %r failed", self.name)
            raise RequestError(f"model {self.name!r} failed: {describe(error)}", 500) from None
        if answer.shape not in ((rows,), (rows, 1)) or answer.dtype.kind not in "biuf":
            raise RequestError(
                f"model {self.name!r} returned {answer.dtype} of shape {list(answer.shape)} "
                f"for {rows} objects. It must return one number for each.",
                500,
            )
        # What lies under a mask looks like any other score.
        if np.any(mask := getattr(answer, "mask", False)):
            raise RequestError(f"model {self.name!r} returned a masked value at index {np.argmax(mask)}", 500)
        # A copy, since a plugin may reuse its buffer for the next batch.
        scores = np.array(answer, np.float64).reshape(rows)
        finite = np.isfinite(scores)
        if not finite.all():
            row = int(finite.argmin())
            raise RequestError(f"model {self.name!r} returned {scores[row]} at index {row}", 500)
        return scores


def check_name(name: str) -> None:
    if not NAME.fullmatch(name):
        raise ModelError(
            f"{name!r} cannot name a model. Use up to 128 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit."
        )


def file_signature(path: Path) -> FileSignature:
    """Changes when the file does. `ctime` catches a copy that keeps the size and modification time."""
    try:
        return [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(os.stat, files_under(path))]
    except OSError:
        return []


def load_model(name: str, plugin: str, options: Mapping[str, Any], base: Path) -> Model:
    """Build a model. Relative paths in `options`, and a `module:Class` plugin, are looked for in `base`."""
    # It is built on the thread that will call it, for plugins that hold a connection or a GPU context.
    executor = ThreadPoolExecutor(1, thread_name_prefix=name)
    with _loading:
        classifier, version, signatures = executor.submit(_build, plugin, options, base.absolute()).result()
    inputs, threshold = _declared_inputs(plugin, classifier), _declared_threshold(plugin, classifier)
    if classifier.thread_safe:
        executor = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix=name)
    return Model(name, plugin, version, inputs, threshold, classifier, executor, signatures)


def _build(
    plugin: str, given: Mapping[str, Any], base: Path
) -> tuple[Classifier, str, dict[Path, FileSignature]]:
    import_from(base)
    plugin_class = find_plugin(plugin)
    try:
        options = check_options(plugin_class, given, base)
        signatures = _signatures([*files_in(options), *local_modules().values()])
        classifier = plugin_class(**deepcopy(options))
        version, sources = model_version(classifier, options)
    except ModelError as error:
        raise ModelError(f"plugin {plugin!r}: {error}") from error
    except (Exception, SystemExit) as error:
        raise ModelError(f"plugin {plugin!r} failed to start: {describe(error)}") from error
    if signatures != _signatures(signatures):
        raise ModelError(f"plugin {plugin!r}: its files changed while they were being read. Try again.")
    return classifier, version, _signatures([*sources, *files_in(classifier.depends_on)]) | signatures


def _signatures(paths: Iterable[Path]) -> dict[Path, FileSignature]:
    return {path: file_signature(path) for path in paths}


def _declared_threshold(plugin: str, classifier: Classifier) -> float | Literal["unknown"] | None:
    declared: object = classifier.default_threshold
    if declared is None:
        return None
    if not isinstance(declared, Real) or math.isinf(declared):
        raise ModelError(
            f"plugin {plugin!r} has default_threshold = {declared!r}. It must be a finite number."
        )
    return "unknown" if math.isnan(declared) else float(declared)


def _declared_inputs(plugin: str, classifier: Classifier) -> dict[str, str]:
    declared = getattr(classifier, "inputs", None)
    if isinstance(declared, list | tuple) and all(isinstance(name, str) for name in declared):
        declared = dict.fromkeys(declared, "FP64")
    if not isinstance(declared, Mapping) or not declared:
        raise ModelError(f'plugin {plugin!r} must list the columns that it reads, as in inputs = ["m", "c"]')
    for name, datatype in declared.items():
        if not isinstance(datatype, str) or datatype not in DTYPES:
            raise ModelError(
                f"plugin {plugin!r} declares {name!r} as {datatype!r}. Use one of {', '.join(DTYPES)}."
            )
    return dict(declared)
