"""A table of light-curve fits as the model's columns: a catalogue, simulated fits, or generated values."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from tauprobe.arrays import Columns, Floats, Integers, Mask, join, take
from tauprobe.errors import DataError, StudyError
from tauprobe.messages import Note, Reason
from tauprobe.models.protocols import Source
from tauprobe.models.survey.design import host_efficiencies
from tauprobe.models.survey.noise import COVARIANCES, ERRORS, covariance, error_columns, repaired
from tauprobe.models.survey.photoz.rows import read_columns
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.tables.plausibility import (
    impossible_values,
    warn_of_columns,
    warn_of_redshift_errors,
)
from tauprobe.models.survey.tables.salt_fits import X0_ZERO_POINT, read_salt_fits
from tauprobe.models.survey.tables.table_columns import ALIASES, FURTHER, KINDS, SPELLINGS
from tauprobe.row_filter import matching, values_found

__all__ = ["ALIASES", "FURTHER", "KINDS", "SPELLINGS", "assign_samples", "read"]

_STEP_MASS = 10.0
_MEASURED = ("z", "z_hel", "m", "x1", "c", *ERRORS, *COVARIANCES)


def read(
    section: SurveySection, source: Source, uses_host: bool, detects: Callable[[Columns], Mask] | None = None
) -> Columns:
    """A bad row of a catalogue is an error, unless `detects` would remove it anyway.

    A table of simulated fits is too large to mend by hand. Its failed fits, and its rows outside the samples and the
    bins, are dropped: from `source` too, so that its other columns still line up.
    """
    if source.generated and any(name in ERRORS for one in section.samples for name in one.cuts):
        raise StudyError(
            "simulated objects have no errors, so a cut on errors cannot apply to them; record it in their flag"
        )
    if source.generated and section.photoz is not None:
        raise StudyError(
            "a table of generated values has no measured redshifts, so it cannot correct for [model.photoz]. Use the "
            "survey's simulated fits, with no simulations.density, or leave [simulations] out"
        )
    fits, sample = _fits(source), assign_samples(section, source)
    z, outside = fits["z"], np.zeros(len(source), dtype=bool)
    if section.bins is not None and not source.generated:
        outside = (z < section.bins[0]) | (z > section.bins[-1])
    objects: Columns = {
        "sample": sample,
        "z": z,
        "z_hel": fits["z_hel"],
        "host": _host(section, source, z, sample) if uses_host else np.full(len(z), 0.5),
        **{name: fits[name] for name in _MEASURED[2:]},
    }
    if source.simulated:
        objects = _drop_unusable(source, objects, wanted=(sample >= 0) & ~outside)
    else:
        source.refuse(
            outside, "the redshift is outside model.bins; widen them, or drop such rows with data.keep"
        )
        _refuse_impossible(source, objects, detects)
    if source.generated:
        return objects
    warn_of_columns(source, objects)
    if section.photoz is None:
        warn_of_redshift_errors(source, objects["z"], section.peculiar_velocity)
    if not uses_host and not source.simulated:
        for index in (index for index, one in enumerate(section.samples) if one.host_efficiency):
            source.note(
                Note(
                    f"model.samples.{index}.host_efficiency has no effect, since the fit takes the catalogue's "
                    "redshifts as given, and nothing in the model depends on the host."
                )
            )
    matrix, broken = repaired(covariance(objects))
    if broken:
        source.note(
            Note(
                f"The covariance of {broken:,} {'simulated ' * source.simulated}rows is not positive definite; their "
                "correlations were reduced until it was."
            )
        )
    objects = {**objects, **error_columns(matrix)}
    if section.photoz is None:
        return objects
    return {**objects, **read_columns(section.photoz, source, objects, section.peculiar_velocity)}


def assign_samples(section: SurveySection, source: Source) -> Integers:
    """Each row belongs to the first sample whose `where` it meets. Only a simulated fit may have none, as −1."""
    sample = np.full(len(source), -1, dtype=np.int8)
    for index, one in enumerate(section.samples):
        free = sample < 0
        key = None if source.simulated else f"The `where` of the sample '{one.name}'"
        sample[free] = np.where(matching(source.subset(free), one.where, key), index, -1)
    if not source.simulated and (left := sample < 0).any():
        tested = dict.fromkeys(name for one in section.samples for name in one.where)
        found = "; ".join(values_found(source.subset(left), name) for name in tested)
        source.refuse(
            left,
            f"no sample's `where` takes such rows, in which {found}. Add a sample, or drop them with data.keep",
        )
    for index, one in enumerate(section.samples):
        if not np.any(sample == index) and not source.generated and not source.simulated:
            found = "".join(f"; {values_found(source, name)}" for name in one.where)
            source.note(
                f"No row belongs to the sample '{one.name}'{found}. Check its `where`, and the order of the samples."
            )
    return sample


def _fits(source: Source) -> Columns:
    files = list(source.by_file())
    if from_x0 := [file.label for file in files if not file.has("m") and file.has("x0") and source.has("m")]:
        source.note(
            Reason(
                f"The magnitudes of {', '.join(from_x0)} are {X0_ZERO_POINT} − 2.5 log10(x0), as SNANA's are, while "
                "the other files give their own. Fitters differ in that constant, and a difference biases the "
                "cosmology."
            )
        )
    return join([read_salt_fits(file) for file in files])


def _refuse_impossible(source: Source, objects: Columns, detects: Callable[[Columns], Mask] | None) -> None:
    seen = True if detects is None else detects(objects)
    faults = [(name, rows & seen, fault) for name, rows, fault in impossible_values(source, objects)]
    for _, rows, fault in faults:
        if rows.any():
            first = np.argmax(rows)
            names = dict.fromkeys(name for name, others, _ in faults if others[first])
            found = " and ".join(f"{source.written(name)} = {objects[name][first]:g}" for name in names)
            source.refuse(rows, f"{found}, which is {fault}")


def _drop_unusable(source: Source, objects: Columns, wanted: Mask) -> Columns:
    failed = np.any([np.isnan(objects[name]) for name in _MEASURED], axis=0)
    failed |= np.any([rows for _, rows, _ in impossible_values(source, objects)], axis=0)
    if not (usable := wanted & ~failed).any():
        raise DataError(
            f"{source.label} has no usable simulated fit: of {len(source):,} rows, {np.sum(~wanted):,} are outside "
            f"the samples or model.bins, and {np.sum(failed & wanted):,} have missing or impossible values"
        )
    if (failed := failed & wanted).any():
        source.note(
            Note(
                f"{failed.sum():,} of {wanted.sum():,} simulated fits have missing or impossible values, and were left "
                f"out: {source.places(failed)}."
            )
        )
    source.keep(usable)
    return take(objects, usable)


def _host(section: SurveySection, source: Source, z: Floats, sample: Integers) -> Floats:
    """The chance that the host is massive. With no mass, it is that among the hosts whose redshift is found."""
    mass = source.numbers("host_mass", allow_missing=True)
    error = (
        source.numbers("host_mass_err", allow_missing=True)
        if source.has("host_mass_err")
        else np.zeros(len(z))
    )
    source.refuse(mass > 20, "the host's mass is not a logarithm, in solar masses")
    _check_masses(section, source, mass, sample)
    chance = ndtr((mass - _STEP_MASS) / np.fmax(error, 1e-9))
    for index, one in enumerate(section.samples):
        unknown = ~(mass > 0) & (sample == index)
        low, high = host_efficiencies(one, z[unknown])
        chance[unknown] = (high + 1e-12) / (low + high + 2e-12)
    return np.asarray(chance)


def _check_masses(section: SurveySection, source: Source, mass: Floats, sample: Integers) -> None:
    known = mass > 0
    if not known.any():
        found = f"no row of {source.label} has a host mass ({source.written('host_mass')} is missing in all)"
        constrained = "mass_step" in section.fixed or "mass_step" in section.priors
        if section.mass_step is not None and not (constrained or source.generated or source.simulated):
            raise DataError(
                f"{found}, so no mass step can be fitted. Remove model.mass_step, or name the column of masses "
                'under [data]: columns = { host_mass = "..." }'
            )
        source.note(f"Nothing that depends on the host can be measured: {found}.")
        return
    if known.sum() >= 10 and np.ptp((mass[known] > _STEP_MASS).astype(int)) == 0:
        source.note(
            f"{source.label}: every host mass is on one side of {_STEP_MASS:g}, so nothing that depends on the "
            "host can be measured."
        )
    for index, one in enumerate(section.samples):
        if (rows := sample == index).any() and known[rows].mean() < 0.5:
            source.note(
                Note(
                    f"{source.label}: {np.sum(rows & ~known):,} of the {rows.sum():,} rows of the sample '{one.name}' "
                    "have no host mass. Each is given a chance of either kind of host."
                )
            )
