"""The dicts inside a `Result`."""

from collections.abc import Sequence

from tauprobe.arrays import Floats
from tauprobe.fields import Fields, Named
from tauprobe.results.schema.common import DataSummary, DrawsSummary, Totals


class Covariance(Fields):
    """Three matrices, whose rows and columns follow `names`."""

    names: Sequence[str]
    statistical: Floats
    monte_carlo: Floats
    systematic: Floats


class FittedValue(Fields):
    value: float
    sigma: float
    mc_error: float


class Nuisance(Fields):
    group: str
    pull: float
    sigma: float
    missing: int


class GroupBudget(Fields):
    nuisances: int
    alone: Named[float]
    removed: Named[float]


class Systematics(Fields):
    without: Named[FittedValue]
    nuisances: Named[Nuisance]
    budget: Named[GroupBudget]


class FittedData(DataSummary):
    columns: Sequence[str]
    rows: Named[int]
    shares: Named[float]


class Step(Fields):
    draws: int
    value: Named[float]
    mc_error: Named[float]


class ErrorParts(Fields):
    table: Named[float]
    queries: Named[float]


class Integration(DrawsSummary):
    centre: Named[float]
    efficiency: str
    plain_equivalent: Named[float]
    target_reached: bool | None
    queries_needed: int | None
    plain_for_target: float | None
    mc_error_parts: ErrorParts | None
    steps: list[Step]


class ChiSquare(Fields):
    chi2: float
    dof: int
    p: float


class ResidualTest(ChiSquare):
    against: str
    of: str


class ErrorTest(Fields):
    sample: str
    column: str
    ratio: float
    error: float
    slope: float


class Scores(Fields):
    calibration: str | None
    objects: int
    tests: Named[ChiSquare]


class Diagnostics(Fields):
    reliable: bool
    reasons: list[str]
    flags: list[str]
    corrected: bool
    effective_draws: float
    n_eff: float
    log_likelihood_variance: float
    hessian_draws: int | None
    model_errors: Named[Named[float]]
    goodness_of_fit: ChiSquare | None
    residual_tests: list[ResidualTest]
    error_tests: list[ErrorTest]
    prior_shifts: Named[float]
    scores: Scores | None


class VariantEstimate(Fields):
    """A figure that the fit does not give is None here, and not NaN."""

    value: float
    error: float | None
    sigma: float | None
    mc_error: float | None
    shift: float | None
    shift_error: float | None


class VariantFit(Fields):
    name: str
    failure: str | None
    withheld: bool
    objects: int | None
    new_objects: int | None
    reliable: bool
    reasons: list[str]
    warnings: list[str]
    shared_draws: bool
    parameters: Named[VariantEstimate]
    queries: Totals
