"""Turns drawn objects into noisy photometry."""

from collections.abc import Sequence

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, length
from tauprobe.errors import StudyError
from tauprobe.lightcurves.fluxes import Band, FluxTable
from tauprobe.lightcurves.keyed import Dice, Use
from tauprobe.lightcurves.library import Locate, load_bandpass, load_salt, load_templates
from tauprobe.lightcurves.photometry import Photometry, codes, flux_of
from tauprobe.lightcurves.section import EVERY, HIGHEST_REDSHIFT, NO_SCHEDULE, LightcurvesSection
from tauprobe.lightcurves.visits import Cadence, Schedule, Visits, read_visits
from tauprobe.models.model import TRUE_TYPE

COLUMNS = ("z", "m", "x1", "c", TRUE_TYPE)
"""The columns on which a light curve depends. Where the model has no x1 or c, they are 0."""

_POINTS_AT_ONCE = 1 << 20
_BRIGHTEST = 5.0


class Renderer:
    """The first of the `populations` is Ia and follows SALT. The others follow templates."""

    def __init__(self, section: LightcurvesSection, populations: Sequence[str], locate: Locate) -> None:
        if not section.renders:
            raise StudyError(
                f"lightcurves: {NO_SCHEDULE}, or name a simulation's own in simulations.lightcurves"
            )
        self._section = section
        written = _templates_by_population(section, populations[1:])
        self.notes: tuple[str, ...] = ()
        """What the user should be told about how the table of visits was read."""
        self._schedule: Schedule
        if section.cadence is None:
            table = read_visits(section, locate(str(section.visits)))
            self._schedule, self.notes = table, table.notes
        else:
            self._schedule = Cadence(section, section.cadence)
        self.objects_at_once = max(1, _POINTS_AT_ONCE // self._schedule.most_visits)
        """How many objects `render` can take in bounded memory."""
        bands = [Band.of(load_bandpass(name, locate)) for name in section.bands.values()]
        salt = load_salt(section.salt, locate)
        self._tables = [FluxTable(salt.source, bands, True, salt.mag_offset)]
        spans: dict[tuple[str, ...], tuple[int, int]] = {}
        for names in dict.fromkeys(written):
            sources = load_templates(list(names), locate)
            spans[names] = (len(self._tables), len(sources))
            self._tables += [FluxTable(source, bands, False, salt.mag_offset) for source in sources]
        self._first, self._choices = np.transpose([(0, 1), *(spans[names] for names in written)])

    def render(self, objects: Columns) -> Photometry:
        section, objects = self._section, self._completed(objects)
        dice = self._dice(objects)
        visits = self._schedule.visits(dice)
        flux = self.true_flux(objects, visits)
        error = np.hypot(flux_of(visits.depth) / 5, section.error_floor * flux)
        flux += error * dice[visits.owner].normal(Use.NOISE, visits.number)
        count = np.bincount(visits.owner, minlength=length(objects))
        band = codes("".join(section.bands))[visits.band]
        curves = Photometry(count, visits.mjd, band, _single(flux), _single(error))
        return curves.detections(section.min_snr)

    def _completed(self, objects: Columns) -> Columns:
        defaults = {"z": self._section.redshift, "x1": 0.0, "c": 0.0}
        whole = {
            name: np.asarray(
                objects[name] if name in objects else np.full(length(objects), defaults[name]), float
            )
            for name in COLUMNS
        }
        if (outside := ~((whole["z"] >= 0) & (whole["z"] <= HIGHEST_REDSHIFT))).any():
            raise StudyError(
                f"an object has z = {whole['z'][outside.argmax()]:g}, but light curves are rendered from "
                f"0 to {HIGHEST_REDSHIFT:g}. Narrow the model's redshifts"
            )
        if (whole["m"] < _BRIGHTEST).any():
            raise StudyError(
                f"an object has m = {whole['m'].min():.3g}, but [lightcurves] needs apparent magnitudes. "
                "Give the model a distance modulus and absolute magnitudes, such as mu = 37.8 and M = -19.2"
            )
        if (unknown := ~np.isin(whole[TRUE_TYPE], np.arange(len(self._first)))).any():
            raise StudyError(
                f"an object has {TRUE_TYPE} = {whole[TRUE_TYPE][unknown.argmax()]:g}, but the model's "
                f"populations are numbered 0 to {len(self._first) - 1}. Correct that column"
            )
        return whole

    def _dice(self, objects: Columns) -> Dice:
        return Dice.of([objects[name] for name in COLUMNS], self._section.seed)

    def true_flux(self, objects: Columns, visits: Visits) -> Floats:
        """The flux at each visit, with no noise. The objects must have all the `COLUMNS`."""
        population: Integers = objects[TRUE_TYPE].astype(np.intp)
        choice = (self._dice(objects).uniform(Use.TEMPLATE) * self._choices[population]).astype(np.intp)
        source = self._first[population] + choice
        flux, at_point = np.zeros(len(visits.owner)), source[visits.owner]
        for number in np.unique(source):
            points = np.flatnonzero(at_point == number)
            z, x1, c = (objects[name][visits.owner[points]] for name in ("z", "x1", "c"))
            band, days, mwebv = visits.band[points], visits.days[points], visits.mwebv[points]
            flux[points] = self._tables[number].flux(band, days, z, x1, c, mwebv)
        return np.asarray(flux * (10 ** (-0.4 * objects["m"]))[visits.owner])


def _templates_by_population(section: LightcurvesSection, others: Sequence[str]) -> list[tuple[str, ...]]:
    for name in section.templates:
        if name not in (EVERY, *others):
            raise StudyError(
                f"lightcurves.templates names '{name}', but the model's contaminants are: "
                f"{', '.join(others) or 'none'}"
            )
    chosen = [tuple(section.templates.get(name) or section.templates.get(EVERY, ())) for name in others]
    if not all(chosen):
        raise StudyError(
            f"lightcurves.templates has none for the population '{others[chosen.index(())]}'. List sncosmo's "
            'names or files, as in templates = ["s11-2005lc", "v19-2007y"]'
        )
    return chosen


def _single(values: Floats) -> Floats:
    """The values rounded to single precision, so that machines that differ in the last bits share cached answers."""
    return values.astype(np.float32).astype(np.float64)
