"""Importance weights that adapt draws made for one catalogue's design to another catalogue's.

A design (`design.py`) affects a draw in three ways, and each is changed here:

- The dependence of the stated errors on the fitted values is a known transformation of the errors. The first design's
  is undone and the second's applied, which leaves m, x1 and c as they were.
- The law of errors is a density, so it enters as a ratio. The Kalman update (`noise.py`) splits a draw's density into
  the part that the model's `log_density` gives and the density of the innovation, which is here.
- The redshifts are those of the catalogue's rows. In each of the second design's groups the weights are scaled to its
  number of objects, and given the linear trend in redshift that reproduces its mean redshift. That is the calibration
  estimator of Deville and Särndal (1992), J. Am. Stat. Assoc. 87, 376.
"""

import numpy as np

from tauprobe.arrays import Columns, Floats, take
from tauprobe.models.survey.design import Design

_LARGEST_TREND = 0.9
"""The most by which the trend in redshift may change a weight, as a fraction, so that weights stay positive."""


def converted(objects: Columns, source: Design, target: Design) -> tuple[Columns, Floats]:
    """The draws with the errors that `target` would state, and the factor on each weight.

    The factor leaves out the ratio of the two models' `log_density`. It is 0 outside the groups of `target`.
    """
    noise = source.dependence.removed(objects)
    log_ratio = _log_innovation(target, noise) - _log_innovation(source, noise)
    return target.dependence.added(noise), np.exp(log_ratio) * _for_redshifts(objects, source, target)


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
