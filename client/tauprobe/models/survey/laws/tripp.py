"""Mixtures of normals that obey Tripp's (1998) relation, m = M + μ − α x1 + β c + N(0, σ²).

With e = (1, 0, 0), u = (−α, 1, 0) and v = (β, 0, 1), a component's true (m, x1, c) has mean m0 e + x̄1 u + c̄ v and
covariance σ² eeᵀ + σ_x² uuᵀ + σ_c² vvᵀ. Adding the noise gives T. With y = T⁻¹ (residual), the derivative of the
log density by the mean is y, and by T it is (yyᵀ − T⁻¹) / 2.
"""

import math
from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.laws.base import (
    BY_DISPLACEMENT,
    BY_Z_VARIANCE,
    Gradient,
    PopulationLaw,
    StandardizableLaw,
    TrivariateNormal,
    with_redshift_noise,
)
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.section import Component, Subtype, SurveySection


@dataclass(frozen=True)
class _Names:
    """The parameter in each role of one component."""

    weight: str
    offset: str
    sigma: str
    alpha: str
    beta: str
    x1_mean: str
    x1_sd: str
    c_mean: str
    c_sd: str


class _Shift(NamedTuple):
    """What each object's covariates add to every component."""

    m: Floats
    x1: Floats | float
    c: Floats | float
    variance: Floats
    """Of m."""


class _Mixture(PopulationLaw):
    _parts: list[_Names]
    _shifted_roles: tuple[str, ...] = ("offset",)
    """Those whose derivatives also give the ones by M and by the parameters of `_shift`."""

    def weights(self, values: Values) -> list[float]:
        total = sum(values[part.weight] for part in self._parts)
        return [values[part.weight] / total for part in self._parts]

    def component(self, index: int, values: Values, objects: Columns, magnitude: Floats) -> TrivariateNormal:
        part, shift = self._parts[index], self._shift(values, objects, magnitude)
        root = np.zeros((3, 3, len(magnitude)))
        root[0, 0] = np.sqrt(values[part.sigma] ** 2 + shift.variance)
        root[1, 1], root[0, 1] = values[part.x1_sd], -values[part.alpha] * values[part.x1_sd]
        root[2, 2], root[0, 2] = values[part.c_sd], values[part.beta] * values[part.c_sd]
        return TrivariateNormal(np.array(np.broadcast_arrays(*_mean(part, values, shift))), root)

    def log_density(
        self, values: Values, objects: Columns, magnitude: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        parts, weights, shift = self._parts, self.weights(values), self._shift(values, objects, magnitude)
        objects = with_redshift_noise(objects)
        each = [_log_normal(part, values, objects, shift, self._roles(part, wanted)) for part in parts]
        log, shares = each[0][0], np.ones((1, 1))
        if len(parts) > 1:
            logs = np.array([own + math.log(weight) for (own, _), weight in zip(each, weights, strict=True)])
            largest = logs.max(axis=0)
            shares = np.exp(logs - largest)
            total = shares.sum(axis=0)
            log, shares = largest + np.log(total), shares / total
        if not wanted:
            return log, {}

        by_name: Gradient = {}
        by_role: Gradient = {}
        for part, weight, (_, roles), share in zip(parts, weights, each, shares, strict=True):
            if part.weight in wanted:
                by_name[part.weight] = (share - weight) / values[part.weight]
            for role, derivative in roles.items():
                weighted = derivative if len(parts) == 1 else derivative * share
                by_role[role] = by_role[role] + weighted if role in by_role else weighted
                if (name := getattr(part, role, "")) in wanted:
                    # A parameter that all components share has the running sum.
                    by_name[name] = by_role[role] if name == getattr(parts[0], role) else weighted
        by_name |= {name: by_role[name] for name in (BY_DISPLACEMENT, BY_Z_VARIANCE) if name in wanted}
        return log, by_name | {"M": by_role["offset"]} | self._through_shift(values, objects, by_role)

    def _roles(self, part: _Names, wanted: Set[str]) -> Set[str]:
        own = {role for role, name in vars(part).items() if name in wanted and role != "weight"}
        return {*own, *self._shifted_roles, *({BY_DISPLACEMENT} & set(wanted))} if wanted else set()

    def _shift(self, values: Values, objects: Columns, magnitude: Floats) -> _Shift:
        return _Shift(magnitude, 0.0, 0.0, objects["distance_variance"])

    def _through_shift(self, values: Values, objects: Columns, by_role: Gradient) -> Gradient:
        return {}


class Subtypes(_Mixture, StandardizableLaw):
    """Ia whose components share α, β and σ, a mass step and the drifts of x1 and c."""

    _shifted_roles = "offset", "variance", "x1_mean", "c_mean"

    def __init__(self, section: SurveySection, table: ParameterTable) -> None:
        self._parts = []
        for k, subtype in enumerate(section.subtypes):
            prefix = "" if len(section.subtypes) == 1 else f"{subtype.name or f'Ia{k + 1}'}_"
            # Weights and offsets are relative to the first subtype's.
            weight = table.add(f"{prefix}weight", subtype.weight, subtype.weight, lower=1e-6, fitted=k > 0)
            fitted = k > 0 and subtype.offset is not None
            offset = table.add(f"{prefix}offset", subtype.offset or 0.0, 0.15, fitted=fitted)
            shape = _add_shape(table, prefix, subtype, fitted=True)
            self._parts.append(_Names(weight, offset, "sigma_int", "alpha", "beta", *shape))

    def standardize(self, values: Values, objects: Columns) -> tuple[Floats, Floats]:
        alpha, beta, shift = values["alpha"], values["beta"], self._shift(values, objects, np.zeros(1))
        objects = with_redshift_noise(objects)
        offset = np.dot(self.weights(values), [values[part.offset] for part in self._parts])
        noise = objects["mm"] + alpha**2 * objects["xx"] + beta**2 * objects["cc"]
        noise += 2 * (alpha * objects["mx"] - beta * objects["mc"] - alpha * beta * objects["xc"])
        standardized = objects["m"] + alpha * objects["x1"] - beta * objects["c"] - offset - shift.m
        return standardized, noise + shift.variance + values["sigma_int"] ** 2

    def _shift(self, values: Values, objects: Columns, magnitude: Floats) -> _Shift:
        x1, c = (
            values[name] * objects["z_offset"] if values[name] else 0.0 for name in ("x1_drift", "c_drift")
        )
        step = values["mass_step"]
        variance = objects["distance_variance"] + step**2 * objects["step_variance"]
        return _Shift(magnitude + step * objects["step"], x1, c, variance)

    def _through_shift(self, values: Values, objects: Columns, by_role: Gradient) -> Gradient:
        widening = 2 * values["mass_step"] * objects["step_variance"]
        return {
            "mass_step": by_role["offset"] * objects["step"] + by_role["variance"] * widening,
            "x1_drift": by_role["x1_mean"] * objects["z_offset"],
            "c_drift": by_role["c_mean"] * objects["z_offset"],
        }


class Contaminants(_Mixture):
    """Each component has its own relation, and is fixed unless the study frees it."""

    def __init__(
        self, name: str, components: list[Component], table: ParameterTable, fit_offset: bool = False
    ) -> None:
        self._parts = []
        for k, part in enumerate(components):
            prefix = f"{name}_" if len(components) == 1 else f"{name}{k + 1}_"
            roles = (
                table.add(f"{prefix}weight", part.weight, part.weight, lower=1e-6, fitted=False),
                table.add(f"{prefix}offset", part.offset, part.sigma * (1 + fit_offset), fitted=fit_offset),
                table.add(f"{prefix}sigma", part.sigma, part.sigma / 3, lower=part.sigma / 100, fitted=False),
                table.add(f"{prefix}alpha", part.alpha, 0.3, fitted=False),
                table.add(f"{prefix}beta", part.beta, 3.0, fitted=False),
            )
            self._parts.append(_Names(*roles, *_add_shape(table, prefix, part, fitted=False)))


def _add_shape(table: ParameterTable, prefix: str, part: Subtype | Component, fitted: bool) -> list[str]:
    names = []
    for column, normal, usual in ("x1", part.x1, 1.0), ("c", part.c, 0.08):
        spread, narrowest = max(normal.sd, usual), min(usual / 100, normal.sd)
        names.append(table.add(f"{prefix}{column}_mean", normal.mean, spread, fitted=fitted))
        names.append(table.add(f"{prefix}{column}_sd", normal.sd, spread / 3, narrowest, fitted=fitted))
    return names


def _mean(part: _Names, values: Values, shift: _Shift) -> tuple[Floats, Floats | float, Floats | float]:
    x1, c = values[part.x1_mean] + shift.x1, values[part.c_mean] + shift.c
    return shift.m + (values[part.offset] - values[part.alpha] * x1 + values[part.beta] * c), x1, c


def _log_normal(
    part: _Names, values: Values, objects: Columns, shift: _Shift, roles: Set[str]
) -> tuple[Floats, Gradient]:
    """Also the derivatives by these roles, of which `variance` is the shift's."""
    alpha, beta = values[part.alpha], values[part.beta]
    var_x, var_c = values[part.x1_sd] ** 2, values[part.c_sd] ** 2
    mean_m, mean_x, mean_c = _mean(part, values, shift)
    rm, rx, rc = objects["m"] - mean_m, objects["x1"] - mean_x, objects["c"] - mean_c
    mm = objects["mm"] + shift.variance + (values[part.sigma] ** 2 + alpha**2 * var_x + beta**2 * var_c)
    mx, mc, xc = objects["mx"] - alpha * var_x, objects["mc"] + beta * var_c, objects["xc"]
    xx, cc = objects["xx"] + var_x, objects["cc"] + var_c

    # The cofactors of T, which are T⁻¹ times its determinant.
    kmm, kmx, kmc = xx * cc - xc * xc, mc * xc - mx * cc, mx * xc - mc * xx
    kxx, kxc, kcc = mm * cc - mc * mc, mx * mc - mm * xc, mm * xx - mx * mx
    scale = 1 / (mm * kmm + mx * kmx + mc * kmc)
    ym = (kmm * rm + kmx * rx + kmc * rc) * scale
    yx = (kmx * rm + kxx * rx + kxc * rc) * scale
    yc = (kmc * rm + kxc * rx + kcc * rc) * scale
    log = 0.5 * (np.log(scale) - (ym * rm + yx * rx + yc * rc)) - 1.5 * math.log(2 * math.pi)
    along: Gradient = {}
    if BY_DISPLACEMENT in roles:
        gm, gx, gc = objects["g_m"], objects["g_x1"], objects["g_c"]
        square = gm * (kmm * gm + 2 * (kmx * gx + kmc * gc)) + gx * (kxx * gx + 2 * kxc * gc) + kcc * gc * gc
        slope = gm * ym + gx * yx + gc * yc
        along = {BY_DISPLACEMENT: slope, BY_Z_VARIANCE: (slope * slope - square * scale) / 2}
    if roles <= {"offset", BY_DISPLACEMENT}:
        return log, {"offset": ym, **along} if roles else {}

    yu, yv = yx - alpha * ym, yc + beta * ym
    eu, ev = kmx - alpha * kmm, kmc + beta * kmm
    on_variance = ym * ym - kmm * scale
    return log, {
        **along,
        "offset": ym,
        "variance": on_variance / 2,
        "sigma": values[part.sigma] * on_variance,
        "alpha": -mean_x * ym - var_x * (ym * yu - eu * scale),
        "beta": mean_c * ym + var_c * (ym * yv - ev * scale),
        "x1_mean": yu,
        "c_mean": yv,
        "x1_sd": values[part.x1_sd] * (yu * yu - (kxx - alpha * (kmx + eu)) * scale),
        "c_sd": values[part.c_sd] * (yv * yv - (kcc + beta * (kmc + ev)) * scale),
    }
