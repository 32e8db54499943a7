"""The fit of one mock with the shared draws. It is given the mock's catalogue, and never its truth."""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.schema import Study
from tauprobe.errors import DataError, TauprobeError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.checks.assumptions import about_dropped_rows
from tauprobe.inference.errors.monte_carlo import monte_carlo_error
from tauprobe.inference.fitting.fit import subsample
from tauprobe.inference.fitting.quick import quick_fit
from tauprobe.inference.problem import Problem
from tauprobe.inference.recovery import predicted_scatter
from tauprobe.inference.shared_draws import SharedDraws, block_deviations_of
from tauprobe.inference.solution import Outcome, Solution, solvable, solve
from tauprobe.models.model import Model
from tauprobe.results.analysis import Analysis
from tauprobe.results.conclusion import about_the_fit, with_reasons
from tauprobe.results.mocks import MockFit
from tauprobe.results.objects import object_table
from tauprobe.sampling.sample import Sample
from tauprobe.workflows.simulations import followed


@dataclass(frozen=True)
class MockFitter:
    """All that a worker needs. `model` is not conditioned on any catalogue."""

    study: Study
    model: Model
    shared: SharedDraws

    def fit(self, data: Data) -> MockFit | str:
        """The fit, or else what went wrong."""
        try:
            with np.errstate(all="ignore"):
                return self._fit(data)
        except TauprobeError as error:
            return str(error)
        except (ArithmeticError, ValueError, IndexError) as error:
            # numpy's and scipy's complaints about a degenerate catalogue. LinAlgError is a ValueError.
            return f"the fit failed with {type(error).__name__}: {error}"

    def _fit(self, data: Data) -> MockFit:
        problem, sample, notes = self.shared.for_catalogue(self.model, data.catalogue)
        if not solvable(problem, sample):
            raise DataError(
                "the shared draws do not cover this mock: some part of it has fewer than 3 selected ones"
            )
        sample, solution, noise = self._solve(problem, sample)
        notes += about_dropped_rows(problem.model, data.kept, sample)
        integral = replace(self.shared.integral, sample=sample, at_fiducial=sample)
        analysis = Analysis(self.study, data, problem, Outcome.of(integral, solution), (), tuple(notes))
        best, mc_error, sigma_model = solution.fit, solution.mc_error.of_value, analysis.checks.sigma_model
        error = np.linalg.norm([best.sigma, mc_error, sigma_model], axis=0)
        messages, reasons = with_reasons(
            [*about_the_fit(analysis), *data.notes, *notes], problem.model, error
        )
        return MockFit(
            theta=best.theta,
            sigma=best.sigma,
            mc_error=mc_error,
            sigma_model=sigma_model,
            error=error,
            predicted_scatter=predicted_scatter(best.covariance, best.likelihood.priors.information),
            noise=noise,
            flags=best.flags,
            reasons=reasons,
            messages=messages,
            objects=object_table(problem, data, sample, best),
        )

    def _solve(self, problem: Problem, sample: Sample) -> tuple[Sample, Solution, Floats]:
        """The draws that the fit holds, the fit, and how far each block of all the draws moves it."""
        few = subsample(problem, sample) if len(problem.counts) > 1 else None
        best = quick_fit(problem, sample, few) if few is not None and solvable(problem, few) else None
        if few is None or best is None or best.at_range_edge.any():
            sample, solution = followed(problem, sample, solve(problem, sample))
            return sample, solution, block_deviations_of(problem, sample, solution.fit)
        noise = block_deviations_of(problem, sample, best)
        covariance = np.where(np.isnan(best.covariance), np.nan, noise @ noise.T)
        mc_error = replace(monte_carlo_error(problem, few, best, final=False), covariance=covariance)
        return few, Solution(best, mc_error), noise
