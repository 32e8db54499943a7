"""What an object's data say of its type without its score. A calibration adds to this."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.likelihood.efficiency import Efficiency, log_densities
from tauprobe.models.model import Model

DECISIVE = 10.0
"""Beyond these log odds the data alone leave no doubt, and a calibration does not weaken them any further."""


@dataclass(frozen=True)
class Baseline:
    model: Model
    columns: tuple[str, ...]
    """Those of the catalogue."""
    theta: Floats
    efficiency: Efficiency

    def log_densities(self, objects: Columns) -> Floats:
        """ln p(T, d | θ) ε_T(d), with a row for each population."""
        used = {name: objects[name] for name in self.columns}
        return log_densities(self.model, used, self.theta) + self.efficiency.log(used)

    def log_odds(self, objects: Columns) -> Floats:
        """Of the first population against all the others."""
        logs = self.log_densities(objects)
        return np.asarray(logs[0] - logsumexp(logs[1:], axis=0))
