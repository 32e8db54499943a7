"""Distances in a flat universe of matter and dark energy with w(a) = w0 + wa (1 − a). Radiation is left out."""

import math

import numpy as np

from tauprobe.arrays import Columns, Floats

SPEED_OF_LIGHT = 299_792.458
LARGEST_REDSHIFT = 4.0
PER_E_FOLD = 5 / math.log(10)
_NODES = np.linspace(0, math.log1p(LARGEST_REDSHIFT), 1025)
"""In ln(1 + z), where linear interpolation of μ − 5 log z is good to 10⁻⁶ mag."""


class Distances:
    """μ(z), and its derivatives by Om, w0 and wa."""

    def __init__(self, H0: float, Om: float, w0: float, wa: float) -> None:
        from scipy.integrate import cumulative_simpson

        z = np.expm1(_NODES)
        matter = (1 + z) ** 3
        dark = (1 + z) ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * z / (1 + z))
        square = Om * matter + (1 - Om) * dark
        derivatives = [
            matter - dark,
            3 * (1 - Om) * dark * _NODES,
            3 * (1 - Om) * dark * (_NODES - z / (1 + z)),
        ]
        integrands = (1 + z) * np.array([square**-0.5, *(-0.5 * square**-1.5 * one for one in derivatives)])
        comoving, *derivatives = cumulative_simpson(integrands, dx=_NODES[1], axis=1)
        self._tables = np.zeros((4, len(z)))
        self._tables[:, 1:] = PER_E_FOLD * np.array([np.log(comoving / z[1:]), *(derivatives / comoving)])
        self._tables[0] += 5 * math.log10(SPEED_OF_LIGHT / H0) + 25
        self._rises, self._expansion = np.diff(self._tables), np.sqrt(square)

    @staticmethod
    def locate(z: Floats, z_hel: Floats) -> Columns:
        """All of μ(z) that no parameter changes."""
        position = np.log1p(z) / _NODES[1]
        cell = np.minimum(position.astype(np.intp), len(_NODES) - 2)
        return {"cell": cell, "within": position - cell, "hubble": 5 * np.log10(z * (1 + z_hel))}

    def modulus(self, located: Columns) -> Floats:
        return np.asarray(self._at(0, located) + located["hubble"])

    def derivative(self, name: str, located: Columns) -> Floats:
        return self._at(1 + ("Om", "w0", "wa").index(name), located)

    def at(self, z: Floats) -> Floats:
        return self.modulus(self.locate(z, z))

    def volume(self, z: Floats) -> Floats:
        """dV/dz, up to a constant."""
        return np.asarray(
            10 ** (0.4 * (self.at(z) - 40)) / (1 + z) ** 2 / np.interp(np.log1p(z), _NODES, self._expansion)
        )

    def _at(self, row: int, located: Columns) -> Floats:
        cell = located["cell"]
        return np.asarray(self._tables[row].take(cell) + self._rises[row].take(cell) * located["within"])


def moduli_of_many(z: Floats, H0: float, Om: Floats, w0: Floats, wa: Floats) -> Floats:
    """μ at a few increasing redshifts for many cosmologies, with shape (*cosmologies, redshifts).

    The distance is summed by Gauss–Legendre quadrature between each redshift and the next.
    """
    edges = np.log1p(np.append(0, z))
    points, weights = np.polynomial.legendre.leggauss(3 if np.diff(edges).max() < 0.15 else 8)
    half = np.diff(edges)[:, None] / 2
    log = edges[:-1, None] + half * (1 + points)
    Om, w0, wa = (np.asarray(one)[..., None, None] for one in (Om, w0, wa))
    # H² / [H0² (1 + z)³], which is Om and the dark energy relative to matter.
    square = Om + (1 - Om) * np.exp(3 * w0 * log + 3 * wa * (log + np.expm1(-log)))
    comoving = np.cumsum(np.sum(half * weights * np.exp(-log / 2) / np.sqrt(square), axis=-1), axis=-1)
    return np.asarray(PER_E_FOLD * np.log((1 + z) * comoving * SPEED_OF_LIGHT / H0) + 25)
