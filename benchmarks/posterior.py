"""The intervals and contours of a wCDM fit with a curved ridge, against a long chain of the full likelihood."""

import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import emcee
import matplotlib.path
import numpy as np

import dusty_surveys
import tauprobe
from verdicts import Verdicts, arguments

OUT = Path("out/posterior").resolve()
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/emcee_posterior.py"))


class Straightened:
    """The full likelihood with w0 measured from the ridge, along which a chain otherwise moves slowly.

    The change of variables is a shear. It keeps volumes, so the posterior is exact wherever the ridge really lies.
    """

    def __init__(self, result: tauprobe.Result, grid) -> None:
        (Om, w0), marginal = grid.axes, grid.probability.sum(axis=1)
        ridge = np.polynomial.Polynomial.fit(Om, grid.probability @ w0 / marginal, 3, w=marginal**0.25)
        covariance, best = np.array(result.covariance["statistical"]), result.parameters
        along = covariance[0] / covariance[0, 0]
        line = best["w0"].value + along[1] * (ridge.identity(ridge.domain, ridge.window) - best["Om"].value)
        self._bend, self._function = ridge - line, result.log_likelihood
        self.names, self.bounds = self._function.names, self._function.bounds
        covariance += (np.cov(Om, aweights=marginal) - covariance[0, 0]) * np.outer(along, along)
        matrices = {"statistical": covariance, "systematic": 0}
        self.result = SimpleNamespace(
            log_likelihood=self, covariance=matrices, parameters=best, blinded=False
        )

    def original(self, points: np.ndarray) -> np.ndarray:
        points = points.copy()
        points[..., 1] += self._bend(points[..., 0])
        return points

    def __call__(self, point: np.ndarray) -> float:
        return self._function(self.original(point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        gradient = self._function.gradient(self.original(point))
        gradient[0] += gradient[1] * self._bend.deriv()(point[0])
        return gradient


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
    straight = Straightened(result, analysis.posterior.grids[0])
    chain = straight.original(EXAMPLE["sample"](straight.result, repeats or 2500, 0, OUT / "chain.npz"))[
        ..., :2
    ]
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
