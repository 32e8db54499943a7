"""Ia with a skewed stretch and host dust, after Brout & Scolnic (2021).

    c = c_int + E,        m = M + μ − α x1 + β c_int + (R_V + 1) E + N(0, σ²)

c_int and R_V are normal, and the reddening E = E(B−V) is exponential. As in UNITY (Rubin et al. 2015), the
exponential is written as four normals, and x1 as two. Within each, the scatter of R_V is a further variance of m.

The density is that of x1, times that of (u, c) given x1, where u = m + α x1 − β c − M − μ. The true u is
(R_V + 1 − β) E plus scatter, so each of the eight components is a bivariate normal.
"""

import math
from collections.abc import Set
from itertools import product
from typing import NamedTuple

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.laws.base import (
    BY_DISPLACEMENT,
    BY_Z_VARIANCE,
    ENTRIES,
    Gradient,
    StandardizableLaw,
    TrivariateNormal,
    with_redshift_noise,
)
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.section import Colour, Stretch, SurveySection
from tauprobe.models.survey.varying import Varying

Each = Floats | float
"""One value for each object, or one for all."""


class _Normals(NamedTuple):
    weight: Floats
    mean: Floats
    sd: Floats


EXPONENTIAL = _Normals(
    np.array([0.51633, 0.30520, 0.14338, 0.03509]),
    np.array([0.31457, 1.15932, 2.34217, 4.21555]),
    np.array([0.18472, 0.27921, 0.53446, 1.14695]),
)
"""Exp(1). Of the mixtures with its mean and variance, this gives (u, c) the least Kullback–Leibler divergence from
the exact law, under 0.01, for colour noise of 0.35 to 0.6 and R_V's scatter near 1."""
_NO_DUST = _Normals(np.ones(1), np.zeros(1), np.zeros(1))
_SIDES = np.array([[-1.0], [1.0]])
"""The normals of x1 have equal weights, means ∓ sd / 2 and variances ¾ sd² (1 ∓ k), so a skewness of 1.125 k.
The parameter `skew` is that skewness while it is small, and has no bounds."""
_MOST_SKEWNESS = 1.125


class _Local(NamedTuple):
    """The population at each object's host, redshift and sample."""

    x1_mean: Each
    x1_sd: Each
    x1_skew: Each
    c_mean: Each
    c_sd: Each
    reddening: Each = 0.0
    R_V: Each = 0.0
    R_V_sd: Each = 0.0


class Dusty(StandardizableLaw):
    def __init__(self, section: SurveySection, table: ParameterTable) -> None:
        dust = section.dust
        x1, c = section.x1 or Stretch(), section.c or Colour.usual(dust is not None)
        # Each has a scale and, if it is positive, a lower bound.
        properties = {
            "x1_mean": (x1.mean, 1.0, None, "x1_drift"),
            "x1_sd": (x1.sd, 0.33, 0.01, None),
            "x1_skew": (x1.skew, 1.0, None, None),
            "c_mean": (c.mean, 0.06, None, "c_drift"),
            "c_sd": (c.sd, 0.025, 1e-3, None),
        }
        if dust is not None:
            properties["reddening"] = dust.reddening, 0.04, 1e-3, None
            properties["R_V"] = dust.R_V, 1.2, None, None
            properties["R_V_sd"] = dust.R_V_sd, 0.6, 0.01, None
        self._properties = {}
        for name, how in properties.items():
            table.heading = "populations" if name.startswith(("x1", "c")) else "dust"
            self._properties[name] = Varying(table, section.samples, name, *how)
        table.heading = "standardization"
        table.add("error_scale", section.error_scale or 1.0, 0.2, 0.2, fitted=section.error_scale is not None)
        self._dust = _NO_DUST if dust is None else EXPONENTIAL
        self._parts = list(product(range(len(_SIDES)), range(len(self._dust.weight))))

    def weights(self, values: Values) -> list[float]:
        return [float(self._dust.weight[k]) / len(_SIDES) for _, k in self._parts]

    def error_scales(self, values: Values) -> list[float]:
        return [values["error_scale"]] * len(self._parts)

    def component(self, index: int, values: Values, objects: Columns, magnitude: Floats) -> TrivariateNormal:
        (side, k), local = self._parts[index], self._local(values, objects)
        alpha, beta, r_b = values["alpha"], values["beta"], local.R_V + 1
        x1, x1_variance = (both[side] for both in _stretch(local))
        reddening, spread = local.reddening * self._dust.mean[k], local.reddening * self._dust.sd[k]
        c_sd = np.hypot(local.c_sd, spread)
        # Given c, the split between intrinsic colour and dust is still uncertain, which scatters m.
        scatter = _grey_variance(values, objects) + local.R_V_sd**2 * (reddening**2 + spread**2)
        scatter = scatter + ((r_b - beta) * local.c_sd * spread / c_sd) ** 2

        mean, root = np.empty((3, len(magnitude))), np.zeros((3, 3, len(magnitude)))
        mean[0] = _stepped(values, objects, magnitude) - alpha * x1 + beta * local.c_mean + r_b * reddening
        mean[1], mean[2] = x1, local.c_mean + reddening
        root[0, 0], root[1, 1], root[2, 2] = np.sqrt(scatter), np.sqrt(x1_variance), c_sd
        root[0, 1], root[0, 2] = -alpha * root[1, 1], (beta * local.c_sd**2 + r_b * spread**2) / c_sd
        return TrivariateNormal(mean, root)

    def log_density(
        self, values: Values, objects: Columns, magnitude: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        local = self._local(values, objects)
        terms = _Terms(self._dust, values, local, objects, _stepped(values, objects, magnitude))
        log, share = terms.log_density()
        if not wanted:
            return log, {}
        slopes = terms.derivatives(share)
        gradient = {name: slopes[name] for name in ("M", "alpha", "beta")}
        if BY_DISPLACEMENT in wanted:
            gradient |= terms.along_displacement(share, values)
            # `error_scale` leaves the redshift's part of the noise as it is.
            slopes["log_noise"] -= objects["z_variance"] * gradient[BY_Z_VARIANCE]
        gradient["error_scale"] = slopes["log_noise"] * (2 / values["error_scale"])
        gradient["sigma_int"] = 2 * values["sigma_int"] * slopes["variance"]
        widening = 2 * values["mass_step"] * objects["step_variance"]
        gradient["mass_step"] = slopes["M"] * objects["step"] + slopes["variance"] * widening
        for name, varying in self._properties.items():
            gradient |= varying.gradient(values, objects, getattr(local, name), slopes[name], wanted)
        return log, gradient

    def standardize(self, values: Values, objects: Columns) -> tuple[Floats, Floats]:
        """m less its expectation given the measured x1 and c."""
        local = self._local(values, objects)
        return _Terms(self._dust, values, local, objects, _stepped(values, objects, np.zeros(1))).residual()

    def _local(self, values: Values, objects: Columns) -> _Local:
        return _Local(**{name: one.at(values, objects) for name, one in self._properties.items()})


def _stretch(local: _Local) -> tuple[Floats, Floats]:
    """The mean and the variance of x1 in each of its two normals."""
    asymmetry = local.x1_skew / np.sqrt(local.x1_skew**2 + _MOST_SKEWNESS**2)
    return local.x1_mean + _SIDES / 2 * local.x1_sd, 0.75 * local.x1_sd**2 * (1 + _SIDES * asymmetry)


def _stepped(values: Values, objects: Columns, magnitude: Floats) -> Floats:
    return magnitude + values["mass_step"] * objects["step"]


def _grey_variance(values: Values, objects: Columns) -> Floats:
    unknown_host = values["mass_step"] ** 2 * objects["step_variance"]
    return objects["distance_variance"] + unknown_host + values["sigma_int"] ** 2


class _Terms:
    """Each component's residual and covariance in (u, c), given x1. The axes are x1's normal, E's, and objects."""

    def __init__(
        self, dust: _Normals, values: Values, local: _Local, objects: Columns, magnitude: Floats
    ) -> None:
        if (square := values["error_scale"] ** 2) != 1:
            objects = {**objects, **{name: square * objects[name] for name in ENTRIES}}
        objects = with_redshift_noise(objects)
        alpha, beta, xc = values["alpha"], values["beta"], objects["xc"]
        self._dust, self._local, self._objects = dust, local, objects
        self._excess = excess = local.R_V + 1 - beta
        # The noise of u, and its covariances with that of x1 and c.
        self._ux = ux = objects["mx"] + alpha * objects["xx"] - beta * xc
        self._uc = uc = objects["mc"] + alpha * xc - beta * objects["cc"]
        self._noise = uu = objects["mm"] + alpha * (objects["mx"] + ux) - beta * (objects["mc"] + uc)

        x1_mean, self._x1_variance = _stretch(local)
        self._x1_residual = objects["x1"] - x1_mean
        self._precision = precision = 1 / (objects["xx"] + self._x1_variance)
        self._pull = pull = self._x1_residual * precision

        u = objects["m"] + alpha * objects["x1"] - beta * objects["c"] - magnitude
        mean, variance = dust.mean[:, None] * local.reddening, dust.sd[:, None] ** 2 * local.reddening**2
        of_u = excess**2 * variance + local.R_V_sd**2 * (mean**2 + variance)
        self._u = (u - ux * pull)[:, None] - excess * mean
        self._c = (objects["c"] - local.c_mean - xc * pull)[:, None] - mean
        self._uu = (uu + _grey_variance(values, objects) - ux**2 * precision)[:, None] + of_u
        self._u_c = (uc - ux * xc * precision)[:, None] + excess * variance
        self._cc = (objects["cc"] + local.c_sd**2 - xc**2 * precision)[:, None] + variance

    def log_density(self) -> tuple[Floats, Floats]:
        """Also each component's share of the density."""
        inverse = self._inverse = 1 / (self._uu * self._cc - self._u_c**2)
        self._by_u = (self._cc * self._u - self._u_c * self._c) * inverse
        self._by_c = (self._uu * self._c - self._u_c * self._u) * inverse
        square = self._by_u * self._u + self._by_c * self._c + (self._pull * self._x1_residual)[:, None]
        least = square.min(axis=(0, 1))
        share = np.exp(0.5 * (least - square))
        share *= np.sqrt(inverse * self._precision[:, None])
        share *= self._dust.weight[:, None]
        total = share.sum(axis=(0, 1))
        share *= 1 / total
        return np.log(total) - least / 2 - (1.5 * math.log(2 * math.pi) + math.log(len(_SIDES))), share

    def derivatives(self, share: Floats) -> Gradient:
        """By M, α, β, the grey variance, ln of a factor on the noise's covariance, and each of the local properties."""
        local, objects, dust, excess = self._local, self._objects, self._dust, self._excess
        # By the means of u and c; twice that by their variances; and by their covariance.
        by_u, by_c, scaled = share * self._by_u, share * self._by_c, share * self._inverse
        by_uu = by_u * self._by_u - scaled * self._cc
        by_cc = by_c * self._by_c - scaled * self._uu
        by_uc = by_u * self._by_c + scaled * self._u_c

        def over_dust(factor: Floats, terms: Floats) -> Floats:
            return np.asarray(np.tile(factor, len(_SIDES)) @ terms.reshape(-1, terms.shape[-1]))

        u_mean, c_mean = over_dust(dust.mean, by_u), over_dust(dust.mean, by_c)
        uu_variance, uc_variance, cc_variance = (over_dust(dust.sd**2, one) for one in (by_uu, by_uc, by_cc))
        uu_square = over_dust(dust.mean**2, by_uu) + uu_variance
        by_excess = local.reddening * (u_mean + local.reddening * (excess * uu_variance + uc_variance))
        widening = (
            excess * (excess * uu_variance + 2 * uc_variance) + cc_variance + local.R_V_sd**2 * uu_square
        )

        # From here on, the first axis is x1's normal.
        u, c, uu, uc, cc, side = (one.sum(axis=1) for one in (by_u, by_c, by_uu, by_uc, by_cc, share))
        ux, xc, pull, precision = self._ux, objects["xc"], self._pull, self._precision
        by_pull, along_u = ux * u + xc * c, ux * uu + xc * uc
        by_mean = side * pull - precision * by_pull
        twice_by_variance = pull * (by_mean - precision * by_pull) - side * precision
        twice_by_variance += precision**2 * (ux * along_u + xc * (ux * uc + xc * cc))
        by_ux = (u * pull - precision * along_u).sum(axis=0)
        by_xc = (c * pull - precision * (ux * uc + xc * cc)).sum(axis=0)
        u, c, uu, uc, cc = (one.sum(axis=0) for one in (u, c, uu, uc, cc))

        by_log_sd = (twice_by_variance * self._x1_variance).sum(axis=0)
        square = local.x1_skew**2 + _MOST_SKEWNESS**2
        by_asymmetry = 0.375 * local.x1_sd**2 * (twice_by_variance[1] - twice_by_variance[0])
        return {
            "M": u,
            "variance": uu / 2,
            "log_noise": (
                uu * self._noise + cc * objects["cc"] + twice_by_variance.sum(axis=0) * objects["xx"]
            )
            / 2
            + (uc * self._uc + by_ux * ux + by_xc * xc),
            "alpha": uu * ux + by_ux * objects["xx"] + uc * xc - u * objects["x1"],
            "beta": u * objects["c"] - uu * self._uc - by_ux * xc - uc * objects["cc"] - by_excess,
            "x1_mean": by_mean[0] + by_mean[1],
            "x1_sd": (by_mean[1] - by_mean[0]) / 2 + by_log_sd / local.x1_sd,
            "x1_skew": by_asymmetry * (_MOST_SKEWNESS**2 / (square * np.sqrt(square))),
            "c_mean": c,
            "c_sd": cc * local.c_sd,
            "reddening": excess * u_mean + c_mean + local.reddening * widening,
            "R_V": by_excess,
            "R_V_sd": uu_square * (local.R_V_sd * local.reddening**2),
        }

    def along_displacement(self, share: Floats, values: Values) -> Gradient:
        """The derivatives by a change of the mean along g, and by one of the variance along it."""
        objects = self._objects
        x1, c = objects["g_x1"], objects["g_c"]
        u, explained = objects["g_m"] + values["alpha"] * x1 - values["beta"] * c, x1 * self._precision
        u, c = (u - self._ux * explained)[:, None], (c - objects["xc"] * explained)[:, None]
        slope = (x1 * self._pull)[:, None] + u * self._by_u + c * self._by_c
        square = (self._cc * u**2 - self._u_c * (2 * u * c) + self._uu * c**2) * self._inverse
        square += (x1 * explained)[:, None]
        return {
            BY_DISPLACEMENT: np.sum(share * slope, axis=(0, 1)),
            BY_Z_VARIANCE: np.sum(share * (slope**2 - square), axis=(0, 1)) / 2,
        }

    def residual(self) -> tuple[Floats, Floats]:
        """u less its mean given x1 and c, and its variance given them."""
        square = self._c**2 / self._cc + (self._pull * self._x1_residual)[:, None]
        share = np.exp((square.min(axis=(0, 1)) - square) / 2) * np.sqrt(self._precision[:, None] / self._cc)
        share *= self._dust.weight[:, None]
        share /= share.sum(axis=(0, 1))
        slope = self._u_c / self._cc
        each = self._u - slope * self._c
        mean = np.sum(share * each, axis=(0, 1))
        return mean, np.sum(share * (self._uu - slope * self._u_c + (each - mean) ** 2), axis=(0, 1))
