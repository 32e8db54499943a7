"""The fit of one mock with the shared draws. It is given the mock's catalogue, and never its truth."""

from dataclasses import dataclass, replace

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.schema import Study
from tauprobe.errors import DataError, TauprobeError
from tauprobe.inference.catalogue import Data
from tauprobe.inference.checks.assumptions import about_dropped_rows
from tauprobe.inference.recovery import predicted_scatter
from tauprobe.inference.shared_draws import SharedDraws
from tauprobe.inference.solution import Outcome, solvable
from tauprobe.models.model import Model
from tauprobe.results.analysis import Analysis
from tauprobe.results.conclusion import about_the_fit, with_reasons
from tauprobe.results.mocks import MockFit
from tauprobe.results.objects import object_table
from tauprobe.workflows.shared_fit import solve_shared


@dataclass(frozen=True)
class MockFitter:
    """All that a worker needs. `model` is not conditioned on any catalogue."""

    study: Study
    model: Model
    shared: SharedDraws
    poles: tuple[Floats, ...] = ()
    """Those that the first mock's fit met, which the others then need not find again."""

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
        sample, solution, noise = solve_shared(problem, sample, poles=self.poles)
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
            poles=best.poles,
            reasons=reasons,
            messages=messages,
            objects=object_table(problem, data, sample, best),
        )
