"""A stand-in for a broker: trees trained, when the server starts, to find Ia with a good light curve."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from tauprobe_service import Classifier, Columns


class Broker(Classifier):
    inputs = ("m", "x1", "c", "z")

    def __init__(self) -> None:
        rng, n = np.random.default_rng(0), 40_000
        z, is_ia = rng.uniform(0.03, 1.1, n), rng.random(n) < 0.5
        x1, c = (
            rng.normal(0, np.where(is_ia, 1.1, 1.7)),
            rng.normal(0.12 * ~is_ia, np.where(is_ia, 0.09, 0.15)),
        )
        absolute = np.where(is_ia, rng.normal(-0.15 * x1 + 3.1 * c, 0.15), rng.normal(1.2, 0.7, n))
        m = 23.8 + 5 * np.log10(z * (1 + 0.78 * z - 0.22 * z**2)) + absolute
        wanted = is_ia & (m + rng.normal(0, 0.25, n) < 24.5)
        trees = HistGradientBoostingClassifier(max_iter=50, random_state=0)
        self._trees = trees.fit(np.column_stack([m, x1, c, z]), wanted)

    def score(self, columns: Columns) -> np.ndarray:
        return self._trees.predict_proba(np.column_stack([columns[name] for name in self.inputs]))[:, 1]
