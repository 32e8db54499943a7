"""The bins in which residuals are tested: of colour, stretch, host mass, redshift, its kind, and sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.inference.catalogue import Catalogue
from tauprobe.models import protocols
from tauprobe.models.model import Model

_FEWEST = 30
"""The fewest objects that a bin may hold."""
_QUANTILES = {
    "c": (0.15, 0.4, 0.65, 0.85, 0.95),
    "x1": (0.1, 0.35, 0.65, 0.9),
    "z": (0.1, 0.25, 0.45, 0.65, 0.85, 0.95),
}
_BY_HOST = 0.5, 0.85
"""The quantiles of colour that bound the bins within each kind of host."""
_BY_KIND = 0.15, 0.4, 0.65, 0.85
"""The quantiles of redshift that bound the bins within each kind of redshift."""
_STEP_MASS = 10.0


@dataclass(frozen=True)
class Binning:
    name: str
    labels: list[str]
    """Each bin's name, which is empty if its centre describes it."""
    centres: Floats
    of_catalogue: Integers
    """Each object's bin, or −1."""
    of_draws: Callable[[Columns, Integers], Integers]
    """The draws, and for each an object of the catalogue that lends it any missing covariate ↦ the draws' bins."""

    @property
    def size(self) -> int:
        return len(self.labels)


def binnings(model: Model, catalogue: Catalogue, covariates: Columns, theta: Floats) -> list[Binning]:
    """One binning for each variable; none if the model gives no distances, or the catalogue is too small."""
    objects, found = catalogue.objects, []
    if catalogue.size < 3 * _FEWEST or (hubble := protocols.hubble_diagram(model, objects, theta)) is None:
        return []
    for name in "c", "x1":
        found.append(_by_quantile(name, catalogue))
    if (mass := _host_mass(objects, covariates)) is not None:
        found += _by_host(catalogue, mass, known="host_mass" in covariates)
    found.append(_by_quantile("z", catalogue))
    if hubble.photometric is not None:
        found += _by_kind_of_redshift(model, catalogue, hubble.photometric)

    samples, first = np.unique(objects["sample"], return_index=True)
    large = np.bincount(objects["sample"], catalogue.weight)[samples] >= _FEWEST
    place = np.full(samples.max() + 1, -1)
    place[samples[large]] = np.arange(large.sum())
    index = place[objects["sample"]]
    labels = hubble.sample[first[large]].tolist()
    found.append(
        Binning("sample", labels, np.arange(len(labels), dtype=float), index, lambda _, donors: index[donors])
    )
    return [one for one in found if one.size > 1]


def _edges(values: Floats, weight: Floats, quantiles: tuple[float, ...]) -> Floats:
    """The edges of bins at these quantiles, less any that would leave a bin too small."""
    total, kept, last = weight.sum(), [], 0.0
    for quantile in quantiles:
        if min(quantile - last, 1 - quantile) * total >= _FEWEST:
            kept.append(last := quantile)
    if not kept:
        return np.empty(0)
    edges = np.unique(np.quantile(values, kept, weights=weight, method="inverted_cdf"))
    return np.asarray(edges[edges < values.max()])


def _centres(values: Floats, index: Integers, size: int) -> Floats:
    inside = index >= 0
    return np.bincount(index[inside], values[inside], size) / np.maximum(
        np.bincount(index[inside], None, size), 1
    )


def _by_quantile(name: str, catalogue: Catalogue) -> Binning:
    values = catalogue.objects[name]
    edges = _edges(values, catalogue.weight, _QUANTILES[name])
    index, size = np.searchsorted(edges, values), len(edges) + 1
    centres = _centres(values, index, size)
    return Binning(name, [""] * size, centres, index, lambda draws, _: np.searchsorted(edges, draws[name]))


def _by_kind_of_redshift(model: Model, catalogue: Catalogue, photometric: Mask) -> list[Binning]:
    """Bins of redshift for each kind, which set the photometric objects against the spectroscopic ones."""
    z, weight, kinds = catalogue.objects["z"], catalogue.weight, (~photometric, photometric)
    if min(weight[kind].sum() for kind in kinds) < _FEWEST:
        return []
    exact, inexact = (_edges(z[kind], weight[kind], _BY_KIND) for kind in kinds)

    def index(z: Floats, photometric: Mask) -> Integers:
        return np.where(photometric, len(exact) + 1 + np.searchsorted(inexact, z), np.searchsorted(exact, z))

    def of_draws(draws: Columns, _: Integers) -> Integers:
        hubble = protocols.hubble_diagram(model, draws, model.fiducial)
        assert hubble is not None
        assert hubble.photometric is not None
        return index(draws["z"], hubble.photometric)

    labels = ["spectroscopic"] * (len(exact) + 1) + ["photometric"] * (len(inexact) + 1)
    own = index(z, photometric)
    return [Binning("z_by_kind", labels, _centres(z, own, len(labels)), own, of_draws)]


def _side(objects: Columns) -> Floats:
    """The chance of a massive host, as a mass on that side of the step; NaN if nothing is known of the host."""
    return np.where(objects["host"] == 0.5, np.nan, objects["host"] + 9.5)


def _host_mass(objects: Columns, covariates: Columns) -> Floats | None:
    """Each object's host mass, or else its `_side`; None if either side has too few objects."""
    mass = covariates.get("host_mass", _side(objects))
    mass = np.where(mass > 0, mass, np.nan)
    return mass if min(np.sum(mass <= _STEP_MASS), np.sum(mass > _STEP_MASS)) >= _FEWEST else None


def _by_host(catalogue: Catalogue, mass: Floats, known: bool) -> list[Binning]:
    sides, weight, c = (mass <= _STEP_MASS, mass > _STEP_MASS), catalogue.weight, catalogue.objects["c"]
    halves = [_edges(mass[side], weight[side], (0.5,) if known else ()) for side in sides]
    edges = np.concatenate([halves[0], [_STEP_MASS], halves[1]])
    size = len(edges) + 1

    def of_draws(draws: Columns, donors: Integers) -> Floats:
        return mass[donors] if known else _side(draws)

    def by_value(values: Floats) -> Integers:
        return np.where(np.isnan(values), -1, np.searchsorted(edges, values))

    centres = _centres(mass, by_value(mass), size)
    by_mass = Binning(
        "host_mass", [""] * size, centres, by_value(mass), lambda *each: by_value(of_draws(*each))
    )

    smaller = min(sides, key=lambda side: weight[side].sum())
    colours = _edges(c[smaller], weight[smaller], _BY_HOST)
    each = len(colours) + 1

    def joint(colour: Floats, values: Floats) -> Integers:
        return np.where(np.isnan(values), -1, (values > _STEP_MASS) * each + np.searchsorted(colours, colour))

    labels = ["low-mass hosts"] * each + ["high-mass hosts"] * each
    by_both = Binning(
        "c_by_host",
        labels,
        _centres(c, joint(c, mass), 2 * each),
        joint(c, mass),
        lambda draws, donors: joint(draws["c"], of_draws(draws, donors)),
    )
    return [by_both, by_mass] if each > 1 else [by_mass]
