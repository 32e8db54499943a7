"""A population as it appears at a photometric redshift.

Given the measured redshift z, its error is e = b + ε, with the bias b = bias + slope × (z − 0.5) and

    ε ~ (1 − f) N(0, σ²) + f N(0, k² σ²).

The object is displaced by e g (see `columns.py`). So each normal of the population's law gives two, a core and a
tail, whose means move by b g and whose covariances grow by σ² ggᵀ and k² σ² ggᵀ. The bias also moves m by
½ b² d²μ/dz², so that the population is that at the redshift z − b.

The bias is a parameter of the density, and so of S̄ as well: the draws or simulated rows at a measured redshift are
reweighted to the population at z − b. The selection stays the same function of the measured values. That is exact
for cuts and for classifiers, which see those. It holds for a trigger too, since a light curve is unchanged along d.

With y = T⁻¹ (residual) for a normal of covariance T, the derivative of its log density by b is gᵀy, and that by σ²
is ½ [(gᵀy)² − gᵀT⁻¹g].
"""

import math
from collections.abc import Set

import numpy as np
from scipy.special import ndtri

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.laws.base import (
    BY_DISPLACEMENT,
    BY_Z_VARIANCE,
    Gradient,
    PopulationLaw,
    StandardizableLaw,
    TrivariateNormal,
)
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.photoz.columns import DISPLACEMENT, SCATTER
from tauprobe.models.survey.photoz.section import USUAL_TAIL_FRACTION, USUAL_TAIL_WIDTH, Photoz

BIAS, SLOPE = "photoz_bias", "photoz_bias_slope"
LOG_SCALE, LOG_TAIL = "photoz_log_scale", "photoz_tail_log_fraction"


def add_parameters(section: Photoz, table: ParameterTable) -> None:
    """Each has a broad prior, since a catalogue may have too few photometric objects to measure it."""
    table.heading, slope = "photometric redshifts", section.bias_slope
    table.add(BIAS, section.bias, 0.03, prior=(section.bias, 0.05))
    table.add(SLOPE, slope or 0.0, 0.1, fitted=slope is not None, prior=(slope or 0.0, 0.1))
    table.add(LOG_SCALE, 0.0, 0.7, prior=(0.0, 1.0))
    log_fraction = math.log(section.tail_fraction or USUAL_TAIL_FRACTION)
    table.add(LOG_TAIL, log_fraction, 1.5, upper=math.log(0.5), prior=(log_fraction, 1.0))


class Photometric(PopulationLaw):
    """The components of the core come first. A broad population, as of contaminants, needs no `tail`."""

    def __init__(self, law: PopulationLaw, section: Photoz, tail: bool = False) -> None:
        self._law = law
        self._widths = [1.0, section.tail_width or USUAL_TAIL_WIDTH] if tail else [1.0]

    def weights(self, values: Values) -> list[float]:
        return [share * weight for share in self._shares(values) for weight in self._law.weights(values)]

    def error_scales(self, values: Values) -> list[float]:
        return self._law.error_scales(values) * len(self._widths)

    def component(self, index: int, values: Values, objects: Columns, magnitude: Floats) -> TrivariateNormal:
        part, own = divmod(index, len(self._law.weights(values)))
        bias, g = _bias(values, objects), _displacement(objects)
        mean, root = self._law.component(own, values, objects, _curved(objects, magnitude, bias))
        spread = g * (self._widths[part] * _scatter(values, objects))
        return TrivariateNormal(mean + bias * g, _widened(root, spread))

    def redshift_error(
        self, index: int, values: Values, objects: Columns, deviates: Floats, root: Floats, uniform: Floats
    ) -> Floats:
        """Draws of e, for objects that lie at `deviates` from the mean of a component with this `root`."""
        scatter = self._widths[index // len(self._law.weights(values))] * _scatter(values, objects)
        spread, pull = _whitened(root, scatter * _displacement(objects)), _whitened(root, deviates)
        left = np.sqrt(np.maximum(1 - np.sum(spread**2, axis=0), 0))
        return np.asarray(
            _bias(values, objects) + scatter * (np.sum(spread * pull, axis=0) + left * ndtri(uniform))
        )

    def log_density(
        self, values: Values, objects: Columns, magnitude: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        # Draws come sorted by group, so many chunks of them hold only spectroscopic objects.
        if not objects[SCATTER].any():
            return self._law.log_density(values, objects, magnitude, wanted)
        bias, variance = _bias(values, objects), _scatter(values, objects) ** 2
        debiased, magnitude = _debiased(objects, bias), _curved(objects, magnitude, bias)
        asked = {*wanted, BY_DISPLACEMENT, BY_Z_VARIANCE} if wanted else wanted
        parts = [
            self._law.log_density(values, _noisier(debiased, width**2 * variance), magnitude, asked)
            for width in self._widths
        ]
        log, gradient = parts[0] if len(parts) == 1 else self._mixed(values, parts[0], parts[1], asked)
        if not wanted:
            return log, {}
        by_bias = gradient.pop(BY_DISPLACEMENT) + gradient["M"] * (2 * bias * objects["distance_curvature"])
        gradient[LOG_SCALE] = 2 * variance * gradient.pop(BY_Z_VARIANCE)
        return log, gradient | {BIAS: by_bias, SLOPE: by_bias * objects["z_offset"]}

    def _mixed(
        self, values: Values, core: tuple[Floats, Gradient], tail: tuple[Floats, Gradient], wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        fraction, in_tail = math.exp(values[LOG_TAIL]), tail[0] + values[LOG_TAIL]
        log = np.logaddexp(core[0] + math.log1p(-fraction), in_tail)
        if not wanted:
            return log, {}
        share = np.exp(in_tail - log)
        rest, of_tail = 1 - share, tail[1] | {BY_Z_VARIANCE: self._widths[1] ** 2 * tail[1][BY_Z_VARIANCE]}
        gradient = {
            name: rest * core[1][name] + share * of_tail[name] for name in core[1].keys() & {*wanted, "M"}
        }
        return log, gradient | {LOG_TAIL: (share - fraction) / (1 - fraction)}

    def _shares(self, values: Values) -> list[float]:
        fraction = math.exp(values[LOG_TAIL])
        return [1.0] if len(self._widths) == 1 else [1 - fraction, fraction]


class PhotometricIa(Photometric, StandardizableLaw):
    def __init__(self, law: StandardizableLaw, section: Photoz) -> None:
        super().__init__(law, section, tail=True)
        self._ia = law

    def standardize(self, values: Values, objects: Columns) -> tuple[Floats, Floats]:
        """The estimate is of M + μ at the measured redshift, and its variance includes the redshift's error."""
        bias = _bias(values, objects)
        variance = np.dot(self._shares(values), np.square(self._widths)) * _scatter(values, objects) ** 2
        standardized, total = self._ia.standardize(values, _noisier(_debiased(objects, bias), variance))
        return standardized - bias**2 * objects["distance_curvature"], total


def _bias(values: Values, objects: Columns) -> Floats:
    return np.asarray((values[BIAS] + values[SLOPE] * objects["z_offset"]) * (objects[SCATTER] > 0))


def _scatter(values: Values, objects: Columns) -> Floats:
    return np.asarray(math.exp(values[LOG_SCALE]) * objects[SCATTER])


def _displacement(objects: Columns) -> Floats:
    return np.array([objects[name] for name in DISPLACEMENT])


def _curved(objects: Columns, magnitude: Floats, bias: Floats) -> Floats:
    return np.asarray(magnitude + bias**2 * objects["distance_curvature"])


def _debiased(objects: Columns, bias: Floats) -> Columns:
    pairs = zip(("m", "x1", "c"), DISPLACEMENT, strict=True)
    return {**objects, **{name: objects[name] - bias * objects[g] for name, g in pairs}}


def _noisier(objects: Columns, variance: Floats) -> Columns:
    """With the part of the covariance that is due to the redshift, which a law adds to the noise."""
    g = [objects[name] for name in DISPLACEMENT]
    scaled = [variance * one for one in g]
    added = {f"redshift_{'mxc'[i]}{'mxc'[j]}": scaled[i] * g[j] for i in range(3) for j in range(i, 3)}
    return {**objects, **added, "z_variance": variance}


def _widened(root: Floats, spread: Floats) -> Floats:
    """The upper triangular root of LLᵀ + ssᵀ for an upper triangular L, by Givens rotations."""
    root, spread = root.copy(), spread.copy()
    for k in 2, 1, 0:
        length = np.hypot(root[k, k], spread[k])
        cosine, sine = root[k, k] / length, spread[k] / length
        root[:, k], spread = cosine * root[:, k] + sine * spread, cosine * spread - sine * root[:, k]
    return root


def _whitened(root: Floats, values: Floats) -> Floats:
    """L⁻¹ values, for an upper triangular L."""
    c = values[2] / root[2, 2]
    x1 = (values[1] - root[1, 2] * c) / root[1, 1]
    return np.array([(values[0] - root[0, 1] * x1 - root[0, 2] * c) / root[0, 0], x1, c])
