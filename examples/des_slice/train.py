"""Train a classifier on SuperNNova's labelled simulations and register it as des-trees."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from survey import labelled
from threadpoolctl import threadpool_limits

from tauprobe import TauprobeError


def train() -> HistGradientBoostingClassifier:
    objects, is_ia = labelled()
    table = np.column_stack([objects["mB"], objects["c"], objects["x1"]])
    # The set is capped for each type, so its mix says nothing about the true rates.
    trees = HistGradientBoostingClassifier(max_depth=3, max_iter=60, class_weight="balanced", random_state=0)
    # On so few rows, threads only wait for each other.
    with threadpool_limits(1):
        passed = cross_val_predict(trees, table, is_ia, cv=StratifiedKFold(5, shuffle=True, random_state=0))
        trees.fit(table, is_ia)
    print(
        f"Cross-validated, it keeps {passed[is_ia].mean():.1%} of {is_ia.sum():,} Ia "
        f"and {passed[~is_ia].mean():.1%} of {np.sum(~is_ia):,} core-collapse supernovae.",
        flush=True,
    )
    return trees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--models", type=Path, default=Path(__file__).parent / "models", help="default: beside study.toml"
    )
    models = parser.parse_args().models
    try:
        trees = train()
    except TauprobeError as error:
        raise SystemExit(f"error: {error}") from None
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "trees.joblib")
        joblib.dump(trees, file)
        options = ["--name", "des-trees", "--features", "m,c,x1", "--models", str(models)]
        sys.exit(subprocess.call([sys.executable, "-m", "tauprobe", "register", str(file), *options]))


if __name__ == "__main__":
    main()
