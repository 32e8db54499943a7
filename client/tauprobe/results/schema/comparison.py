"""The dicts inside a `Comparison`."""

from tauprobe.fields import Fields, Named
from tauprobe.results.schema.common import Cost


class EntryName(Fields):
    name: str
    threshold: float | None


class ExpectedErrors(Fields):
    """One parameter's error and biases with one selection."""

    sigma: float
    sigma_mc_error: float
    bias_if_ignored: float
    bias_if_ignored_mc_error: float
    bias_if_pure: float
    bias_if_pure_mc_error: float
    bias_if_contaminants_differ: float
    bias_if_contaminants_differ_mc_error: float
    total_error: float
    total_error_mc_error: float


class ExpectedSample(Fields):
    objects: float
    objects_mc_error: float
    efficiency: float
    efficiency_mc_error: float
    purity: float
    purity_mc_error: float
    figure_of_merit: float
    """Only a model that fits w0 and wa has this and its error."""
    figure_of_merit_mc_error: float
    parameters: Named[ExpectedErrors]


class RankedEntry(EntryName, ExpectedSample, Cost):
    candidate: str
    rank: int | None
    overall_rank: int | None
    rough: list[str]


class Difference(ExpectedSample):
    """Each figure is that of `first` less that of `second`."""

    first: EntryName
    second: EntryName
    separated: bool


class FailedCandidate(Fields):
    name: str
    error: str
    exit_status: int


class SurveySummary(Fields):
    detected: int
    draws: int
    simulations: bool
    populations: list[str]
    truth: Named[float]
    contaminant_shift: Named[float]
    method: str
