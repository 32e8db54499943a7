"""The catalogue that a study fits: read from a file, simulated, or typical."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tauprobe.arrays import Columns, Floats, join, length, take
from tauprobe.config.by_parameter import parameters_with
from tauprobe.config.loading import LoadedStudy
from tauprobe.config.schema import DataSection
from tauprobe.config.unused_keys import about_unused_keys
from tauprobe.errors import ClassifierError, StudyError, nearest
from tauprobe.inference.catalogue import Catalogue, Data
from tauprobe.inputs.catalogue_file import CatalogueFile
from tauprobe.inputs.simulated_fits import SimulatedFits
from tauprobe.inputs.simulations import Simulations
from tauprobe.inputs.systematics import read_systematics
from tauprobe.models import protocols
from tauprobe.models.model import SCORE, TRUE_TYPE, Model
from tauprobe.sampling.plain import DrawStream
from tauprobe.sampling.points import Stream, detected, spawn
from tauprobe.sampling.sample import Draws, passing, with_score
from tauprobe.sampling.selector import Selector
from tauprobe.sampling.sobol import Sobol
from tauprobe.workflows.classifiers import Classifiers

_TYPICAL_DRAWS = 2**16
NOTHING_DETECTED = "nothing is detected: every simulated object fails the detection limit or a cut"
_GIVE_UP = 200_000
"""Simulated objects that may all be rejected before the classifiers are said to accept nothing."""


def prepare(loaded: LoadedStudy) -> Callable[..., Data]:
    """Do what needs no classifier, so that a bad file is found first, and return the rest of the work.

    The returned function takes the running classifiers and, if the study has one, its table of simulations.
    """
    make, notes = _prepare(loaded), about_unused_keys(loaded.study)
    with_systematics = read_systematics(loaded)

    def noted(classifiers: Classifiers, simulations: Simulations | SimulatedFits | None = None) -> Data:
        if isinstance(make, CatalogueFile):
            fits = simulations if isinstance(simulations, SimulatedFits) else None
            scorer = classifiers.judge_and_score if loaded.study.scores_catalogue else None
            data = with_systematics(make.selected(classifiers.judge, fits, scorer))
        else:
            data = with_systematics(make(classifiers))
        return replace(data, notes=(*data.notes, *notes))

    return noted


def _prepare(loaded: LoadedStudy) -> CatalogueFile | Callable[[Classifiers], Data]:
    section, model = loaded.study.data, loaded.model
    observed, theta = observed_columns(section, model), true_parameters(section, model)
    if section.file is not None:
        return CatalogueFile(loaded, observed)
    if section.simulate is not None:
        return lambda classifiers: simulate(section, model, classifiers.selector)
    draws = detected(model, theta, power=15)
    if len(model.populations) == 1:
        return lambda _: replace(_typical(section, model, draws), expected_fit=theta)
    if (efficiencies := protocols.declared_efficiencies(model)) is None or loaded.study.scores_catalogue:
        return lambda classifiers: measure_typical(section, model, classifiers.selector)
    declared = replace(draws, weight=draws.weight * efficiencies[draws.objects[TRUE_TYPE]])
    return lambda _: _typical(section, model, declared)


def measure_typical(section: DataSection, model: Model, selector: Selector) -> Data:
    """A typical sample for classifiers whose efficiency has to be asked for."""
    seed = spawn(np.random.SeedSequence(section.seed), Stream.DATA)
    sample = Sobol(model, true_parameters(section, model), selector, seed).extend(_TYPICAL_DRAWS)
    if not sample.passed.any():
        raise accepts_nothing(len(sample))
    return _typical(section, model, sample.with_score(selector.evidence).selected)


def simulate(section: DataSection, model: Model, selector: Selector) -> Data:
    """The first `simulate` objects of the data's own stream that pass the classifiers."""
    wanted = section.simulate or 0
    stream = DrawStream(
        model, true_parameters(section, model), spawn(np.random.SeedSequence(section.seed), Stream.DATA)
    )
    parts: list[Columns] = []
    pool: Columns | None = None
    drawn = asked = accepted = 0
    while accepted < wanted:
        if asked >= _GIVE_UP and not accepted:
            raise accepts_nothing(asked)
        # Asking for a little too few each time wastes hardly any queries at the end.
        rate = (accepted + 1 + np.sqrt(accepted)) / (asked + 1) if asked else 1.0
        size = min(max(int((wanted - accepted) / min(rate, 1)), 16), 2**18, 4 * asked + wanted)
        # Rejection by weight needs a large batch to know the largest, and may leave few of it.
        while (0 if pool is None else length(pool)) < size and drawn < 1000 * (asked + size + 1000):
            more = stream.unweighted(drawn, drawn := drawn + max(size, 2**14))
            pool = more if pool is None else join([pool, more])
        if pool is None or not length(pool):
            raise StudyError(NOTHING_DETECTED)
        objects, pool = take(pool, slice(size)), take(pool, slice(size, None))
        draws = Draws(objects, np.ones(length(objects)), np.zeros(length(objects), dtype=np.int32))
        scores = selector.answers(model, draws)
        parts.append(
            take(with_score(objects, scores, selector.evidence), passing(scores, selector.thresholds))
        )
        asked, accepted = asked + length(objects), accepted + length(parts[-1])
    catalogue = Catalogue.of(_observed(section, model, take(join(parts), slice(wanted))))
    return Data(catalogue, "simulated", {"selected": wanted})


def accepts_nothing(asked: int) -> ClassifierError:
    return ClassifierError(
        f"the classifiers accept nothing: all {asked:,} simulated objects were rejected, so the selection "
        "cannot be measured. Check each threshold, and that mu and the populations are in the units that "
        "the classifiers expect"
    )


def _typical(section: DataSection, model: Model, draws: Draws) -> Data:
    size, draws = section.typical or 0, draws.take(draws.weight > 0)
    if not len(draws):
        raise StudyError(NOTHING_DETECTED)
    objects = _observed(section, model, draws.objects)
    return Data(Catalogue(objects, draws.weight * (size / draws.weight.sum())), "typical", {"selected": size})


def _observed(section: DataSection, model: Model, objects: Columns) -> Columns:
    return {name: objects[name] for name in (*observed_columns(section, model), SCORE) if name in objects}


def true_parameters(section: DataSection, model: Model) -> Floats:
    return parameters_with(model, section.truth, "data.truth")


def observed_columns(section: DataSection, model: Model) -> tuple[str, ...]:
    for name in section.features or ():
        if name not in model.optional:
            raise StudyError(
                f"data.features: the model has no feature '{name}'; {nearest(name, model.optional)}"
            )
    wanted = model.optional if section.features is None else section.features
    return (*model.required, *(name for name in model.optional if name in wanted))
