"""The hidden offsets of a blind analysis: which parameters have one, and what they do to distances and messages."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.config.blinding import Key
from tauprobe.config.loading import LoadedStudy
from tauprobe.errors import StudyError, nearest
from tauprobe.inference.fitting.nodes import COSMOLOGY, NodeDistances
from tauprobe.models.model import Model
from tauprobe.models.survey.cosmology import Distances
from tauprobe.models.survey.model import Survey

SURVEY_RANGES = {"Om": 0.05, "w0": 0.2, "wa": 0.6, "M": 0.1}
"""M has an offset of its own, since the fit ties it closely to the cosmology."""
_BIN_RANGE = 0.4
"""No binned distance is moved further than this by the default ranges."""
_LEAST_OM = 1e-3
_BEFORE_A_VALUE = " = | is on its bound, at |, which was held at | the value "
"""The ways in which a message gives a parameter's value after its name."""


@dataclass(frozen=True)
class Offsets:
    """What is added to each hidden parameter, and the largest that it could have been."""

    values: Mapping[str, float] = field(repr=False)
    ranges: Mapping[str, float]
    model: Model = field(repr=False)
    of_cosmology: Floats = field(repr=False)
    """The offsets of Om, w0 and wa that shift a survey's distances."""

    @classmethod
    def of(cls, key: Key, stated: Mapping[str, float], model: Model) -> Self:
        """A parameter has no offset if it is fixed, or if its prior is narrower than its range.

        Its true value is then known beforehand, so the shifted one would give the offset away.
        """
        survey = model if isinstance(model, Survey) else None
        known = list(survey.values if survey else model.names)
        for name in stated.keys() - set(known):
            raise StudyError(f"blinding.ranges: there is no parameter '{name}'; {nearest(name, known)}")
        ranges = (SURVEY_RANGES if survey else {}) | dict(stated)
        # The range is hashed too, or two runs with different ranges would show the offset as their difference.
        offsets = {name: size * key.uniform(f"{name} {size!r}") for name, size in ranges.items()}
        bins = survey.bins if survey else {}
        if survey and bins:
            of_cosmology = np.array([offsets[name] for name in COSMOLOGY])
            shifts = _change_of_distance(survey.values, of_cosmology, np.array(list(bins.values())))
            offsets |= dict(zip(bins, shifts.tolist(), strict=True))
            ranges |= dict.fromkeys(bins, max(_BIN_RANGE, *np.abs(shifts)))
        hidden = [
            one.name
            for one in model.parameters
            if one.name in ranges and (one.prior is None or one.prior[1] >= ranges[one.name])
        ]
        if not set(hidden) - ({"M"} if survey and "M" not in stated else set()):
            raise StudyError(
                "[blinding] would hide nothing, since every cosmological parameter is fixed or has a prior narrower "
                "than its offset could be. Free one, or narrow blinding.ranges"
                if ranges
                else "[blinding] has default ranges only for a survey. Give this model's, as in "
                f"blinding.ranges = {{ {model.names[0]} = {model.scales[0]:g} }}"
            )
        if not bins:
            of_cosmology = np.array([offsets[name] if name in hidden else 0.0 for name in COSMOLOGY])
        values, largest = ({name: table[name] for name in hidden} for table in (offsets, ranges))
        return cls(values, largest, model, of_cosmology)

    @property
    def vector(self) -> Floats:
        """In the order of the model's parameters, with 0 for those that are not hidden."""
        return np.array([self.values.get(name, 0.0) for name in self.model.names])

    def of_distance(self, theta: Floats, z: Floats) -> Floats:
        """The shifted cosmology's distance modulus less the true one's, for a survey that was fitted as `theta`."""
        assert isinstance(self.model, Survey)
        values = {**self.model.values, **dict(zip(self.model.names, theta.tolist(), strict=True))}
        return _change_of_distance(values, self.of_cosmology, z)

    def on_nodes(self, theta: Floats, distances: NodeDistances) -> NodeDistances:
        """The blinded distances for export."""
        assert isinstance(self.model, Survey)
        change = self.of_distance(theta, distances.z)
        # With bins, `fitted` is the study's own starting cosmology.
        return replace(
            distances, mu=distances.mu + change, fitted=distances.fitted + change * (not self.model.bins)
        )


def read_key(loaded: LoadedStudy) -> Key | None:
    return None if (section := loaded.study.blinding) is None else Key(loaded.path(section.key_file))


def read_offsets(loaded: LoadedStudy) -> Mapping[str, float]:
    """The offset of each hidden parameter of a study. There are none if it has no [blinding]."""
    if (key := read_key(loaded)) is None or loaded.study.blinding is None:
        return {}
    return Offsets.of(key, loaded.study.blinding.ranges, loaded.model).values


def censored(messages: Iterable[str], names: Iterable[str]) -> list[str]:
    """The messages, each still of its own kind, without the values of these parameters.

    They are removed and not shifted, since a message may give a bound or a starting value, which the user knows.
    """
    listed = "|".join(map(re.escape, names))
    pattern = re.compile(rf"(?<!\w)((?:{listed})(?:{_BEFORE_A_VALUE}))[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
    return [type(text)(pattern.sub(r"\1(blinded)", text)) if listed else text for text in messages]


def _change_of_distance(values: Mapping[str, float], offsets: Floats, z: Floats) -> Floats:
    true = np.array([values[name] for name in COSMOLOGY])
    # Distances need a positive Om, which an offset may not leave. The change is then taken at a slightly larger Om.
    true[0] = max(true[0], _LEAST_OM - offsets[0])
    before, after = (Distances(70.0, *point).at(z) for point in (true, true + offsets))
    return np.asarray(after - before)
