"""Trains a small classifier on (m, c, x1) and saves it as my-model.joblib, for `tauprobe register`."""

import joblib
import numpy as np
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

rng = np.random.default_rng(2)
ia = rng.normal([0.0, 0.0, 0.0], [0.1, 0.1, 1.0], (5000, 3))
core_collapse = rng.normal([1.0, 0.15, -0.5], [0.5, 0.2, 1.5], (5000, 3))
is_ia = np.repeat([1, 0], 5000)
joblib.dump(QuadraticDiscriminantAnalysis().fit(np.vstack([ia, core_collapse]), is_ia), "my-model.joblib")
