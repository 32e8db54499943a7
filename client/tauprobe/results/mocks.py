"""What is kept of each mock of a validation."""

from collections.abc import Mapping
from dataclasses import dataclass

from tauprobe.arrays import Columns, Floats
from tauprobe.inference.catalogue import Data


@dataclass(frozen=True)
class MockFit:
    """The arrays follow the model's parameters. The errors are those of a run's `ParameterEstimate`."""

    theta: Floats
    sigma: Floats
    mc_error: Floats
    sigma_model: Floats
    error: Floats
    predicted_scatter: Floats
    """The standard deviation of `theta` over repeated catalogues, which a prior makes less than `sigma`."""
    noise: Floats
    """How far each block of the shared draws moves each parameter."""
    flags: list[str]
    poles: tuple[Floats, ...]
    reasons: list[str]
    messages: list[str]
    objects: Columns
    """As in a run's result."""


@dataclass(frozen=True)
class FittedMock:
    name: str
    data: Data
    truth: Mapping[str, float]
    fit: MockFit


@dataclass(frozen=True)
class FailedMock:
    name: str
    failure: str
