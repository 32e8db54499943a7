"""Measure a black-box classifier's selection function, fit the corrected likelihood, and count the queries."""

import sys
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from tauprobe.errors import CacheError, ClassifierError, DataError, InputError, StudyError, TauprobeError

if TYPE_CHECKING:
    from tauprobe.models.model import Model, Parameter
    from tauprobe.results.comparison import Comparison
    from tauprobe.results.forecast import Forecast
    from tauprobe.results.log_likelihood import LogLikelihood
    from tauprobe.results.result import Result
    from tauprobe.results.sweep import Sweep
    from tauprobe.results.validation import Validation
    from tauprobe.tables import read_table
    from tauprobe.workflows.comparison.compare import compare
    from tauprobe.workflows.forecast import forecast
    from tauprobe.workflows.replay import replay
    from tauprobe.workflows.run import run
    from tauprobe.workflows.sweep import sweep
    from tauprobe.workflows.validation.validate import validate

__all__ = [
    "CacheError",
    "ClassifierError",
    "Comparison",
    "DataError",
    "Forecast",
    "InputError",
    "LogLikelihood",
    "Model",
    "Parameter",
    "Result",
    "StudyError",
    "Sweep",
    "TauprobeError",
    "Validation",
    "compare",
    "forecast",
    "read_table",
    "replay",
    "run",
    "sweep",
    "validate",
]

# A trial step of a fit may overflow, or divide zero by zero. The fit steps back, and reports what that means itself.
warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"tauprobe\.")

# Imported on first use, so that the command line starts without numpy and scipy.
_HOMES = {
    "Comparison": "results.comparison",
    "Forecast": "results.forecast",
    "LogLikelihood": "results.log_likelihood",
    "Model": "models.model",
    "Parameter": "models.model",
    "Result": "results.result",
    "Sweep": "results.sweep",
    "Validation": "results.validation",
    "compare": "workflows.comparison.compare",
    "forecast": "workflows.forecast",
    "read_table": "tables",
    "replay": "workflows.replay",
    "run": "workflows.run",
    "sweep": "workflows.sweep",
    "validate": "workflows.validation.validate",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tauprobe")
    if name in _HOMES:
        return getattr(import_module(f"tauprobe.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _format_1(name: str) -> Any:
    if name != "LogLikelihood":
        raise AttributeError(name)
    return import_module("tauprobe.compat").LogLikelihood


# Pickled log-likelihoods of format 1 name this module first.
_old = sys.modules.setdefault("tauprobe.inference.callable", ModuleType("tauprobe.inference.callable"))
vars(_old)["__getattr__"] = _format_1


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
