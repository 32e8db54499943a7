"""What the likelihood takes as given for each object: its sample, redshift, host and the shape of its errors.

Draws borrow these from the catalogue's own rows, so no model of the supernova rate enters the fit.
"""

from dataclasses import dataclass, field

import numpy as np

from tauprobe.arrays import Columns, Floats, join, take
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.error_dependence import ErrorDependence
from tauprobe.models.survey.grouping import Grouping
from tauprobe.models.survey.noise import ErrorLaw, covariance, error_bounds, typical_covariance
from tauprobe.models.survey.photoz import columns as photoz
from tauprobe.models.survey.section import Errors, HostEfficiency, SampleSection, SurveySection

_GENERATED_REDSHIFTS = 4096
_RATE_INDEX = 1.5
"""Simulated supernovae have a volumetric rate that rises as (1 + z) to this power."""
_LARGEST_TREND = 0.9
"""The most by which the trend in redshift may change a weight, as a fraction, so that weights stay positive."""


@dataclass(frozen=True)
class Design:
    rows: Columns
    """sample, z, z_hel and host, and any columns of photometric redshifts."""
    count: Floats
    """Detected objects that each row stands for or, if `generated`, objects before detection."""
    shape: Floats
    """The Cholesky factor of each row's covariance over m_err², with shape (3, 3, n)."""
    laws: tuple[ErrorLaw, ...]
    grouping: Grouping
    generated: bool
    dependence: ErrorDependence = field(default_factory=lambda: ErrorDependence({}))
    """What the stated errors add to the covariance of the noise, which is the one that `shape` and `laws` describe."""

    def noise(self, objects: Columns) -> Columns:
        """The objects with the covariance of their noise at a known redshift, in place of the stated one."""
        return self.dependence.removed(photoz.at_fixed_redshift(objects))

    def stated(self, objects: Columns) -> Columns:
        """The inverse of `noise`."""
        return photoz.as_stated(self.dependence.added(objects))

    @property
    def states_noise(self) -> bool:
        """Whether `noise` and `stated` change nothing."""
        return not self.dependence.regressions and not np.any(self.rows.get(photoz.IN_ERRORS, 0))

    def error_law(self, objects: Columns) -> tuple[Floats, Floats, Floats]:
        """Intercept, slope and scatter for each object."""
        intercept = np.empty(len(objects["z"]))
        for index, law in enumerate(self.laws):
            rows = objects["sample"] == index
            intercept[rows] = law.intercept(objects["z"][rows])
        slope, scatter = np.array([(law.slope, law.scatter) for law in self.laws]).T[:, objects["sample"]]
        return intercept, slope, scatter


def from_catalogue(section: SurveySection, distances: Distances, objects: Columns, weight: Floats) -> Design:
    width = section.group_width or 0.1 * (2000 / weight.sum()) ** 0.25
    grouping = Grouping.of(objects, weight, np.array(section.bins or [])[1:-1], distances, width)
    # Like rows stand together, so that evenly spread points share them out evenly.
    order = np.lexsort((objects["z"], grouping.groups(objects)))
    objects, weight = photoz.at_fixed_redshift(take(objects, order)), weight[order]
    # A sample whose law of errors is given has no dependence beyond that law.
    learned = [
        k for k, one in enumerate(section.samples) if one.errors is None and section.errors_at == "fitted"
    ]
    dependence = ErrorDependence.of(objects, weight, learned)
    bounds = dependence.bounds(objects, error_bounds(section.samples, objects["sample"], _shape(objects)))
    objects, laws = dependence.removed(objects), []
    for index, sample in enumerate(section.samples):
        if sample.errors is None and (rows := objects["sample"] == index).any():
            laws.append(
                ErrorLaw.learned(
                    take(objects, rows), weight[rows], bounds[:, rows], dependence.kept_scatter(index)
                )
            )
        else:
            laws.append(ErrorLaw.given(sample.errors or Errors()))
    given = {
        name: objects[name] for name in ("sample", "z", "z_hel", "host", *photoz.COLUMNS) if name in objects
    }
    return Design(
        given, weight, np.ascontiguousarray(_shape(objects)), tuple(laws), grouping, False, dependence
    )


def _shape(objects: Columns) -> Floats:
    return np.asarray(np.linalg.cholesky((covariance(objects) / objects["m_err"] ** 2).T).transpose(1, 2, 0))


def from_rates(section: SurveySection, distances: Distances, uses_host: bool) -> Design:
    """For simulating a catalogue. Half of all hosts are massive."""
    parts: list[Columns] = []
    counts, shapes = [], []
    for index, sample in enumerate(section.samples):
        low, high = sample.redshifts
        z = np.repeat(low + (high - low) * (np.arange(_GENERATED_REDSHIFTS) + 0.5) / _GENERATED_REDSHIFTS, 2)
        host = np.tile([0.0, 1.0], _GENERATED_REDSHIFTS)
        found = np.where(host > 0, *host_efficiencies(sample, z)[::-1])
        photometric = np.zeros(len(z), dtype=bool)
        if sample.spectroscopic != 1:
            chance = np.where(host > 0, *_by_host(sample.spectroscopic, z)[::-1])
            z, host, found = np.tile(z, 2), np.tile(host, 2), np.append(found * chance, found * (1 - chance))
            photometric = np.append(photometric, ~photometric)
        counts.append(distances.volume(z) * (1 + z) ** (_RATE_INDEX - 1) * found)
        parts.append(
            {
                "sample": np.full(len(z), index, dtype=np.int8),
                "z": z,
                "z_hel": z,
                "host": host if uses_host else np.full(len(z), 0.5),
                **({} if section.photoz is None else photoz.from_law(section.photoz, z, photometric)),
            }
        )
        errors = sample.errors or Errors()
        shapes.append(
            np.repeat(np.linalg.cholesky(typical_covariance(errors))[..., None] / errors.m, len(z), axis=2)
        )
    laws = tuple(ErrorLaw.given(sample.errors or Errors()) for sample in section.samples)
    one_group = Grouping(np.empty(0), {})
    return Design(
        join(parts), np.concatenate(counts), np.concatenate(shapes, axis=2), laws, one_group, generated=True
    )


def host_efficiencies(sample: SampleSection, z: Floats) -> tuple[Floats, Floats]:
    """For hosts of low and of high mass."""
    return _by_host(sample.host_efficiency or 1.0, z)


def _by_host(chance: float | HostEfficiency, z: Floats) -> tuple[Floats, Floats]:
    if not isinstance(chance, HostEfficiency):
        return np.full_like(z, chance), np.full_like(z, chance)
    return np.interp(z, chance.z, chance.low_mass), np.interp(z, chance.z, chance.high_mass)


def converted(objects: Columns, source: Design, target: Design) -> tuple[Columns, Floats]:
    """The draws with the errors that `target` would state, and the factor on each weight.

    The factor leaves out the ratio of the two models' `log_density`. It is 0 outside the groups of `target`.

    A design affects a draw in three ways, and each is changed here:

    - The dependence of the stated errors on the fitted values is a known transformation of the errors. That of `source`
      is undone and that of `target` applied, which leaves m, x1 and c as they were.
    - The law of errors is a density, so it enters as a ratio. The Kalman update (`noise.py`) splits a draw's density
      into the part that the model's `log_density` gives, and the density of the innovation, which is here.
    - The redshifts are those of the catalogue's rows. In each of the target's groups the weights are scaled to its
      number of objects, and given the linear trend in redshift that reproduces its mean redshift. That is the
      calibration estimator of Deville and Särndal (1992), J. Am. Stat. Assoc. 87, 376.
    """
    noise = source.noise(objects)
    log_ratio = _log_innovation(target, noise) - _log_innovation(source, noise)
    return target.stated(noise), np.exp(log_ratio) * _for_redshifts(objects, source, target)


def _log_innovation(design: Design, objects: Columns) -> Floats:
    """The log density of ln m_err given the measured m, up to a constant."""
    intercept, slope, scatter = design.error_law(objects)
    variance = (slope * objects["m_err"]) ** 2 + scatter**2
    innovation = np.log(objects["m_err"]) - intercept - slope * objects["m"]
    return np.asarray(-(innovation**2 / variance + np.log(variance)) / 2)


def _for_redshifts(objects: Columns, source: Design, target: Design) -> Floats:
    grouping = target.grouping
    size = int(grouping.groups(target.rows).max()) + 1

    def moments(design: Design) -> tuple[Floats, Floats, Floats]:
        """In each of the target's groups: the design's share of its objects, and their mean and variance of z."""
        covered = grouping.covers(design.rows)
        rows, count = take(design.rows, covered), design.count[covered] / design.count.sum()
        group = grouping.groups(rows)
        share = np.maximum(np.bincount(group, count, size), 1e-300)
        mean = np.bincount(group, count * rows["z"], size) / share
        return share, mean, np.bincount(group, count * (rows["z"] - mean[group]) ** 2, size) / share

    (share, mean, variance), (wanted_share, wanted_mean, _) = moments(source), moments(target)
    slope = np.divide(wanted_mean - mean, variance, out=np.zeros(size), where=variance > 1e-16)
    group = grouping.groups(objects)
    trend = np.clip(slope[group] * (objects["z"] - mean[group]), -_LARGEST_TREND, _LARGEST_TREND)
    return np.where(grouping.covers(objects), (wanted_share / share)[group] * (1 + trend), 0.0)
