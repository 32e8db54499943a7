"""The dicts inside a `Validation`."""

from tauprobe.fields import Fields, Named


class Criterion(Fields):
    test: str
    parameter: str | None
    value: float
    low: float
    high: float
    passed: bool


class MockEstimate(Fields):
    value: float
    error: float
    sigma: float
    mc_error: float
    sigma_model: float
    truth: float
    pull: float


class MockSummary(Fields):
    name: str
    objects: int | None
    failure: str | None
    reliable: bool
    reasons: list[str]
    flags: list[str]
    warnings: list[str]
    parameters: Named[MockEstimate]
