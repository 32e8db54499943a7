"""All the checks of one fit, and the warnings that they call for."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.checks.residuals import Residuals, check_residuals
from tauprobe.inference.checks.stated_errors import ErrorTest, check_errors
from tauprobe.inference.errors.sensitivity import prior_shifts, prior_tension, sandwich_errors
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome
from tauprobe.models import protocols

FALSE_ALARM = 1e-3
"""Of each test of the residuals, of which there are up to twelve."""
_MOST_WARNINGS = 3
_ERRORS_DIFFER = 3.7, 0.06
"""In standard deviations, and at least as a fraction, since two draws of one cadence differ by up to 4%."""
_PRIOR_SHIFT, _PRIOR_TENSION = 1 / 3, 2.5
_SANDWICH, _SANDWICH_OBJECTS = 1.25, 500
_VARIABLES = {
    "c": "colour",
    "c_by_host": "colour in each kind of host",
    "x1": "x1",
    "host_mass": "host mass",
    "z": "redshift",
    "sample": "sample",
}


@dataclass(frozen=True)
class Checks:
    problem: Problem
    fit: Fit
    simulated: bool
    """Whether the correction is from simulated fits."""
    sandwich: Floats
    residuals: Residuals | None
    errors: tuple[ErrorTest, ...]

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome, covariates: Columns) -> Self:
        fit, integral = outcome.fit, outcome.integral
        simulated = integral.of_simulated_fits
        # Generated values have no noise, so their residuals cannot be set against the data's.
        usable = fit.converged and not fit.at_range_edge.any() and (simulated or integral.simulations is None)
        return cls(
            problem,
            fit,
            simulated,
            sandwich_errors(problem, fit),
            check_residuals(problem, integral.sample, fit, covariates) if usable else None,
            tuple(check_errors(problem, integral.sample, fit)) if simulated else (),
        )

    @property
    def figures(self) -> dict[str, Any]:
        """As the result holds them."""
        residuals, parameters = self.residuals, self.problem.model.parameters
        shifts = prior_shifts(self.fit, np.ones(len(parameters))).sum(axis=1).tolist()
        return {
            "goodness_of_fit": residuals and asdict(residuals.overall),
            "residual_tests": [asdict(test) for test in residuals.tests] if residuals else [],
            "error_tests": [asdict(test) for test in self.errors],
            "prior_shifts": {
                one.name: shift for one, shift in zip(parameters, shifts, strict=True) if one.primary
            },
        }

    @property
    def warnings(self) -> list[str]:
        return [
            *self._about_errors(),
            *self._about_residuals(),
            *self._about_priors(),
            *self._about_sandwich(),
        ]

    def _about_residuals(self) -> Iterator[str]:
        """The most significant failure for each remedy, since one fault fails several tests."""
        failed = [test for test in self.residuals.tests if test.p < FALSE_ALARM] if self.residuals else []
        remedies: dict[str, str] = {}
        for test in sorted(failed, key=lambda test: (test.p, test.dof - test.chi2)):
            what = "mean" if test.of == "mean" else "width"
            chance = f"p = {test.p:.0e}" if test.p > 1e-99 else "p < 1e-99"
            remedies.setdefault(
                protocols.remedy(self.problem.model, test.against, test.of, self.simulated),
                f"The {what} of the Hubble residuals against {_VARIABLES[test.against]} is not what the fit expects "
                f"(χ² = {test.chi2:.0f} for {test.dof} degrees of freedom, {chance}), so the cosmology may be biased.",
            )
        for remedy, finding in list(remedies.items())[:_MOST_WARNINGS]:
            yield f"{finding} {remedy}"

    def _about_errors(self) -> Iterator[str]:
        significance, least = _ERRORS_DIFFER
        first: dict[str, ErrorTest] = {}
        for test in self.errors:
            if abs(math.log(test.ratio)) > max(significance * test.error, least):
                first.setdefault(test.sample, test)
        for name, test in first.items():
            finding = (
                f"In the sample '{name}', the data's {test.column} is {test.ratio:.3f} ± {test.ratio * test.error:.3f} "
                "times the simulation's at the same redshift and magnitude."
            )
            depth = "deep" if test.ratio > 1 else "shallow"
            # Errors that rise steeply with magnitude are set by the sky, so their ratio gives a difference in depth.
            amount = (
                f", by about {abs(math.log(test.ratio)) / test.slope:.1f} mag" if test.slope > 0.3 else ""
            )
            remedy = protocols.remedy(self.problem.model, "errors", name, self.simulated)
            yield f"{finding} The simulation is probably too {depth}{amount}, which biases the cosmology. {remedy}"

    def _about_priors(self) -> Iterator[str]:
        """A prior on the cosmology is there to move it, so it counts only if the data contradict it."""
        parameters = self.problem.model.parameters
        primary = np.array([parameter.primary for parameter in parameters])
        parts = prior_shifts(self.fit, 1.0 * (~primary | (prior_tension(self.fit) > _PRIOR_TENSION)))
        shifts = np.where(primary, np.nan_to_num(parts.sum(axis=1) / self.fit.sigma), 0)
        if abs(shifts[worst := int(np.argmax(np.abs(shifts)))]) > _PRIOR_SHIFT:
            shares = parts[worst] / parts[worst].sum()
            names = [parameters[k].name for k in np.argsort(-shares)[:3] if shares[k] > 0.2 * shares.max()]
            yield (
                f"Priors move {parameters[worst].name} by {parts[worst].sum():+.2g}, or {abs(shifts[worst]):.2g}σ; "
                f"mostly that on {' and '.join(names)}. Unless that is meant, widen it in model.priors, or centre "
                "it on a value that is known."
            )

    def _about_sandwich(self) -> Iterator[str]:
        parameters, ratio = self.problem.model.parameters, self.sandwich / self.fit.sigma
        ratio = np.where([parameter.primary for parameter in parameters], np.nan_to_num(ratio), 0)
        if (
            self.problem.catalogue.size >= _SANDWICH_OBJECTS
            and ratio[worst := int(np.argmax(ratio))] > _SANDWICH
        ):
            yield (
                f"The sandwich error of {parameters[worst].name} is {ratio[worst]:.2g} times the Hessian's, so the "
                "data scatter more than the model allows. Quote sigma_sandwich, and look for outliers or a missing "
                "population."
            )
