"""Keys that are valid, but have no effect in this study. A user who wrote one expects it to do something."""

from collections.abc import Iterator

from tauprobe.config.schema import Study
from tauprobe.lightcurves.section import RENDERING_KEYS
from tauprobe.models.candles import CandlesSection
from tauprobe.models.survey.section import SurveySection


def about_unused_keys(study: Study) -> tuple[str, ...]:
    return tuple(f"{key} has no effect, since {reason}." for key, reason in _unused(study))


def _unused(study: Study) -> Iterator[tuple[str, str]]:
    data, model, curves = study.data, study.model, study.lightcurves
    if data.file is not None and "seed" in data.model_fields_set:
        yield "data.seed", "the catalogue is a file; the draws follow the `seed` at the top of the study"
    if data.file is None and data.columns:
        yield "data.columns", "no file is read"
    if (
        study.simulations is not None
        and study.simulations.flag is None
        and study.simulations.passing is not None
    ):
        yield "simulations.passing", "simulations.flag names no column"
    if study.simulations is not None:
        for name in sorted({"max_queries", "redraw"} & study.integration.model_fields_set):
            yield f"integration.{name}", "[simulations] takes the place of our draws"
    if curves is not None and not study.classifiers:
        yield "[lightcurves]", "the study has no classifier"
    elif (
        curves
        and curves.file is not None
        and data.file is not None
        and not (data.select or study.scores_catalogue)
    ):
        yield "lightcurves.file", "without data.select = true the catalogue is not put to the classifiers"
    if curves is not None and study.simulated_lightcurves is not None:
        for key in (key for key in RENDERING_KEYS if key in curves.model_fields_set):
            yield f"lightcurves.{key}", "the simulation has its own light curves, and none is rendered"
    if study.simulated_lightcurves is not None and not study.classifiers:
        yield "simulations.lightcurves", "the study has no classifier"
    if isinstance(model, CandlesSection):
        declared = [population.efficiency is not None for population in model.populations]
        if any(declared) and not all(declared):
            yield f"model.populations.{declared.index(True)}.efficiency", "the other population has none"
    if isinstance(model, SurveySection):
        yield from _unused_in_samples(study, model)


def _unused_in_samples(study: Study, model: SurveySection) -> Iterator[tuple[str, str]]:
    for index, sample in enumerate(model.samples):
        key, given = f"model.samples.{index}", sample.model_fields_set
        if study.data.file is None:
            if sample.keep:
                yield f"{key}.keep", "no file is read; `cuts` and `detection` describe a simulated sample"
            if sample.where:
                yield f"{key}.where", "no file is read; `redshifts` and `share` describe a simulated sample"
        else:
            if "redshifts" in given:
                yield f"{key}.redshifts", "it describes simulated data; choose a file's rows with data.keep"
            if "spectroscopic" in given:
                yield (
                    f"{key}.spectroscopic",
                    "it describes simulated data, and each row has its own kind",
                )
            if "share" in given:
                yield f"{key}.share", "it describes simulated data, and the file's own rows are counted"
            shape = {"x1", "c", "correlation_m_c"} & (
                sample.errors.model_fields_set if sample.errors else set()
            )
            for name in sorted(shape):
                yield f"{key}.errors.{name}", "draws take the shape of their covariance from the file's rows"
        if "contaminated" in given and sample.contaminated and not model.contaminants:
            yield f"{key}.contaminated", "the model has no contaminants"
    if model.photoz is not None and study.data.file is None:
        if model.photoz.where:
            yield (
                "model.photoz.where",
                "no file is read; each sample's `spectroscopic` describes simulated data",
            )
        if all(sample.spectroscopic == 1 for sample in model.samples):
            yield (
                "[model.photoz]",
                "every simulated redshift is spectroscopic; lower a sample's `spectroscopic`",
            )
    if model.contaminants and not any(sample.contaminated for sample in model.samples):
        yield "model.contaminants", "no sample is contaminated"
