"""Ia of which a few do not obey the standardization, as in UNITY (Rubin et al. 2015).

    p = (1 − f) p_Ia + f p_outlier

An outlier has a usual stretch and colour, but a magnitude that is displaced by `outlier_offset` and widely scattered.
The parameter is ln f. With a prior on that, the fit to a sample with no outliers does not end on a bound.
"""

import math
from collections.abc import Set

import numpy as np

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.laws.base import Gradient, StandardizableLaw, TrivariateNormal
from tauprobe.models.survey.laws.tripp import Contaminants
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.section import Component, Normal, Outliers

LOG_FRACTION = "outlier_log_fraction"
_SHAPE = {"alpha": 0.15, "beta": 3.0, "x1": Normal(mean=0.0, sd=1.2), "c": Normal(mean=0.02, sd=0.11)}
"""The stretch and colour of outliers: somewhat wider than those of any survey's Ia."""


class WithOutliers(StandardizableLaw):
    """The outliers are the last component."""

    def __init__(self, ia: StandardizableLaw, section: Outliers, table: ParameterTable) -> None:
        self._ia, table.heading = ia, "outliers"
        table.add(LOG_FRACTION, math.log(section.fraction), 1.5, upper=math.log(0.5))
        component = Component.model_validate({"offset": section.offset, "sigma": section.sigma, **_SHAPE})
        self._outliers = Contaminants("outlier", [component], table, fit_offset=True)

    def weights(self, values: Values) -> list[float]:
        fraction = math.exp(values[LOG_FRACTION])
        return [*((1 - fraction) * weight for weight in self._ia.weights(values)), fraction]

    def error_scales(self, values: Values) -> list[float]:
        return [*self._ia.error_scales(values), 1.0]

    def component(self, index: int, values: Values, objects: Columns, magnitude: Floats) -> TrivariateNormal:
        if index < len(self._ia.weights(values)):
            return self._ia.component(index, values, objects, magnitude)
        return self._outliers.component(0, values, objects, magnitude)

    def log_density(
        self, values: Values, objects: Columns, magnitude: Floats, wanted: Set[str]
    ) -> tuple[Floats, Gradient]:
        fraction = math.exp(values[LOG_FRACTION])
        usual, by_usual = self._ia.log_density(values, objects, magnitude, wanted)
        outlying, by_outlying = self._outliers.log_density(values, objects, magnitude, wanted)
        outlying += values[LOG_FRACTION]
        log = np.logaddexp(usual + math.log1p(-fraction), outlying)
        if not wanted:
            return log, {}
        share = np.exp(outlying - log)
        rest = 1 - share
        gradient = {name: rest * one for name, one in by_usual.items() if name in wanted or name == "M"}
        for name, one in by_outlying.items():
            gradient[name] = gradient.get(name, 0.0) + share * one
        return log, gradient | {LOG_FRACTION: (share - fraction) / (1 - fraction)}

    def standardize(self, values: Values, objects: Columns) -> tuple[Floats, Floats]:
        return self._ia.standardize(values, objects)
