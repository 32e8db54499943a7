"""The binned tables of a validation. docs/validate.md describes their columns."""

from collections.abc import Iterator, Sequence

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.catalogue import Data
from tauprobe.inference.shared_draws import SharedDraws
from tauprobe.models import protocols
from tauprobe.models.model import TRUE_TYPE, Model
from tauprobe.models.survey.model import Survey
from tauprobe.models.survey.noise import ERRORS
from tauprobe.report.contents import Row, rows_of
from tauprobe.results.mocks import FittedMock

_REDSHIFT_BINS, _BINS = 10, 20
_TAIL = 0.002
"""The share of the objects that lies beyond each end of a histogram's axis, and is counted in the last bin."""


def redshift_rows(model: Model, mocks: Sequence[FittedMock], shared: SharedDraws) -> Iterator[Row]:
    """The mean of the distance less the true one, in bins that hold equal numbers of objects.

    Each mock's own mean is subtracted, since a constant is only another M. Objects are weighted by their probability
    of being Ia over their variance.
    """
    mocks = [one for one in mocks if "Om" in one.truth or "mu_1" in one.truth]
    if not isinstance(model, Survey) or not mocks:
        return
    z = np.concatenate([one.fit.objects["z"] for one in mocks])
    edges = np.unique(np.quantile(z, np.linspace(0, 1, _REDSHIFT_BINS + 1), method="inverted_cdf"))
    if len(edges) < 3:
        return
    sums = np.array([_binned_residuals(model, one, edges) for one in mocks])
    weight, (centre, corrected, uncorrected) = sums[:, 0], sums[:, 1:].transpose(1, 0, 2)
    total = weight.sum(axis=0)
    bias = corrected.sum(axis=0) / total
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = np.sum((corrected - weight * bias) ** 2, axis=0) / total**2 * len(mocks) / (len(mocks) - 1)
    yield from rows_of(
        {
            "z_low": edges[:-1],
            "z_high": edges[1:],
            "z": centre.sum(axis=0) / total,
            "bias": bias,
            "bias_error": np.sqrt(np.fmax(variance, 1 / total) + _shared_error(shared, edges) ** 2),
            "uncorrected_bias": uncorrected.sum(axis=0) / total,
        }
    )


def _binned_residuals(model: Survey, mock: FittedMock, edges: Floats) -> Floats:
    """In each bin, the sums of the weights, and of weight times z, the corrected residual and the uncorrected one."""
    true, found = model.varied(dict(mock.truth)), mock.fit.objects
    theta = np.array([mock.truth.get(one.name, one.value) for one in true.parameters])
    residual = found["mu"] - true.hubble_diagram(mock.data.catalogue.objects, theta).fitted
    weight = found["probability_Ia"] / found["mu_error"] ** 2
    residual -= np.average(residual, weights=weight)
    index = np.searchsorted(edges[1:-1], found["z"], side="right")
    terms = 1, found["z"], residual, residual + found["mu_bias"]
    return np.array([np.bincount(index, weight * one, len(edges) - 1) for one in terms])


def _shared_error(shared: SharedDraws, edges: Floats) -> Floats:
    """The Monte Carlo error of the correction in each bin, which is the mean residual of the selected Ia draws."""
    sample = shared.integral.sample
    draws, size = sample.selected, len(edges) - 1
    hubble = protocols.hubble_diagram(shared.problem.model, draws.objects, sample.centre)
    assert hubble is not None
    weight = draws.weight * (draws.objects[TRUE_TYPE] == 0) / hubble.mu_error**2
    index, residual = np.searchsorted(edges[1:-1], hubble.z, side="right"), hubble.mu - hubble.fitted
    total = np.maximum(np.bincount(index, weight, size), 1e-300)
    terms = weight * (residual - (np.bincount(index, weight * residual, size) / total)[index]) / total[index]
    return np.array([sample.error(terms * (index == k))[0] for k in range(size)])


def distribution_rows(model: Model, data: Data, mocks: Sequence[FittedMock]) -> Iterator[Row]:
    """Histograms of the catalogue, and of all the mocks together scaled to the catalogue's size."""
    roles = protocols.column_roles(model)
    ours, theirs = _columns(data), [_columns(one.data) for one in mocks]
    for name in dict.fromkeys(["z", *roles.predicted, *roles.tested, *ERRORS[:1]]):
        if not all(name in one for one in (ours, *theirs)):
            continue
        values, drawn = ours[name], np.concatenate([one[name] for one in theirs])
        known, drawn = np.isfinite(values), drawn[np.isfinite(drawn)]
        if not (known.any() and len(drawn)):
            continue
        values, weight = values[known], data.catalogue.weight[known]
        ends = np.array([np.quantile(one, [_TAIL, 1 - _TAIL]) for one in (values, drawn)])
        if (low := ends.min()) == (high := ends.max()):
            continue
        edges = np.linspace(low, high, _BINS + 1)
        observed = np.histogram(values.clip(low, high), edges, weights=weight)[0]
        counts, scale = np.histogram(drawn.clip(low, high), edges)[0], weight.sum() / len(drawn)
        # The variance of the difference if both are samples of one distribution.
        variance = scale * (observed + counts)
        yield from rows_of(
            {
                "column": np.full(_BINS, name),
                "low": edges[:-1],
                "high": edges[1:],
                "observed": observed,
                "expected": scale * counts,
                "expected_error": scale * np.sqrt(counts),
                "residual": (observed - scale * counts) / np.sqrt(np.where(variance > 0, variance, 1)),
            }
        )


def _columns(data: Data) -> dict[str, Floats]:
    """A covariate of 0 or less is SNANA's mark for a missing host."""
    covariates = {name: np.where(values > 0, values, np.nan) for name, values in data.covariates.items()}
    return {**covariates, **data.catalogue.objects}
