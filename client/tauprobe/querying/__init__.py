"""Puts columns of numbers to a chain of served classifiers, counting each query and paying for none twice."""

from typing import TYPE_CHECKING, Any

from tauprobe.querying.stage import Stage

if TYPE_CHECKING:
    from tauprobe.querying.pipeline import Pipeline, open_pipeline
    from tauprobe.querying.results import Answers, StageCounts

__all__ = ["DEFAULT_CACHE", "Answers", "Pipeline", "Stage", "StageCounts", "open_pipeline"]

DEFAULT_CACHE = "tauprobe-cache.sqlite"


def __getattr__(name: str) -> Any:
    # Reading a study or replaying a bundle needs neither httpx nor SQLAlchemy, which are slow to import.
    if name in ("Pipeline", "open_pipeline"):
        from tauprobe.querying import pipeline

        return getattr(pipeline, name)
    if name in ("Answers", "StageCounts"):
        from tauprobe.querying import results

        return getattr(results, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
