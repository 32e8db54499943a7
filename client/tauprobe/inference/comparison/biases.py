"""The shifts of three wrong fits to a selected sample. `pseudo_true.py` solves each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tauprobe.arrays import Floats, take
from tauprobe.inference.comparison.paired import Paired
from tauprobe.inference.comparison.points import Points
from tauprobe.inference.comparison.pseudo_true import Shift, WrongFit, first_guess, is_ambiguous, pseudo_true
from tauprobe.inference.comparison.survey import Elsewhere, ExpectedSurvey, Selected, Selection
from tauprobe.inference.likelihood.normaliser import effective_draws
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE

_NEAR, _TOO_FAR = 0.25, 0.08
"""Shares of the draws' effective number that are left at a wrong fit. Below the first, other draws are tried. Those
are wider than the fit, or centred on it, so their weights have no long tail and they serve down to the second."""
_FOR_OVERLAP = 4096


class Bias(NamedTuple):
    shift: Paired
    rough: bool
    """Whether the wrong fit lies too far from the draws to be trusted, ends on a bound, or has no clear maximum."""


class _Overlap:
    """θ ↦ the share of their effective number that the first population's draws keep there."""

    def __init__(self, points: Points, centre: Floats) -> None:
        first = points.take((points.population == 0) & (points.position < _FOR_OVERLAP / len(points)))
        self._density = first.density(None)
        self._log_centre = self._density.log(centre)

    def __call__(self, theta: Floats) -> float:
        rise = self._density.log(theta) - self._log_centre
        return effective_draws(np.exp(rise - rise.max())) / len(rise) if len(rise) else 0.0


@dataclass(frozen=True)
class Biases:
    survey: ExpectedSurvey
    common: Selection
    """The selection by the stages that all candidates share. Every wrong fit models these."""
    contaminant_shift: Mapping[str, float]

    def if_ignored(self, sample: Selected) -> Bias:
        """The bias of a fit that knows the detection and the common stages alone."""
        survey, common = self.survey, self._common
        if np.array_equal(sample.rows, common.rows):
            return self._zero
        fit = replace(self._common_fit, data=common.weight * sample.rows[common.rows])
        guess = first_guess(fit)
        if survey.draw_at is not None and not self.common.seen and not self._near(guess):
            # With no common stage S̄ costs no query, so it is drawn again where the fit goes.
            return self._against(fit, Elsewhere(survey.draw_at(guess), guess), guess) or self._solved(
                fit, guess
            )
        return self._solved(fit, guess)

    def if_pure(self, sample: Selected, selection: Selection) -> Bias:
        """The bias of a fit that knows the whole selection, but has the first population alone.

        Such a fit spreads that population towards the contaminants, where it has few draws. So every accepted
        draw stands for it, weighted by its posterior share. Where that rests on a measured ε, the data's members
        are weighted alike, so that an error in ε cancels in first order. Further out, the spare draws serve.
        """
        survey, weight, contaminant = self.survey, sample.weight, sample.points.population > 0
        if len(survey.model.populations) == 1:
            return self._zero
        log, posterior = sample.density.log_and_posterior(survey.truth)
        data = weight * (posterior[0] + contaminant) if sample.measured else weight
        only_first = np.where(np.arange(len(sample.offset))[:, None] == 0, sample.offset, -np.inf)
        fit = WrongFit(sample.points, survey.truth, data, np.log(weight) - log, only_first, typed=False)
        guess, spare, passed = first_guess(fit), survey.spare, selection.passed[len(survey.draws) :]
        if spare is not None and passed.any() and not self._near(guess):
            bias = self._against(
                replace(fit, data=weight), replace(spare, draws=spare.draws.take(passed)), guess
            )
            if bias is not None:
                return bias
        return self._solved(fit, guess)

    def if_contaminants_differ(self, sample: Selected) -> Bias:
        """The bias of a fit that knows the whole selection, if the contaminants are not as it models them."""
        ratio = self._contaminant_ratio[sample.rows]
        if np.all(ratio == 1):
            return self._zero
        fit = replace(self._right(sample), data=sample.weight * ratio)
        bias = self._solved(fit, first_guess(fit))
        return Bias(bias.shift, bias.rough or self._contaminant_overlap < _TOO_FAR)

    def needs_spare_draws(self) -> Floats | None:
        """Where to make spare draws: at the pure fit to the common stages' survivors, if it is far from the truth."""
        bias = self.if_pure(self._common, self.common)
        known = np.isfinite(bias.shift.value).any()
        return self.survey.truth + np.nan_to_num(bias.shift.value) if bias.rough and known else None

    def _right(self, sample: Selected) -> WrongFit:
        """The fit to a noise-free catalogue that follows the assumed model."""
        points, typed = sample.points, sample.measured
        log_density = (sample.typed_density if typed else sample.density).log(self.survey.truth)
        log_weight = np.log(sample.weight) - log_density
        return WrongFit(points, self.survey.truth, sample.weight, log_weight, sample.offset, typed)

    def _solved(self, fit: WrongFit, start: Floats) -> Bias:
        shift = pseudo_true(fit, self.survey.blocks, start)
        return self._judged(fit, shift, self._near(self._ends_at(shift)))

    def _against(self, fit: WrongFit, other: Elsewhere, start: Floats) -> Bias | None:
        """The bias of `fit` with its S̄ from `other` draws; None if it ends too far from those too."""
        survey, rows, absent = self.survey, fit.data > 0, np.isneginf(fit.offset).all(axis=1, keepdims=True)
        draws = other.draws.take(other.draws.weight > 0)
        points, offset = (
            Points.of(survey.model, draws),
            np.where(absent, -np.inf, survey.optional_factors(draws)),
        )
        log_weight = np.log(draws.weight) - points.density(offset).log(other.centre)
        both = WrongFit(
            fit.points.take(rows).joined(points),
            survey.truth,
            np.append(fit.data[rows], np.zeros(len(draws))),
            np.append(np.full(rows.sum(), -np.inf), log_weight),
            np.hstack([fit.offset[:, rows], offset]),
            typed=False,
        )
        shift = pseudo_true(both, survey.blocks, first_guess(both, start))
        if (
            np.isnan(shift.shift.value).all()
            or _Overlap(points, other.centre)(self._ends_at(shift)) < _TOO_FAR
        ):
            return None
        return self._judged(both, shift, near=True)

    def _ends_at(self, shift: Shift) -> Floats:
        return self.survey.truth + np.nan_to_num(shift.shift.value)

    def _near(self, theta: Floats) -> bool:
        return self._overlap(theta) >= _NEAR

    def _judged(self, fit: WrongFit, shift: Shift, near: bool) -> Bias:
        primary = np.array([parameter.primary for parameter in self.survey.model.parameters])
        sound = near and not (shift.at_bound[primary].any() or np.isnan(shift.shift.value).all())
        lacks_a_population = np.isneginf(fit.offset).all(axis=1).any()
        return Bias(
            shift.shift, not sound or bool(lacks_a_population and is_ambiguous(fit, self._ends_at(shift)))
        )

    @property
    def _zero(self) -> Bias:
        return Bias(self.survey.blocks.exact(np.zeros(len(self.survey.truth))), rough=False)

    @cached_property
    def _overlap(self) -> _Overlap:
        return _Overlap(self.survey.points, self.survey.truth)

    @cached_property
    def _common(self) -> Selected:
        return self.survey.select(self.common)

    @cached_property
    def _common_fit(self) -> WrongFit:
        return self._right(self._common)

    @cached_property
    def _contaminant_ratio(self) -> Floats:
        """The density of the changed contaminants over that of the modelled ones. The detection stays as it is."""
        model, objects = self.survey.model.without_detection(), self.survey.draws.objects
        drawn = {name: objects[name] for name in (*model.required, *model.optional) if name in objects}
        ratio = np.ones(len(self.survey.draws))
        for t in range(1, len(model.populations)):
            if self.contaminant_shift and (rows := objects[TRUE_TYPE] == t).any():
                here = take(drawn, rows)
                there = {**here, **{name: here[name] - by for name, by in self.contaminant_shift.items()}}
                changed, usual = (
                    model.log_density(t, protocols.prepared(model, one), self.survey.truth)
                    for one in (there, here)
                )
                ratio[rows] = np.exp(changed - usual)
        return ratio

    @cached_property
    def _contaminant_overlap(self) -> float:
        ratio = self._contaminant_ratio[self.survey.points.population > 0]
        return effective_draws(ratio) / len(ratio) if ratio.any() else 0.0
