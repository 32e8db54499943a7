"""Completes a study's [model.photoz] from its tables, before the model is built.

The law of the errors then stands in the study itself, so a bundle or a pickled likelihood needs no table to rebuild it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import DataError, StudyError
from tauprobe.inputs.photoz.known_errors import Fits, from_pairs, from_simulation
from tauprobe.inputs.photoz.measured_law import FEWEST, MeasuredLaw
from tauprobe.inputs.source import FILE, TableSource
from tauprobe.messages import Note
from tauprobe.models.survey.photoz.columns import DEGENERACY
from tauprobe.models.survey.photoz.section import USUAL, Photoz
from tauprobe.models.survey.section import SurveySection
from tauprobe.row_filter import matching

_UNCALIBRATED = (
    "Nothing calibrates the photometric redshifts, so the law of their errors is assumed: {assumed}. Only its width "
    "and its tail's share are fitted. To measure it, give the survey's simulated fits, or name objects that were "
    "fitted at both kinds of redshift in model.photoz.calibration."
)


def with_photoz(loaded: LoadedStudy) -> LoadedStudy:
    """The study with its law of redshift errors filled in, and with notes on where that came from.

    A study that has simulated fits gets the table by default, if its catalogue has photometric redshifts.
    """
    study, model = loaded.study, loaded.study.model
    if not isinstance(model, SurveySection):
        return loaded
    simulated = study.simulations is not None and study.simulations.density is None
    if model.photoz is None and not (simulated and _has_photometric_rows(loaded, model)):
        return loaded
    given = model.photoz or Photoz()
    # The tables are read for a model that is sure to have the parameters which the study names.
    loaded = _with_section(loaded, model, given)
    keys, notes = _law(loaded, model, given, simulated)
    if given.z is not None and "z" in keys:
        keys |= {n: np.interp(given.z, keys["z"], keys[n]).tolist() for n in USUAL if n in keys}
    own = {name: value for name, value in given if value is not None}
    return replace(_with_section(loaded, model, Photoz.model_validate(keys | own)), notes=tuple(notes))


def describe(law: MeasuredLaw, origin: str) -> str:
    keys = law.keys
    low, high = min(keys["scatter"]), max(keys["scatter"])
    size = f"{low:.3f}" if f"{low:.3f}" == f"{high:.3f}" else f"{low:.3f} to {high:.3f}"
    verdict = {
        "nothing": "The stated errors are not used"
        + ("" if law.pull_width is None else f": their pulls have a width of {law.pull_width:.2f}"),
        "errors": "The stated errors are right and are used, but no stated covariances are",
        "covariances": "The stated errors and covariances are right, and are used",
    }[keys["stated"]]
    return (
        f"The photometric redshifts' errors were measured from {origin}: {size} times (1 + z), and "
        f"{keys['tail_width']:.1f} times that for {keys['tail_fraction']:.0%} of them. {verdict}."
    )


def _law(
    loaded: LoadedStudy, model: SurveySection, given: Photoz, simulated: bool
) -> tuple[dict[str, Any], list[str]]:
    """The keys that the tables give, and what to say of them."""
    data, simulations = loaded.study.data, loaded.study.simulations

    def read(key: str, file: Any, columns: dict[str, str], keep: Mapping[str, Any] | None = None) -> Fits:
        source = TableSource(loaded, key, file, columns, simulated=True)
        source.keep(matching(source, keep or {}, f"{key}.keep"))
        return Fits.of(source, given, model.peculiar_velocity)

    if given.calibration is not None:
        if data.file is None:
            raise StudyError("model.photoz.calibration is matched to the rows of a catalogue: set data.file")
        catalogue = read("data", data.file, data.columns)
        calibration = read("data", given.calibration, data.columns)
        if len(known := from_pairs(catalogue, calibration)) < FEWEST:
            raise DataError(
                f"model.photoz.calibration: only {len(known)} objects have a photometric redshift in one of "
                f"{catalogue.source.label} and {calibration.source.label}, and a spectroscopic one in the other. "
                f"At least {FEWEST} are needed, under the same identifiers"
            )
        law = MeasuredLaw.of(known)
        return _measured(law, given, f"{len(known):,} objects with both kinds of redshift")
    if simulated and simulations is not None:
        known = from_simulation(read("simulations", simulations.file, simulations.columns, simulations.keep))
        if len(known) >= FEWEST:
            return _measured(MeasuredLaw.of(known), given, f"{len(known):,} simulated Ia")
    if data.file is None:
        return {}, []
    return _assumed(read("data", data.file, data.columns), given)


def _measured(law: MeasuredLaw, given: Photoz, origin: str) -> tuple[dict[str, Any], list[str]]:
    """Stated values never take the place of a curve that the study gives."""
    keys = dict(law.keys)
    if given.scatter is not None:
        keys["stated"] = "nothing"
    elif keys["stated"] == "covariances" and any(getattr(given, name) is not None for name in DEGENERACY):
        keys["stated"] = "errors"
    own = [name for name in law.keys if name != "z" and getattr(given, name) is not None]
    replaced = f" The study's own {', '.join(own)} take precedence." * bool(own)
    return keys, [Note(describe(law, origin) + replaced)]


def _assumed(catalogue: Fits, given: Photoz) -> tuple[dict[str, Any], list[str]]:
    """With no calibration, the scatter starts from the typical stated error."""
    rows, keys, assumed = catalogue.stated.photometric, dict[str, Any](), []
    if not rows.any():
        return {}, [
            f"[model.photoz] has no effect, since no row of {catalogue.source.label} has a photometric redshift by "
            "OPT_PHOTOZ or by its error. If some have, say which in model.photoz.where."
        ]
    if given.scatter is None and given.stated in (None, "nothing"):
        relative = (catalogue.stated.error / (1 + catalogue.values["z"]))[rows]
        known = relative[np.isfinite(relative)]
        typical = float(np.clip(np.median(known), 1e-4, 0.3)) if len(known) else USUAL["scatter"]
        assumed.append(f"a scatter of {typical:.3f} (1 + z)")
        keys["scatter"] = round(typical, 5)
    if given.stated != "covariances":
        assumed += [
            f"{name} = {USUAL[name]:g}"
            for name in USUAL
            if name in DEGENERACY and getattr(given, name) is None
        ]
    return keys, [_UNCALIBRATED.format(assumed=", ".join(assumed))] * bool(assumed)


def _has_photometric_rows(loaded: LoadedStudy, model: SurveySection) -> bool:
    """Among the rows that `data.keep` leaves. A fault in the catalogue is left for its reader to explain."""
    if (data := loaded.study.data).file is None:
        return False
    try:
        source = TableSource(
            _with_section(loaded, model, Photoz()), "data", data.file, data.columns, simulated=True
        )
        source.keep(matching(source, {name: test for name, test in data.keep.items() if name != FILE}))
        fits = Fits.of(source, Photoz(), model.peculiar_velocity)
    except DataError:
        return False
    return bool(fits.stated.notable(fits.values["z"], model.peculiar_velocity).any())


def _with_section(loaded: LoadedStudy, model: SurveySection, section: Photoz) -> LoadedStudy:
    changed = model.model_copy(update={"photoz": section})
    return replace(loaded, study=loaded.study.model_copy(update={"model": changed}))
