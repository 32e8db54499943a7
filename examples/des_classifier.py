"""A photometric classifier for des.toml, trained when its server starts on simulated DES light-curve fits."""

from pathlib import Path

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

import tauprobe
from tauprobe_service import Classifier, Columns


class Trees(Classifier):
    inputs = ("mB", "x1", "c", "zHD")

    def __init__(self, labelled: Path) -> None:
        table = tauprobe.read_table(labelled)
        features = np.column_stack([table.numbers(name) for name in self.inputs])
        # The table is capped by type, so its share of Ia means nothing.
        trees = HistGradientBoostingClassifier(
            max_iter=50, max_depth=3, class_weight="balanced", random_state=0
        )
        self._trees = trees.fit(features, table.numbers("SIM_TYPE_INDEX") == 1)

    def score(self, columns: Columns) -> np.ndarray:
        return self._trees.predict_proba(np.column_stack([columns[name] for name in self.inputs]))[:, 1]
