"""The dicts inside a `Sweep` and a `Forecast`."""

from tauprobe.arrays import Floats
from tauprobe.fields import Fields, Named
from tauprobe.results.schema.common import Cost


class Scatter(Fields):
    """One parameter over the repeats of a sweep."""

    mean: float
    sd: float
    sigma: float
    sd_sigma_over_sigma: float
    mc_error: float
    values_: Floats
    """The key is "values", which as an attribute is the method of a dict."""
    sigmas: Floats
    mc_errors: Floats


class SweepPoint(Fields):
    method: str
    queries: int
    repeats: int
    irregular: int
    ordinary: list[bool]
    parameters: Named[Scatter]


class MethodCost(Cost):
    queries_low: float
    queries_high: float
