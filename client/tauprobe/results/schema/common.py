"""The dicts that the results of all workflows have."""

from collections.abc import Sequence
from typing import Any

from tauprobe.fields import Fields, Named


class Counts(Fields):
    """`requested = cached + sent`."""

    requested: int
    cached: int
    sent: int


class Totals(Counts):
    checks: int
    retried: int
    requests: int
    cost: float | None


class ClassifierIdentity(Fields):
    name: str
    version: str
    inputs: Sequence[str]


class Stage(Totals, ClassifierIdentity):
    threshold: float
    passed: int
    seconds: float
    seconds_per_query: float | None
    sees_true_type: bool
    efficiency: float
    """Only a run has this and `efficiency_by_population`."""
    efficiency_by_population: Named[float]


class Queries(Totals):
    stages: list[Stage]
    variants: Totals
    """Only a run with variants has it."""
    selecting_mocks: Counts
    """Only a validation has it."""


class DataSummary(Fields):
    objects: int
    source: str


class SimulatedFits(Fields):
    read: int
    kept: int
    truth: Named[float]
    magnitude_offset: float


class Simulations(Fields):
    generated: int | None
    flagged: int | None
    fraction: float | None
    fitted: SimulatedFits
    """Only a table of simulated fits has it."""
    rows_to_query: int
    """Only a table that is put to classifiers has this and the next two."""
    rows_queried: int
    rows_needed: int


class DrawsSummary(Fields):
    method: str
    draws: int
    simulations: Simulations | None


class BlindingRecord(Fields):
    key_fingerprint: str
    unblinded: str | None
    """When the true values were shown."""


class Replayed(Fields):
    created: str
    versions: Named[str]


class Provenance(Fields):
    label: str
    seed: int
    study: Named[Any]
    data_hash: str
    classifiers: list[ClassifierIdentity]
    versions: Named[str]
    created: str
    seconds: float
    blinding: BlindingRecord
    """Only a run of a study with [blinding] has it."""
    replayed: Replayed
    """Only a replay has this and `original_queries`."""
    original_queries: Queries


class Cost(Fields):
    """What a run would need to reach the study's target."""

    draws: float
    queries: float
    hours: float
    cost: float
