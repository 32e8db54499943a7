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
    """Fit a study's catalogue with the selection-corrected likelihood.

    Parameters
    ----------
    study : path or dict
        The study file, or a dict shaped like it. In a dict, `data.file` may be a table in memory.
    cache : path or None
        The SQLite file in which the classifiers' answers are kept, so that no query is repeated. None keeps none.
    seed : int, optional
        Replaces the study's seed, which decides the Monte Carlo draws and any simulated data.
    overrides : dict, optional
        Dotted keys of the study and their new values, as `--set` takes them.
    offline : bool
        Take every answer from the cache, and contact no classifier.
    progress : bool
        Show progress bars on a terminal.
    scheduler : str or distributed.Client, optional
        A Dask scheduler, whose workers then make the draws and render their light curves.
    unblind : bool
        Give the true values of a study that has [blinding].

    Returns
    -------
    Result
        The parameters with their errors, the verdict and the warnings. An unreliable fit or a missed precision target
        raises nothing: see `diagnostics.reliable` and `integration.target_reached`.

    Raises
    ------
    InputError
        If the study, the data or the cache cannot be used.
    ClassifierError
        If a classifier is down, answers wrongly or accepts nothing.

    Examples
    --------
    >>> import tauprobe
    >>> result = tauprobe.run("study.toml", overrides={"model.cosmology": "wCDM"})
    >>> result.parameters.w0.value, result.parameters.w0.error, result.diagnostics.reliable
    >>> result.plot("hubble")
    >>> result.write("out")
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
