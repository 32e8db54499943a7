"""One analysis, from the study to the result."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tauprobe.config.loading import StudySource, load
from tauprobe.errors import StudyError
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.querying import DEFAULT_CACHE
from tauprobe.results.blinding.offsets import read_key, read_offsets
from tauprobe.results.conclusion import conclude
from tauprobe.results.provenance import blinding_record
from tauprobe.results.result import Result
from tauprobe.workflows.analyse import analyse
from tauprobe.workflows.cluster.scheduler import Scheduler
from tauprobe.workflows.session import CacheFile, open_session
from tauprobe.workflows.variants.fitting import VariantFitter


def run(
    study: StudySource,
    cache: CacheFile = DEFAULT_CACHE,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    offline: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
    unblind: bool = False,
) -> Result:
    """Fit the selection-corrected likelihood of a study, given as a path or as a dict shaped like the file.

    `cache=None` keeps no answers. `overrides` maps dotted keys to values, as `--set` does. With `offline`,
    every answer must come from the cache. `scheduler` is a Dask scheduler's address or a
    `distributed.Client`, whose workers then draw and render. `unblind` gives the true values of a study that has
    [blinding].

    A missed target is no error: see `integration["target_reached"]`.
    """
    loaded = with_photoz(load(study, seed, overrides))
    # A missing key, or a study that it would not blind, is reported before any classifier is started.
    if (key := read_key(loaded)) is None and unblind:
        raise StudyError(f"{loaded.label} has no [blinding], so there is nothing to unblind")
    read_offsets(loaded)
    with ExitStack() as stack:
        if cache is None and loaded.study.variants:
            # The variants find the main study's answers in a cache.
            cache = Path(stack.enter_context(TemporaryDirectory()), "cache.sqlite")
        session = stack.enter_context(open_session(loaded, cache, offline, progress, scheduler))
        analysis = analyse(session, None if unblind else key)
        provenance = session.provenance(analysis.data)
        if sections := loaded.study.variants:
            opener = partial(open_session, cache=cache, offline=offline, progress=False, scheduler=scheduler)
            fits = map(VariantFitter(session, analysis, opener).fit, sections)
            analysis = analysis.with_variants(session.bars.track(fits, len(sections), "variants"))
            provenance["seconds"] = time.perf_counter() - session.started
        return conclude(analysis, provenance | blinding_record(key, unblind))
