"""What `Result.distances` holds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.fields import Keyed
from tauprobe.inference.fitting.nodes import NodeDistances
from tauprobe.report.listings import Listing
from tauprobe.report.numbers import round_to_error, with_error
from tauprobe.report.verdict import BLINDED
from tauprobe.results.notebook.view import View

_HINT = (
    "The arrays are .z, .mu and .covariance. Fit them with the whole covariance, and a free constant in mu."
)


@dataclass(frozen=True, repr=False, eq=False)
class Distances(Keyed):
    """Distance moduli at nodes in redshift, as in distances.txt and distances_cov.txt. They assume no cosmology.

    Attributes
    ----------
    z, mu : ndarray
        The nodes, and the distance modulus at each. The moduli are known only up to a constant.
    mu_error : ndarray
        The square root of the diagonal of `covariance`. The nodes are correlated, so do not fit with it alone.
    mu_fitted : ndarray
        The distance moduli of the study's own cosmology; with bins, those of the fiducial one.
    covariance : ndarray
        The sum of the matrices `statistical`, `monte_carlo` and `systematic`.
    blinded : bool
        Whether `mu` and `mu_fitted` are those of the blinded cosmology.
    """

    z: Floats
    mu: Floats
    mu_error: Floats
    mu_fitted: Floats
    covariance: Floats
    statistical: Floats
    monte_carlo: Floats
    systematic: Floats
    blinded: bool

    @classmethod
    def of(cls, nodes: NodeDistances, blinded: bool) -> Self:
        """The arrays are copies, so a user who changes one does not change the exported files."""
        vectors = nodes.z, nodes.mu, np.sqrt(np.diag(nodes.covariance)), nodes.fitted
        matrices = nodes.covariance, nodes.statistical, nodes.monte_carlo, nodes.systematic
        z, mu, mu_error, mu_fitted = map(np.copy, vectors)
        covariance, statistical, monte_carlo, systematic = map(np.copy, matrices)
        return cls(z, mu, mu_error, mu_fitted, covariance, statistical, monte_carlo, systematic, blinded)

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()

    def _view(self) -> View:
        rows = [
            {"z": f"{z:.4f}", "mu": with_error(mu, error), "mu_fitted": round_to_error(fitted, error)}
            for z, mu, error, fitted in zip(
                self.z, self.mu, np.nan_to_num(self.mu_error), self.mu_fitted, strict=True
            )
        ]
        return View(
            "Result.distances",
            f"{len(self.z)} nodes from z = {self.z[0]:.3g} to {self.z[-1]:.3g}",
            _HINT,
            answers=[f"Fields: {', '.join(self)}"],
            tables=Listing.of(rows),
            blinding=BLINDED if self.blinded else None,
        )
