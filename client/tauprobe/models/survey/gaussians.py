"""One Gaussian population under Gaussian noise: its density with derivatives, and draws below a limit.

With e = (1, 0, 0), u = (−α, 1, 0) and v = (β, 0, 1), the true (m, x1, c) has mean m0 e + x̄1 u + c̄ v and covariance
σ² eeᵀ + σ_x² uuᵀ + σ_c² vvᵀ. Adding the noise gives T. With y = T⁻¹ (residual), the derivative of the log
density by the mean is y, and by T it is (yyᵀ − T⁻¹) / 2.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.parameters import Gaussian

Values = Mapping[str, float]
Centre = tuple[Floats, Floats | float, Floats | float]
"""For each object: M + μ and the like, and the drifts of x̄1 and c̄."""


def mean(part: Gaussian, values: Values, centre: Centre) -> tuple[Floats, Floats | float, Floats | float]:
    x1, c = values[part.x1_mean] + centre[1], values[part.c_mean] + centre[2]
    return centre[0] + (values[part.offset] - values[part.alpha] * x1 + values[part.beta] * c), x1, c


def log_density(
    part: Gaussian, values: Values, objects: Columns, centre: Centre, floor: Floats, slopes: bool
) -> tuple[Floats, dict[str, Floats]]:
    """`floor` is further variance of m. With `slopes`, also the derivatives by each role and by `floor`."""
    alpha, beta, var_x, var_c = (
        values[part.alpha],
        values[part.beta],
        values[part.x1_sd] ** 2,
        values[part.c_sd] ** 2,
    )
    mean_m, mean_x, mean_c = mean(part, values, centre)
    rm, rx, rc = objects["m"] - mean_m, objects["x1"] - mean_x, objects["c"] - mean_c
    mm = objects["mm"] + floor + (values[part.sigma] ** 2 + alpha**2 * var_x + beta**2 * var_c)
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
    if not slopes:
        return log, {}

    yu, yv = yx - alpha * ym, yc + beta * ym
    eu, ev = kmx - alpha * kmm, kmc + beta * kmm
    on_variance = ym * ym - kmm * scale
    return log, {
        "offset": ym,
        "floor": on_variance / 2,
        "sigma": values[part.sigma] * on_variance,
        "alpha": -mean_x * ym - var_x * (ym * yu - eu * scale),
        "beta": mean_c * ym + var_c * (ym * yv - ev * scale),
        "x1_mean": yu,
        "c_mean": yv,
        "x1_sd": values[part.x1_sd] * (yu * yu - (kxx - alpha * (kmx + eu)) * scale),
        "c_sd": values[part.c_sd] * (yv * yv - (kcc + beta * (kmc + ev)) * scale),
    }


def factor(part: Gaussian, values: Values, floor: Floats) -> Floats:
    """L, of shape (3, 3, n), such that LLᵀ is the covariance of the true (m, x1, c)."""
    matrix = np.zeros((3, 3, len(floor)))
    matrix[0, 0] = np.sqrt(values[part.sigma] ** 2 + floor)
    matrix[1, 1], matrix[2, 2] = values[part.x1_sd], values[part.c_sd]
    matrix[0, 1], matrix[0, 2] = (
        -values[part.alpha] * values[part.x1_sd],
        values[part.beta] * values[part.c_sd],
    )
    return matrix


def along(matrix: Floats, colour: Floats) -> Floats:
    """Lᵀa for a = (1, 0, colour), the direction in which detection cuts."""
    return np.asarray(matrix[0] + colour * matrix[2])


def below(
    matrix: Floats, colour: Floats, room: Floats, width: Floats, uniform: Floats
) -> tuple[Floats, Floats]:
    """Draw x ~ N(0, LLᵀ) given that a·x + N(0, width) < room. Also gives ln of the chance of that."""
    direction = along(matrix, colour)
    length = np.linalg.norm(direction, axis=0)
    spread = np.hypot(length, width)
    log_chance = log_ndtr(room / spread)
    total = ndtri_exp(np.log(uniform[:, 0]) + log_chance)
    normal = ndtri(uniform[:, 1:4].T)
    unit = direction / length
    projection = np.sum(unit * normal, axis=0)
    normal += unit * ((length * total + width * projection) / spread - projection)
    return np.einsum("ijn,jn->in", matrix, normal), log_chance
