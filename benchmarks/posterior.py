"""The intervals and contours of a wCDM fit with a curved ridge, against a long chain of the full likelihood."""

import runpy
import time
from pathlib import Path

import emcee
import matplotlib.path
import numpy as np

import dusty_surveys
import tauprobe
from verdicts import Verdicts, arguments

OUT = Path("out/posterior").resolve()
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/emcee_posterior.py"))


def ridge(verdicts: Verdicts, repeats: int | None) -> None:
    """The chain has no Monte Carlo error in it, so the draws are enough to make that negligible."""
    cuts = {"x1": [-3, 3], "c": [-0.3, 0.3]}
    samples = [
        one | {"cuts": cuts, "detection": {"limit": limit, "width": 0.3}}
        for one, limit in (
            ({"name": "nearby", "where": {"IDSURVEY": [dusty_surveys.NEARBY]}}, 18.2),
            ({"name": "distant"}, 23.6),
        )
    ]
    study = {
        "model": {"kind": "survey", "cosmology": "wCDM", "samples": samples, "group_width": 0.3},
        "data": {"file": dusty_surveys.observed(dusty_surveys.survey(np.random.default_rng(27), 1200))},
        "integration": {"method": "sobol", "queries": 2**14},
    }
    result = tauprobe.run(study, None)
    analysis = result._analysis
    del vars(analysis)["posterior"], vars(analysis)["distances"]
    start = time.process_time()
    rows, seconds = list(analysis.posterior.contour_rows()), time.process_time() - start
    OUT.mkdir(parents=True, exist_ok=True)
    result.write(OUT)
    chain = EXAMPLE["sample"](result, repeats or 2000, 0, OUT / "chain.npz")[..., :2]
    independent, points = (
        chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0),
        chain.reshape(-1, 2),
    )

    verdicts.table(
        "parameter", "interval", "of the chain", "Hessian's", "largest difference / σ", "independent samples"
    )
    for k, name in enumerate(("Om", "w0")):
        one, wanted = result.parameters[name], np.percentile(points[:, k], [15.87, 84.13])
        apart = verdicts.within(name, np.abs(one.interval - wanted).max() / points[:, k].std(), high=0.15)
        ends = one.interval, wanted, (one.value - one.sigma, one.value + one.sigma)
        verdicts.row(
            name, *("{:.3f} to {:.3f}".format(*pair) for pair in ends), apart, f"{independent[k]:.0f}"
        )
    verdicts.table("contour", "share of the chain inside", "as a change of radius, in σ")
    for level, share in ("68%", 0.6827), ("95%", 0.9545):
        outline = matplotlib.path.Path([(row["x"], row["y"]) for row in rows if row["level"] == level])
        inside = outline.contains_points(points).mean()
        found, wanted = np.sqrt(-2 * np.log1p(-np.array([inside, share])))
        verdicts.row(level, f"{inside:.1%}", verdicts.within(level, found - wanted, -0.15, 0.15, "+.2f"))
    verdicts.table("CPU seconds for the distances and the grid")
    verdicts.row(verdicts.within("seconds", seconds, high=3))


if __name__ == "__main__":
    chosen, table = arguments(__doc__, ["ridge"]), Verdicts()
    ridge(table, chosen.repeats)
    table.exit()
