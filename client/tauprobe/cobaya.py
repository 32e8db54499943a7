"""A likelihood for Cobaya, from the distances that `tauprobe run --out` writes for a survey.

    likelihood:
      tauprobe.cobaya.Supernovae:
        path: out/des

Let r be the measured distance moduli minus the theory's, and P the inverse of their covariance. Marginalising the
absolute magnitude with a flat prior gives χ² = rᵀPr − (1ᵀPr)² / 1ᵀP1.
"""

from pathlib import Path
from typing import Any

import numpy as np

try:
    from cobaya.likelihood import Likelihood
    from cobaya.log import LoggedError
except ImportError as error:
    raise ImportError(
        "tauprobe.cobaya needs Cobaya. In tauprobe's clone, run: pip install '.[cobaya]'"
    ) from error

__all__ = ["Supernovae"]

_HUBBLE = ("H0", "h", "cosmomc_theta", "thetastar", "theta_s_100", "100*theta_s")
_DEPENDS_ON: dict[str, tuple[str, list[tuple[str, ...]]]] = {
    "rdrag": ("BAO", [_HUBBLE]),
    "Cl": (
        "the CMB",
        [
            _HUBBLE,
            ("ombh2", "omega_b", "Omega_b"),
            ("As", "A_s", "sigma8", "ln_A_s_1e10", "ln10^{10}A_s"),
            ("ns", "n_s"),
            ("tau", "tau_reio", "zrei", "z_reio"),
        ],
    ),
}
"""For what another likelihood asks of the theory: the probe, and its parameters as CAMB and CLASS may name them."""


class Supernovae(Likelihood):  # type: ignore[misc]
    """Distance moduli at nodes in redshift, with their statistical, Monte Carlo and systematic covariance."""

    type = "SN"
    speed = 5000
    path: str | None = None
    """The folder that `--out` wrote."""

    def initialize(self) -> None:
        if not self.path:
            raise LoggedError(self.log, "Set `path` to the folder that `tauprobe run --out` wrote.")
        folder = Path(self.path).expanduser()
        try:
            self._z, self._mu = np.loadtxt(folder / "distances.txt", usecols=(0, 1), ndmin=2).T
            covariance = np.loadtxt(folder / "distances_cov.txt", ndmin=2)
            if (
                covariance.shape != (len(self._z),) * 2
                or not np.isfinite(covariance + self._z + self._mu).all()
            ):
                raise ValueError(f"they are not {len(self._z)} finite distances and their covariance")
            whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        except OSError as error:
            raise LoggedError(
                self.log,
                "%s `path` must be the folder that `tauprobe run --out` wrote for a survey whose fit has errors.",
                error,
            ) from None
        except ValueError as error:
            raise LoggedError(self.log, "The distances in %s are damaged: %s", folder, error) from None
        offset = whitening.sum(axis=1)
        self._whitening = whitening - np.outer(offset, offset @ whitening) / (offset @ offset)

    def initialize_with_provider(self, provider: Any) -> None:
        """Warns if another probe depends on a parameter that is fixed, as it may be for supernovae alone."""
        super().initialize_with_provider(provider)
        parameters = provider.model.parameterization
        varied = {*parameters.sampled_params(), *parameters.input_params()} - set(
            parameters.constant_params()
        )
        for product, (probe, needed) in _DEPENDS_ON.items():
            fixed = [names[0] for names in needed if varied.isdisjoint(names)]
            if fixed and varied and product in provider.requirement_providers and product not in varied:
                self.log.warning(
                    "The fit includes %s, but does not sample %s. That biases omegam, w and wa. Follow the "
                    "advice in the cobaya.yaml that `tauprobe replay --out` writes.",
                    probe,
                    ", ".join(fixed),
                )

    def get_requirements(self) -> dict[str, Any]:
        return {"angular_diameter_distance": {"z": self._z}}

    def logp(self, **_: float) -> float:
        luminosity_distance = (1 + self._z) ** 2 * self.provider.get_angular_diameter_distance(self._z)
        residual = self._whitening @ (self._mu - 5 * np.log10(luminosity_distance) - 25)
        return float(-residual @ residual / 2)
