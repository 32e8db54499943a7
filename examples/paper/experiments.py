"""The paper's Monte Carlo experiments, with every draw put to a served classifier."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from quadrature import EFFICIENCY, P0, SIGMA, Floats, M

import tauprobe

FALSE_POSITIVES = (0.05, 0.95)
"""The rate that the paper states, and the one that its last figure resembles."""
N_MC = 10_000
OBJECTS = 10_000
MU = np.linspace(-0.015, 0.015, 31)
FRACTIONS = np.linspace(0.02, 0.98, 25)
_STEP = 1e-5
_STRAY = 0.1
"""A fit further than this from μ = 0, ten or more Monte Carlo errors, is at another maximum."""


@dataclass(frozen=True)
class PureRuns:
    """Each array has a row for each run; the curves are given at `MU`."""

    sbar: Floats
    log_slope: Floats
    """∂ ln S̄ / ∂μ."""
    mu_hat: Floats
    mean_m: float


@dataclass(frozen=True)
class MixedRuns:
    """A slope is −(1/N) ∂ ln L / ∂θ, at `MU` or `FRACTIONS`, with the other parameter at its best value."""

    mu_slope: Floats
    p0_slope: Floats
    mu_hat: Floats
    p0_hat: Floats
    on_bound: int
    strays: int
    """Runs that are left out of the arrays."""


@dataclass(frozen=True)
class Errors:
    """The Monte Carlo error of μ at one N_MC, over `repeats` runs that do not include the `strays`."""

    queries: int
    repeats: int
    strays: int
    sd: float
    mc_error: float
    """The mean of what each run says of itself."""
    sd_sigma_over_sigma: float


@contextmanager
def mock_service() -> Iterator[str]:
    """The URL of one `tauprobe serve` that holds a mock for each false-positive rate."""
    with tempfile.TemporaryDirectory() as models:
        for rate in FALSE_POSITIVES:
            folder = Path(models, f"mock-{rate}")
            folder.mkdir()
            (folder / "model.toml").write_text(
                'format = 1\nplugin = "random-efficiency"\n'
                f"options = {{ efficiency = {EFFICIENCY}, false_positive = {rate} }}\n"
            )
        command = [sys.executable, "-m", "tauprobe", "serve", models, "--port", "0"]
        environment = {**os.environ, "TAUPROBE_TOKEN": ""}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as server:
            try:
                said = ""
                for line in server.stderr or ():
                    if url := re.match(r"Serving on (\S+)", line):
                        yield url[1]
                        return
                    said += line
                raise SystemExit(f"tauprobe serve did not start:\n{said}")
            finally:
                server.terminate()


class Harness:
    """Gives every experiment a seed of its own, and adds up the queries."""

    def __init__(self, url: str, seed: int) -> None:
        self.queries = 0
        self._url = url
        self._seeds = np.random.default_rng(seed)

    def pure_runs(self, m_lim: float, runs: int) -> PureRuns:
        sbar, log_slope, mu_hat = [], [], []
        for result in self._runs(self._study(m_lim, None), runs):
            # ln L = −N (m̄ − μ)² / 2σ² − N ln S̄ + constant, and the uncorrected fit is m̄.
            mean_m = result.uncorrected["mu"].value
            rise = _along(result, "mu", MU) - result.log_likelihood([0.0]) / OBJECTS
            data_rise = MU * (mean_m - MU / 2) / SIGMA[0] ** 2
            sbar.append(result.selection.sbar.value * np.exp(data_rise - rise))
            log_slope.append((mean_m - MU) / SIGMA[0] ** 2 + _slope(result, "mu", MU))
            mu_hat.append(result.parameters["mu"].value)
        return PureRuns(np.array(sbar), np.array(log_slope), np.array(mu_hat), mean_m)

    def mixed_runs(self, m_lim: float, runs: int) -> MixedRuns:
        study = self._study(m_lim, FALSE_POSITIVES[0])
        rows = [
            (
                _slope(result, "mu", MU),
                _slope(result, "p0", FRACTIONS),
                result.parameters["mu"].value,
                result.parameters["p0"].value,
            )
            for result in filter(_stayed, self._runs(study, runs))
        ]
        mu_slope, p0_slope, mu_hat, p0_hat = (np.array(column) for column in zip(*rows, strict=True))
        on_bound = int(np.sum(np.minimum(p0_hat, 1 - p0_hat) < 1e-5))
        return MixedRuns(mu_slope, p0_slope, mu_hat, p0_hat, on_bound, runs - len(rows))

    def pure_errors(self, m_lim: float, sizes: tuple[int, ...], repeats: int) -> list[Errors]:
        study = {**self._study(m_lim, None), "sweep": {"queries": sizes, "repeats": repeats}}
        sweep = tauprobe.sweep(study, cache=None, seed=self._seed())
        self.queries += sweep.queries["sent"]
        points = {point["queries"]: point["parameters"]["mu"] for point in sweep.points}
        return [
            Errors(size, repeats, 0, mu["sd"], mu["mc_error"], mu["sd_sigma_over_sigma"])
            for size, mu in points.items()
        ]

    def mixed_errors(self, m_lim: float, false_positive: float, size: int, repeats: int) -> Errors:
        """From single runs, because a sweep's figures would include the strays."""
        study = self._study(m_lim, false_positive)
        study["integration"]["queries"] = size
        fits = [result.parameters["mu"] for result in filter(_stayed, self._runs(study, repeats))]
        value, sigma, mc_error = np.transpose([(fit.value, fit.sigma, fit.mc_error) for fit in fits])
        sd, fraction = float(value.std(ddof=1)), float(np.nanstd(sigma, ddof=1) / np.nanmean(sigma))
        return Errors(size, len(fits), repeats - len(fits), sd, float(np.nanmean(mc_error)), fraction)

    def _runs(self, study: dict[str, Any], runs: int) -> Iterator[tauprobe.Result]:
        for _ in range(runs):
            result = tauprobe.run(study, cache=None, seed=self._seed())
            self.queries += result.queries["sent"]
            yield result

    def _seed(self) -> int:
        return int(self._seeds.integers(2**31))

    def _study(self, m_lim: float, false_positive: float | None) -> dict[str, Any]:
        """With no `false_positive`, the pure sample."""
        populations = [{"fraction": P0, "M": M[0], "sigma": SIGMA[0], "efficiency": EFFICIENCY}]
        if false_positive is not None:
            populations += [{"fraction": 1 - P0, "M": M[1], "sigma": SIGMA[1], "efficiency": false_positive}]
        return {
            "model": {"kind": "candles", "mu": 0.0, "m_lim": m_lim, "populations": populations},
            "classifiers": [{"url": self._url, "name": f"mock-{false_positive or FALSE_POSITIVES[0]}"}],
            "data": {"typical": OBJECTS},
            "integration": {"method": "plain", "queries": N_MC, "redraw": False},
        }


def _stayed(result: tauprobe.Result) -> bool:
    return abs(result.parameters["mu"].value) < _STRAY


def _along(result: tauprobe.Result, name: str, values: Floats) -> Floats:
    """ln L / N along one parameter, with any other at its best value."""
    best = {key: estimate.value for key, estimate in result.parameters.items()}
    size: int = result.data["objects"]
    return np.array([result.log_likelihood({**best, name: value}) / size for value in values])


def _slope(result: tauprobe.Result, name: str, values: Floats) -> Floats:
    fall = _along(result, name, values - _STEP) - _along(result, name, values + _STEP)
    return np.asarray(fall / (2 * _STEP))
