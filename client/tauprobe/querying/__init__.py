"""Puts columns of numbers to a chain of served classifiers, counting each query and paying for none twice."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tauprobe.querying.pipeline import Pipeline, open_pipeline
    from tauprobe.querying.results import Answers, StageCounts
    from tauprobe.querying.stage import Stage

__all__ = ["DEFAULT_CACHE", "Answers", "Pipeline", "Stage", "StageCounts", "open_pipeline"]

DEFAULT_CACHE = "tauprobe-cache.sqlite"


_HOMES = {
    "Answers": "results",
    "Pipeline": "pipeline",
    "Stage": "stage",
    "StageCounts": "results",
    "open_pipeline": "pipeline",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        # `--help` needs none of these, and reading a study needs neither httpx nor SQLAlchemy.
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
