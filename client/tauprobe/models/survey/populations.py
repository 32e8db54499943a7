"""A survey's populations: their distances, their fractions, and the law of each."""

from collections.abc import Set

import numpy as np
from scipy.special import expit, logit

from tauprobe.arrays import Columns, Floats
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.laws.base import Gradient, PopulationLaw, StandardizableLaw, TrivariateNormal
from tauprobe.models.survey.laws.dust import Dusty
from tauprobe.models.survey.laws.outliers import WithOutliers
from tauprobe.models.survey.laws.tripp import Contaminants, Subtypes
from tauprobe.models.survey.parameters import ParameterTable, Values
from tauprobe.models.survey.photoz import law as photoz
from tauprobe.models.survey.section import SurveySection

_COSMOLOGY = {"Om": (0.3, 1e-3, 1.0), "w0": (0.7, -5.0, 1.0), "wa": (2.5, -15.0, 5.0)}
"""Scales and bounds."""
_FITTED = {"LCDM": ("Om",), "wCDM": ("Om", "w0"), "w0waCDM": ("Om", "w0", "wa"), "bins": ()}
_ABSENT = -500.0
"""ln of the fraction of contaminants in a pure sample: nothing, but finite."""


def ia_law(section: SurveySection, table: ParameterTable) -> StandardizableLaw:
    """The one place that chooses the law of the Ia."""
    return Dusty(section, table) if section.dependences else Subtypes(section, table)


class Populations:
    def __init__(self, section: SurveySection, table: ParameterTable) -> None:
        self.H0, table.heading = section.H0, "cosmology"
        for name, ranges in _COSMOLOGY.items():
            table.add(name, getattr(section, name), *ranges, name in _FITTED[section.cosmology], primary=True)
        edges = np.array(section.bins or [], dtype=float)
        centres = (edges[1:] + edges[:-1]) / 2
        moduli = Distances(section.H0, *(table.values[name] for name in _COSMOLOGY)).at(centres)
        self.bins = {
            table.add(f"mu_{k + 1}", float(modulus), 0.15, primary=True): float(z)
            for k, (z, modulus) in enumerate(zip(centres, moduli, strict=True))
        }
        """The redshift of each parameter that is a distance."""

        table.heading = "standardization"
        table.add("M", section.M, 0.15, fitted=section.bins is None)
        table.add("alpha", section.alpha, 0.15)
        table.add("beta", section.beta, 1.5)
        table.add("sigma_int", section.sigma_int, 0.06, lower=1e-3)
        for name, scale in ("mass_step", 0.25), ("x1_drift", 2.0), ("c_drift", 0.2):
            table.heading = "standardization" if name == "mass_step" else "populations"
            table.add(name, getattr(section, name) or 0.0, scale, fitted=getattr(section, name) is not None)
        self.ia = ia_law(section, table)
        self.ia_names = [name for name in table.values if name not in {*_COSMOLOGY, *self.bins}]
        """The names of the parameters that describe the Ia, outliers aside."""
        if section.outliers is not None:
            self.ia = WithOutliers(self.ia, section.outliers, table)
        self.laws: list[PopulationLaw] = [self.ia]
        self.fractions, table.heading = [], "contaminants"
        for one in section.contaminants:
            self.fractions.append(table.add(f"{one.name}_fraction", one.fraction, 0.35, 1e-6, 1 - 1e-6))
            drift = one.fraction_drift
            table.add(f"{one.name}_fraction_drift", drift or 0.0, 3.0, fitted=drift is not None)
            self.laws.append(Contaminants(one.name, one.components, table))
        if section.photoz is not None:
            photoz.add_parameters(section.photoz, table)
            self.ia = photoz.PhotometricIa(self.ia, section.photoz)
            self.laws = [self.ia, *(photoz.Photometric(law, section.photoz) for law in self.laws[1:])]


class PopulationsAt:
    """At one set of parameter values. Methods take objects with their `covariates`."""

    def __init__(self, populations: Populations, values: Values) -> None:
        self._populations, self.values = populations, values
        self.distances = Distances(populations.H0, values["Om"], values["w0"], values["wa"])
        binned = np.array([values[name] for name in populations.bins])
        self._shifts = binned - self.distances.at(np.array(list(populations.bins.values())))

    def modulus(self, objects: Columns) -> Floats:
        modulus = self.distances.modulus(objects)
        return modulus + self._shifts[objects["bin"]] if len(self._shifts) else modulus

    def magnitude(self, objects: Columns) -> Floats:
        return self.values["M"] + self.modulus(objects)

    def weights(self, population: int) -> list[float]:
        return self._populations.laws[population].weights(self.values)

    def error_scales(self, population: int) -> Floats:
        return np.array(self._populations.laws[population].error_scales(self.values))

    def component(self, population: int, index: int, objects: Columns) -> TrivariateNormal:
        return self._populations.laws[population].component(
            index, self.values, objects, self.magnitude(objects)
        )

    def redshift_error(
        self, population: int, index: int, objects: Columns, deviates: Floats, root: Floats, uniform: Floats
    ) -> Floats:
        """Measured less true redshifts, for objects at `deviates` from the mean of a component with this `root`."""
        law = self._populations.laws[population]
        assert isinstance(law, photoz.Photometric)
        return law.redshift_error(index, self.values, objects, deviates, root, uniform)

    def log_fraction(
        self, population: int, objects: Columns, wanted: Set[str] = frozenset()
    ) -> tuple[Floats, Gradient]:
        """Each contaminant takes its share of what the earlier ones leave, and the Ia are the rest.

        The log odds of a share are linear in redshift.
        """
        names, contaminated = self._populations.fractions, objects["contaminated"]
        log: Floats | float = 0.0
        gradient = {}
        for k, name in enumerate(names[:population] if population else names, start=1):
            share = at_pivot = self.values[name]
            if drift := self.values[f"{name}_drift"]:
                share = expit(logit(at_pivot) + drift * objects["z_offset"])
            log = log + (np.log(share) if k == population else np.log1p(-share))
            if wanted:
                by_log_odds = contaminated * ((k == population) - share)
                gradient[name] = by_log_odds / (at_pivot * (1 - at_pivot))
                gradient[f"{name}_drift"] = by_log_odds * objects["z_offset"]
        return np.where(contaminated, log, _ABSENT if population else 0.0), gradient

    def log_density(self, population: int, objects: Columns, wanted: Set[str]) -> tuple[Floats, Gradient]:
        """ln p(population, m, x1, c | z), and its derivatives by the `wanted` parameters."""
        law = self._populations.laws[population]
        log, gradient = law.log_density(self.values, objects, self.magnitude(objects), wanted)
        log_fraction, by_fraction = self.log_fraction(population, objects, wanted)
        if wanted:
            for name in _COSMOLOGY.keys() & wanted:
                gradient[name] = gradient["M"] * self.distances.derivative(name, objects)
            for k, name in enumerate(self._populations.bins):
                gradient[name] = gradient["M"] * (objects["bin"] == k)
        return log + log_fraction, gradient | by_fraction
