"""The tests of one fit's model, the error that they add, and the messages that they call for.

A misfit is judged by how far it may move the main parameters. That shift always counts in `sigma_model`. If it is
small beside the rest of the error, it is only noted. A large one makes
the result unreliable, since the allowance for it is itself only rough.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.checks.residuals import Residuals, check_residuals
from tauprobe.inference.checks.scores import ScoreCheck, about_known_types
from tauprobe.inference.checks.stated_errors import ErrorTest, check_errors
from tauprobe.inference.errors import model_error
from tauprobe.inference.errors.sensitivity import prior_shifts, prior_tension, sandwich_errors
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.problem import Problem
from tauprobe.inference.solution import Outcome
from tauprobe.messages import Note, Reason
from tauprobe.models import protocols

_NOTABLE, _SERIOUS = 0.5, 2.0
"""The shifts, in errors, above which a misfit is a warning, and a reason not to rely on the result."""
_MOST_WARNINGS = 3
_ERRORS_DIFFER = 3.7, 0.06
"""How far stated errors must differ: in standard deviations, and as a fraction, since one cadence varies by 4%."""
_PRIOR_TENSION = 2.5
_SANDWICH, _SANDWICH_OBJECTS = 1.25, 500
_UNTESTED = Reason(
    "The model was not tested against the data, since a table of generated values has no measurement errors. A misfit "
    "would bias the fit unseen. Use the survey's simulated fits, with no simulations.density; or test the model in a "
    "run without [simulations]."
)
_VARIABLES = {
    "c": "colour",
    "c_by_host": "colour in each kind of host",
    "x1": "x1",
    "host_mass": "host mass",
    "z": "redshift",
    "z_by_kind": "redshift, for spectroscopic and for photometric ones,",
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
    noise: Floats
    """Each parameter's statistical, Monte Carlo and systematic error, in quadrature."""
    untested: bool
    """Whether the data have measurement errors that the table of simulations lacks, so the model cannot be tested."""
    allowances: dict[str, Floats]
    """The parts of `sigma_model`, by their source."""
    scores: ScoreCheck | None

    @classmethod
    def of(
        cls, problem: Problem, outcome: Outcome, covariates: Columns, measured: bool, systematic: Floats
    ) -> Self:
        """A catalogue is `measured` unless it was drawn from the model itself. `systematic` holds errors."""
        fit, integral = outcome.fit, outcome.integral
        simulated, maximum = integral.of_simulated_fits, fit.converged and not fit.at_range_edge.any()
        # Generated values have no noise, so their residuals cannot be set against the data's.
        generated = integral.simulations is not None and not simulated
        usable, sandwich, none = (
            maximum and not generated,
            sandwich_errors(problem, fit),
            np.zeros(len(fit.theta)),
        )
        # A simulation's residuals may depend on covariates that its rows do not keep, so those cannot be tested.
        residuals = (
            check_residuals(problem, integral.sample, fit, {} if simulated else covariates)
            if usable
            else None
        )
        by_curves = maximum and measured and not simulated
        allowances = {
            "residuals": np.max([none, *(one.shift for one in residuals.misfits)], axis=0)
            if residuals
            else none,
            "light_curve_errors": model_error.from_light_curve_errors(problem, fit) if by_curves else none,
            "priors": model_error.from_priors(fit.sigma, _prior_parts(fit).sum(axis=1)),
            "scatter": model_error.from_scatter(fit.sigma, sandwich),
        }
        scores = ScoreCheck.of(problem, integral.sample, fit) if problem.scored else None
        if scores is not None and scores.source == "catalogue":
            allowances["score_calibration"] = model_error.from_own_calibration(problem, fit)
        errors = tuple(check_errors(problem, integral.sample, fit)) if simulated else ()
        noise = np.linalg.norm([fit.sigma, outcome.mc_error.of_value, np.nan_to_num(systematic)], axis=0)
        untested = generated and measured and protocols.column_roles(problem.model).noisy
        return cls(problem, fit, simulated, sandwich, residuals, errors, noise, untested, allowances, scores)

    @property
    def sigma_model(self) -> Floats:
        total = np.linalg.norm(list(self.allowances.values()), axis=0)
        return np.where(np.isnan(self.fit.sigma), np.nan, total)

    @property
    def figures(self) -> dict[str, Any]:
        """As the result holds them."""
        residuals, parameters = self.residuals, self.problem.model.parameters
        shifts = prior_shifts(self.fit, np.ones(len(parameters))).sum(axis=1).tolist()

        def of_primary(values: list[float]) -> dict[str, float]:
            return {one.name: value for one, value in zip(parameters, values, strict=True) if one.primary}

        return {
            "model_errors": {source: of_primary(sizes.tolist()) for source, sizes in self.allowances.items()},
            "goodness_of_fit": residuals and asdict(residuals.overall),
            "residual_tests": [asdict(test) for test in residuals.tests] if residuals else [],
            "error_tests": [asdict(test) for test in self.errors],
            "prior_shifts": of_primary(shifts),
            "scores": self.scores and self.scores.figures,
        }

    @property
    def warnings(self) -> list[str]:
        return [
            *[_UNTESTED] * self.untested,
            *(self.scores.warnings if self.scores else ()),
            *about_known_types(self.problem, self.fit),
            *self._about_errors(),
            *self._about_light_curve_errors(),
            *self._about_residuals(),
            *self._about_priors(),
            *self._about_sandwich(),
        ]

    def _worst(self, shift: Floats, error: Floats) -> tuple[float, str]:
        """The largest shift of a main parameter in units of its `error`, and that shift in words."""
        parameters = self.problem.model.parameters
        ratio = np.where([one.primary for one in parameters], np.nan_to_num(shift / error), 0)
        k = int(np.argmax(ratio))
        return float(ratio[k]), f"{parameters[k].name} by about {shift[k]:.2g}"

    def _about_residuals(self) -> Iterator[str]:
        """The failure with the largest shift for each remedy, since one fault fails several tests."""
        found: dict[str, str] = {}
        misfits = self.residuals.misfits if self.residuals else ()
        rest = np.hypot(self.noise, self.allowances["light_curve_errors"])
        for misfit in sorted(misfits, key=lambda one: -self._worst(one.shift, rest)[0]):
            test, (size, shift) = misfit.test, self._worst(misfit.shift, rest)
            what = "number of objects" if test.of == "count" else f"{test.of} of the Hubble residuals"
            chance = f"p = {test.p:.0e}" if test.p > 1e-99 else "p < 1e-99"
            finding = (
                f"The {what} against {_VARIABLES[test.against]} is not what the fit expects (χ² = {test.chi2:.0f} for "
                f"{test.dof} degrees of freedom, {chance}). That may move {shift}, which sigma_model includes."
            )
            remedy = protocols.remedy(self.problem.model, test.against, test.of, self.simulated)
            kind = Reason if size > _SERIOUS else str
            found.setdefault(remedy, kind(f"{finding} {remedy}") if size > _NOTABLE else Note(finding))
        yield from list(found.values())[:_MOST_WARNINGS]

    def _about_light_curve_errors(self) -> Iterator[str]:
        size, shift = self._worst(self.allowances["light_curve_errors"], self.noise)
        corrected = protocols.corrects_errors(self.problem.model)
        if size > (1 if corrected else _NOTABLE):
            finding = (
                "Many light curves are so faint that their stated errors depend on the noise of their own fits. "
                f"{'What is left of that after the correction' if corrected else 'That'} may move {shift}, which "
                "sigma_model includes."
            )
            simulation = "the survey's simulated fits, as simulations.file, remove the bias"
            if corrected:
                yield f"{finding} For the full precision, {simulation}."
            else:
                advice = (
                    'Set model.errors_at = "fitted", set detection.fit = true in each sample, and take any errors '
                    "out of its `cuts`"
                )
                yield (Reason if size > _SERIOUS else str)(f"{finding} {advice}. Or {simulation}.")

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
            remedy += (
                " If instead their magnitudes differ by a constant, give it as simulations.magnitude_offset."
            )
            yield Reason(
                f"{finding} The simulation is probably too {depth}{amount}, which biases the cosmology. {remedy}"
            )

    def _about_priors(self) -> Iterator[str]:
        parameters, parts = self.problem.model.parameters, _prior_parts(self.fit)
        primary = np.array([parameter.primary for parameter in parameters])
        shifts = np.where(primary, np.nan_to_num(parts.sum(axis=1) / self.fit.sigma), 0)
        if abs(shifts[worst := int(np.argmax(np.abs(shifts)))]) > model_error.SLIGHT_PRIOR_SHIFT:
            shares = parts[worst] / parts[worst].sum()
            names = [parameters[k].name for k in np.argsort(-shares)[:3] if shares[k] > 0.2 * shares.max()]
            yield (Reason if abs(shifts[worst]) > _SERIOUS else str)(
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
                "data scatter more than the model allows. sigma_model includes the excess. Look for outliers or a "
                "missing population."
            )


def _prior_parts(fit: Fit) -> Floats:
    """`prior_shifts`. A prior on a main parameter is there to move it, so it counts only if the data contradict it."""
    primary = np.array([parameter.primary for parameter in fit.likelihood.model.parameters])
    return prior_shifts(fit, 1.0 * (~primary | (prior_tension(fit) > _PRIOR_TENSION)))
