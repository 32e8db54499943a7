"""Measure a black-box classifier's selection function, fit the corrected likelihood, and count the queries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tauprobe.errors import CacheError, ClassifierError, DataError, InputError, StudyError, TauprobeError

if TYPE_CHECKING:
    from tauprobe.models.model import Model, Parameter
    from tauprobe.study.bundle import replay
    from tauprobe.study.forecasting import Forecast, forecast
    from tauprobe.study.result import Result
    from tauprobe.study.running import run
    from tauprobe.study.sweeping import Sweep, sweep
    from tauprobe.tables import read_table

__all__ = [
    "CacheError",
    "ClassifierError",
    "DataError",
    "Forecast",
    "InputError",
    "Model",
    "Parameter",
    "Result",
    "StudyError",
    "Sweep",
    "TauprobeError",
    "forecast",
    "read_table",
    "replay",
    "run",
    "sweep",
]

# Imported on first use, so that the command line starts without numpy and scipy.
_HOMES = {
    "Forecast": "study.forecasting",
    "Model": "models.model",
    "Parameter": "models.model",
    "Result": "study.result",
    "Sweep": "study.sweeping",
    "forecast": "study.forecasting",
    "read_table": "tables",
    "replay": "study.bundle",
    "run": "study.running",
    "sweep": "study.sweeping",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tauprobe")
    if name in _HOMES:
        return getattr(import_module(f"tauprobe.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
