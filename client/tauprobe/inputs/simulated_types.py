"""Which population each row of a table of simulated fits belongs to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe.arrays import Floats, Integers, Mask
from tauprobe.errors import DataError, StudyError, nearest
from tauprobe.inputs.source import TableSource
from tauprobe.messages import Reason
from tauprobe.models.model import TRUE_TYPE
from tauprobe.row_filter import matching, spelled, values_found

_TYPE_COLUMNS = "SIM_GENTYPE", "SIM_TYPE_INDEX"
_TEMPLATE_COLUMNS = "SIM_TEMPLATE_INDEX", "SIM_NONIA_INDEX"


def populations(source: TableSource, names: tuple[str, ...], types: Mapping[str, Any]) -> Integers:
    """Each row's index in `names`, the model's populations. `types` is the study's `simulations.types`."""
    population: NDArray[Any]
    if types:
        population = _by_key(source, names, types)
    elif source.has(TRUE_TYPE):
        population = source.numbers(TRUE_TYPE)
        source.refuse(
            ~np.isin(population, range(len(names))), f"{TRUE_TYPE} must be from 0 to {len(names) - 1}"
        )
    else:
        population = ~is_ia(source)
        if population.all():
            raise _no_ia(source)
        if population.any() and len(names) == 1:
            raise DataError(
                f"{population.sum():,} of the {len(source):,} simulated rows are not Ia, but the model has no "
                "contaminants. Add [[model.contaminants]], as `tauprobe init --catalogue` does, or if the catalogue "
                "is pure, leave them out with simulations.keep. If they are Ia, say so in simulations.types"
            )
        if population.any() and len(names) > 2:
            raise StudyError(
                "the model has several contaminants, so say which rows are of each, as in simulations.types = "
                f"{{ Ia = {{ SIM_GENTYPE = 1 }}, {names[1]} = {{ SIM_GENTYPE = [20, 21] }} }}"
            )
    population = population.astype(np.int8)
    for name, count in zip(names, np.bincount(population, minlength=len(names)), strict=True):
        if not count:
            raise DataError(
                f"no simulated row of '{name}' passes the cuts, so its selection cannot be measured. Add a file of "
                "them to simulations.file, say which rows they are in simulations.types, or remove that population"
            )
    return population


def _by_key(source: TableSource, names: tuple[str, ...], types: Mapping[str, Any]) -> Integers:
    population = np.full(len(source), -1)
    for name, tests in types.items():
        if name not in names:
            raise StudyError(f"simulations.types: there is no population '{name}'; {nearest(name, names)}")
        population[(population < 0) & matching(source, tests)] = names.index(name)
    source.refuse(population < 0, "simulations.types gives this row no population")
    return population


def is_ia(source: TableSource) -> Mask:
    """By the template index, as BBC decides. Rows that have none are typed by their type code and SIM_alpha."""
    template, code = _first_of(source, *_TEMPLATE_COLUMNS), _first_of(source, *_TYPE_COLUMNS)
    alpha = _first_of(source, "SIM_alpha")
    indexed = ~np.isnan(template)
    ia = _by_template(template, code, alpha > 0)
    if not indexed.all():
        ia[~indexed] = _by_code(source.subset(~indexed), code[~indexed], alpha[~indexed], code[ia])
    return ia


def _by_template(template: Floats, code: Floats, salt: Mask) -> Mask:
    """SNANA gives an Ia the template index 0, whatever its type code. Other types have a positive index, or −9."""
    ia = (template == 0) | ((template < 0) & (code == 1) & salt)
    # A library of other transients may number its first template 0.
    for one in np.unique(code[ia & ~salt & (code > 1)]):
        if np.mean(template[code == one] > 0) > 0.5 and np.any(ia & (code != one)):
            ia &= salt | (code != one)
    return np.asarray(ia)


def _by_code(source: TableSource, code: Floats, alpha: Floats, known_codes: Floats) -> Mask:
    """Rows of type 1, or else those that were simulated with SALT. `known_codes` are the types of other files' Ia."""
    salt, unknown = alpha > 0, np.isnan(code)
    coded = (code == 1) | np.isin(code, known_codes)
    if coded.any() or salt.any() or len(known_codes):
        ia = np.where(unknown, salt, coded) if coded.any() else salt
        if (untyped := unknown & ~ia).any():
            source.note(
                f"The rows of {source.subset(untyped).label} have no SIM_GENTYPE or SIM_alpha, and are taken for "
                "contaminants. To say otherwise, give simulations.types."
            )
        if (doubtful := salt & ~ia).any():
            source.note(
                Reason(
                    f"{doubtful.sum():,} rows of {source.subset(doubtful).label}, of type "
                    f"{spelled(np.unique(code[doubtful]).tolist())}, have a SIM_alpha, as Ia do. But their type is "
                    "not 1 and they have no SIM_TEMPLATE_INDEX, so they are taken for contaminants. To say "
                    "otherwise, give simulations.types."
                )
            )
        return np.asarray(ia)
    if unknown.all():
        return np.ones(len(source), dtype=bool)
    name = next(filter(source.has, _TYPE_COLUMNS))
    if np.ptp(code) != 0:
        raise DataError(
            f"it is not clear which simulated rows are Ia: {values_found(source, name)}. Give simulations.types, as "
            f"in {{ Ia = {{ {name} = 10 }} }}"
        )
    if not np.isnan(alpha).all():
        return np.zeros(len(source), dtype=bool)
    source.note(
        Reason(
            f"Every row of {source.label} has {name} = {code[0]:g}, and nothing else tells its type, so all are taken "
            f"for Ia. If they are not, the fit is wrong. If they are, give simulations.types = {{ Ia = {{ {name} = "
            f"{code[0]:g} }} }}."
        )
    )
    return np.ones(len(source), dtype=bool)


def _no_ia(source: TableSource) -> DataError:
    names = list(filter(source.has, (*_TYPE_COLUMNS, *_TEMPLATE_COLUMNS)))
    return DataError(
        f"no row of {source.label} is an Ia, which has SIM_TEMPLATE_INDEX = 0, type 1 or a SIM_alpha: "
        f"{'; '.join(values_found(source, name) for name in names)}. Add the file of simulated Ia to "
        f"simulations.file. If these rows are Ia, give simulations.types = {{ Ia = {{ {names[0]} = "
        f"{np.nanmin(_first_of(source, names[0])):g} }} }}"
    )


def _first_of(source: TableSource, *names: str) -> Floats:
    """Each row's value in the first of these columns that its file has, or NaN."""
    found = np.full(len(source), np.nan)
    for name in filter(source.has, names):
        found = np.where(np.isnan(found), source.numbers(name, allow_missing=True), found)
    return found
