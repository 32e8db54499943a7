"""Detected objects of a survey, by importance sampling with nearly equal weights.

A draw takes a row of the design, a component, true values, the size of its errors, and noise. The true values
come from the population under a blurred copy of the detection curve; the noise is then drawn so that the object
is detected. The weight is the ratio of the two chances, and is zero only for an object that fails a cut.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from tauprobe.arrays import Columns, Floats, Integers, take
from tauprobe.models.survey import detection, truncated
from tauprobe.models.survey.covariates import covariates
from tauprobe.models.survey.design import Design
from tauprobe.models.survey.noise import error_bounds, error_columns
from tauprobe.models.survey.normal_cdf import log_normal_cdf
from tauprobe.models.survey.photoz.columns import SCATTER, TRUE_Z, true_redshift
from tauprobe.models.survey.populations import PopulationsAt
from tauprobe.models.survey.section import SurveySection
from tauprobe.models.survey.truncated import along, log_between, normal_between

DIMENSIONS = 11
"""A model with photometric redshifts takes one more, for the true redshift."""
_TINY = 1e-200
_WIDE_SHARE, _WIDER = 0.08, 4.0
"""Some draws have a much wider blur, to find the faint objects that an unusually large error brings in."""


class Drawing:
    """Weights are relative to the detected share at each redshift, so that draws follow the catalogue's."""

    def __init__(self, section: SurveySection, design: Design, populations: PopulationsAt) -> None:
        self._samples, self._design, self._populations = section.samples, design, populations
        self._rows = rows = covariates(section, design.rows)
        curves = detection.curves(section.samples, populations.values).take(rows["sample"], axis=1)
        self._limit, self._width, self._terms = curves[0], curves[1], curves[2:]
        self._law = design.error_law(design.rows)
        self._bounds = error_bounds(section.samples, rows["sample"], design.shape)
        self._blur = self._blurred_width()
        self._chances = [self._chance(t) for t in range(1 + len(section.contaminants))]

        fractions = [np.exp(populations.log_fraction(t, rows)[0]) for t in range(len(self._chances))]
        detected = np.array(
            [f * chance.sum(axis=0) for f, chance in zip(fractions, self._chances, strict=True)]
        )
        if design.generated:
            count = design.count * detected.sum(axis=0)
            shares = np.array([sample.share for sample in section.samples]) / np.bincount(
                rows["sample"], count
            )
            count, boost = count * shares[rows["sample"]], np.ones(len(count))
        else:
            # Sparse groups get extra draws, since every S̄ has to be measured.
            group = design.grouping.groups(design.rows)
            sizes = np.bincount(group, design.count)
            count, boost = design.count, np.maximum(sizes.mean() / 2 / sizes, 1)[group]
        self._mass = count / count.sum() * detected / detected.sum(axis=0)
        self._boost = boost

    def draw(self, population: int, uniform: Floats) -> tuple[Columns, Floats]:
        cumulative = np.cumsum(self._mass[population] * self._boost + _TINY)
        row = np.searchsorted(cumulative, uniform[:, 0] * cumulative[-1]).clip(0, len(cumulative) - 1)
        limit, terms = self._limit[row], self._terms.take(row, axis=1)
        component, true, z_error, log_ratio = self._true_values(population, row, uniform)

        intercept, slope, scatter = (column[row] for column in self._law)
        usual = intercept + slope * true[0]
        low, high = (self._bounds.take(row, axis=1) - usual) / scatter
        if not self._design.states_noise:
            # The cuts act on the stated errors, which are known only once the noise is.
            low, high = np.full((2, len(row)), [[-np.inf], [np.inf]])
        deviate, log_within = normal_between(low, high, uniform[:, 6])
        root = self._design.shape.take(row, axis=2) * np.exp(usual + scatter * deviate)
        margin, scale = limit - along(true, terms), self._populations.error_scales(population)[component]
        noise, log_detected = truncated.below(root * scale, terms, margin, self._width[row], uniform[:, 7:11])
        objects: Columns = {
            **take(self._design.rows, row),
            **dict(zip(("m", "x1", "c"), true + noise, strict=True)),
            **error_columns(np.einsum("ikn,jkn->ijn", root, root)),
        }
        objects = self._design.stated(objects)
        if SCATTER in objects:
            objects = {**objects, TRUE_Z: true_redshift(objects["z"], z_error)}
        weight = cumulative[-1] / self._boost[row] * np.exp(log_detected + log_within - log_ratio)
        weight *= detection.tabulated(self._samples, objects["sample"], objects["m"])
        return objects, weight * detection.passes(self._samples, self._populations.values, objects)

    def _true_values(
        self, population: int, row: Integers, uniform: Floats
    ) -> tuple[Integers, Floats, Floats, Floats]:
        """Each draw's component, (m, x1, c) before noise, redshift error, and ln of an importance ratio.

        That is the proposal's density over the population's, multiplied by the population's detected share.
        """
        chances = self._chances[population].take(row, axis=1)
        pick = np.sum(np.cumsum(chances, axis=0)[:-1] < uniform[:, 1] * chances.sum(axis=0), axis=0)
        wide, points = uniform[:, 2] > 1 - _WIDE_SHARE, uniform[:, 2:6].copy()
        points[:, 0] = np.where(
            wide, (1 - points[:, 0]) / _WIDE_SHARE, points[:, 0] / (1 - _WIDE_SHARE)
        ).clip(0, 1 - 1e-15)
        true, z_error, log_ratio = np.empty((3, len(row))), np.zeros(len(row)), np.empty(len(row))
        for k, share in enumerate(self._populations.weights(population)):
            own = np.flatnonzero(pick == k)
            rows = row[own]
            limit, terms, blur = (one.take(rows, axis=-1) for one in (self._limit, self._terms, self._blur))
            given = take(self._rows, rows)
            mean, root = self._populations.component(population, k, given)
            margin, spread = limit - along(mean, terms), np.linalg.norm(along(root, terms), axis=0)
            offset, _ = truncated.below(
                root, terms, margin, blur * np.where(wide[own], _WIDER, 1), points[own]
            )
            if SCATTER in given:
                z_error[own] = self._populations.redshift_error(
                    population, k, given, offset, root, uniform[own, DIMENSIONS]
                )
            left = margin - along(offset, terms)
            ratios = [
                np.log(part_of_draws)
                + log_normal_cdf(left / width)
                - log_normal_cdf(margin / np.sqrt(spread**2 + width**2))
                for part_of_draws, width in ((1 - _WIDE_SHARE, blur), (_WIDE_SHARE, _WIDER * blur))
            ]
            true[:, own], log_ratio[own] = (
                mean + offset,
                np.logaddexp(*ratios) + np.log(chances[k, own] / share),
            )
        return pick, true, z_error, log_ratio

    def _blurred_width(self) -> Floats:
        """Wider than the curve and the noise together, for nearly every object."""
        intercept, slope, scatter = self._law
        step = self._populations.values["mass_step"] * self._rows["step"]
        usual = np.minimum(self._limit, self._populations.magnitude(self._rows) + step + 1)
        variance = np.exp(2 * (intercept + slope * usual + scatter**2))
        variance *= np.sum(along(self._design.shape, self._terms) ** 2, axis=0)
        return np.asarray(np.sqrt(self._width**2 + 3 * variance + 0.01**2))

    def _chance(self, population: int) -> Floats:
        """Roughly, the share of the population that is of each component and is detected, at each row."""
        chances = []
        for k, share in enumerate(self._populations.weights(population)):
            mean, root = self._populations.component(population, k, self._rows)
            spread = np.linalg.norm(along(root, self._terms), axis=0)
            total = np.hypot(spread, self._blur)
            depth = np.minimum((self._limit - along(mean, self._terms)) / total, 30)
            chance = detection.chance(self._samples, self._rows["sample"], ndtr(depth), mean[0], spread)
            # The cuts on errors act on the detected objects, whose m is taken for a narrower, brighter normal.
            hazard = np.exp(-(depth**2) / 2 - log_ndtr(depth)) / np.sqrt(2 * np.pi)
            lever = np.sum(root[0] * along(root, self._terms), axis=0) / total
            variance = np.sum(root[0] ** 2, axis=0) - lever**2 * np.minimum(hazard * (hazard + depth), 1)
            intercept, slope, scatter = self._law
            ends = (self._bounds - intercept - slope * (mean[0] - lever * hazard)) / np.sqrt(
                scatter**2 + slope**2 * variance
            )
            chances.append(share * chance * np.exp(log_between(*ends)))
        return np.maximum(chances, _TINY)
