"""Matches the catalogue's objects to the rows of another table, and fills in the shifts of objects that have none."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Columns, Floats, Integers, Mask
from tauprobe.errors import DataError
from tauprobe.inference.catalogue import Data
from tauprobe.inputs.source import TableSource
from tauprobe.models.survey.photoz.columns import is_photometric

SURVEY = "IDSURVEY"
_NEIGHBOURS = 10

Texts = NDArray[np.str_]


@dataclass(frozen=True)
class Keys:
    """The identifier of each row of a table, and its survey if the table has one."""

    label: str
    identifiers: Texts
    surveys: Texts | None = None


def labels(source: TableSource) -> Columns:
    """IDSURVEY and FIELD as text, where the table has them. No fit needs them, so a fault in one is no error."""
    found = {}
    for name in SURVEY, "FIELD":
        with suppress(DataError):
            if source.has(name):
                found[name] = source.text(name)
    if SURVEY in found:
        # A spreadsheet or pandas may have written a survey's number as 10.0.
        found[SURVEY] = np.array([code.removesuffix(".0") for code in found[SURVEY].tolist()], dtype=str)
    return found


def match(data: Data, table: Keys) -> Integers:
    """Each object's row, or −1. Surveys reuse identifiers, so the survey must agree too where both give it."""
    if data.identifiers is None:
        raise DataError(
            f"{table.label} is matched to the catalogue by identifier, but {data.source} has none. Name the column "
            'under [data]: columns = { id = "..." }'
        )
    by_survey = table.surveys is not None and SURVEY in data.labels
    ours = _keys(data.identifiers, data.labels[SURVEY] if by_survey else None)
    theirs = _keys(table.identifiers, table.surveys if by_survey else None)
    shared = {key for key in set(ours) & set(theirs) if key[0]}
    if not shared:
        raise DataError(
            f"{table.label} has none of the catalogue's objects. Its identifiers begin {_some(theirs)}, and the "
            f"catalogue's {_some(ours)}"
        )
    for label, keys in (data.source, ours), (table.label, theirs):
        if repeated := [key for key, count in Counter(keys).items() if count > 1 and key in shared]:
            raise DataError(
                f"{table.label} cannot be matched to the catalogue: {label} has several rows for {_some(repeated)}. "
                f"Make the identifiers unique{'' if by_survey else f', or give both tables a column {SURVEY}'}"
            )
    rows = {key: row for row, key in enumerate(theirs) if key in shared}
    return np.array([rows.get(key, -1) for key in ours], dtype=np.intp)


def _keys(identifiers: Texts, surveys: Texts | None) -> list[tuple[str, str]]:
    codes = [""] * len(identifiers) if surveys is None else surveys.tolist()
    # A spreadsheet or pandas may have written a numeric identifier as 1000.0.
    names = [name.strip().removesuffix(".0") for name in identifiers.tolist()]
    return list(zip(names, codes, strict=True))


def _some(keys: list[tuple[str, str]]) -> str:
    return ", ".join(f"{name!r}{survey and f' of {SURVEY} {survey}'}" for name, survey in keys[:3])


def strata(data: Data) -> Integers:
    """A label for each object, shared by those of one sample, survey and kind of redshift, which shift alike."""
    sample = data.catalogue.objects["sample"]
    survey = np.unique(data.labels.get(SURVEY, sample), return_inverse=True)[1]
    return np.asarray(
        2 * (survey * (int(sample.max()) + 1) + sample) + is_photometric(data.catalogue.objects)
    )


def fill_missing(data: Data, shifts: Floats, found: Mask) -> int:
    """Give each object that was not `found` the mean shift of the nearest in redshift of its sample and survey.

    No shift at all would set it apart from its neighbours, and the fit would take that for a calibration. Only where
    none of them was found is the change taken not to touch that survey; the number of such objects is returned.
    """
    z, stratum, unshifted = data.catalogue.objects["z"], strata(data), 0
    shifts[:, ~found] = 0
    for one in np.unique(stratum[~found]):
        lacking, known = np.flatnonzero((stratum == one) & ~found), np.flatnonzero((stratum == one) & found)
        if not len(known):
            unshifted += len(lacking)
            continue
        known, width = known[np.argsort(z[known], kind="stable")], min(_NEIGHBOURS, len(known))
        first = np.clip(np.searchsorted(z[known], z[lacking]) - width // 2, 0, len(known) - width)
        shifts[:, lacking] = sum(shifts[:, known[first + k]] for k in range(width)) / width
    return unshifted
