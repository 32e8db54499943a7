"""Gathers what the rows show into the text of a study, and a list of what was assumed."""

import json
import math
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from tauprobe.arrays import Mask
from tauprobe.config.blinding import KEY_FILE
from tauprobe.errors import DataError
from tauprobe.inputs.magnitude_offset import MagnitudeOffset
from tauprobe.inputs.recommended import contaminants, cuts, redshifts
from tauprobe.inputs.recommended.rows import Rows
from tauprobe.inputs.recommended.samples import Found, find_samples
from tauprobe.inputs.recommended.variants import usual_variants
from tauprobe.inputs.simulated_types import is_ia
from tauprobe.models.survey.cosmology import Distances
from tauprobe.row_filter import matching

_FEWEST, _FEWEST_PER_HOST = 30, 40
_OUTLIERS = 0.01
_WHOLE_CURVE = 100
"""With fewer objects in a sample, only the limit of its curve is fitted."""
_NEAR_THE_CUT, _OFTEN = 0.85, 0.035
"""A cut on x1_err removes many objects if this share of a sample lies above this fraction of it."""
_BLINDING = f"""
# The cosmology is shown with hidden offsets, until you run with --unblind. Keep a copy of the key.
[blinding]
key_file = "{KEY_FILE}"
"""
_ABOUT_VARIANTS = "\n# Uncomment a variant, and a run also says how far it moves the answer."


@dataclass
class _Sample:
    name: str
    where: dict[str, Any]
    objects: int
    redshifts: tuple[float, float]
    nearby: bool
    cuts: dict[str, list[float]]
    detection: dict[str, Any]
    contaminated: bool
    keep: dict[str, Any] = field(default_factory=dict)
    doubtful: bool = False
    """Whether it looks contaminated, while its simulation is pure."""


@dataclass(frozen=True)
class Recommendation:
    text: str
    assumptions: list[str]


def recommend(
    catalogue: Sequence[Path], simulations: Sequence[Path], folder: Path, blind: bool = False
) -> Recommendation:
    """A study that is to stand in `folder`."""
    everything = Rows.read(catalogue, "data")
    keep = cuts.quality_cuts(everything)
    rows = _usable(everything.passing(keep))
    if len(rows) < _FEWEST:
        raise DataError(
            f"{everything.source.label} has only {len(rows)} usable rows, too few to fit a cosmology"
        )
    assumptions = []
    if len(rows) < len(everything):
        assumptions.append(
            f"{len(everything) - len(rows):,} of {len(everything):,} rows are left out by {toml(keep)}."
        )

    simulated = _usable(Rows.read(simulations, "simulations")) if simulations else None
    found = find_samples(rows)
    members = [] if simulated is None else _members(simulated, found)
    if simulated is not None:
        ours = simulated.take(np.any(members, axis=0))
        ours = ours.passing({name: test for name, test in keep.items() if ours.source.has(name)})
        if further := cuts.cuts_for_simulation(rows, ours) if len(ours) else {}:
            keep = further | keep
            assumptions.append(f"The catalogue ends at {toml(further)}, so the simulation is cut there too.")
    samples = [
        _sample(one, rows, None if simulated is None else simulated.take(members[k]))
        for k, one in enumerate(found)
    ]

    populations = _populations(rows, [one.name for one in samples if one.nearby], len(samples))
    offset = 0.0 if simulated is None else _magnitude_offset(rows, found, simulated, members)
    others = _contaminants(samples, simulated, members, populations["M"] - offset)
    photoz = redshifts.about_photometric_rows(rows, simulated)
    assumptions = [*_summary(samples, populations, others, simulated), *photoz, *assumptions]
    impure = [rows.take(own.rows) for own, one in zip(found, samples, strict=True) if one.contaminated]
    if score := contaminants.score_column(impure, simulated) if others else None:
        shared = simulated is not None and simulated.source.has(score)
        assumptions.append(
            f"The column {score} is a classifier's score. It is used as evidence of each object's type, and is "
            f"calibrated from the {'simulation' if shared else 'catalogue itself'}."
        )
    template = (files("tauprobe.inputs.recommended") / "study.toml.jinja").read_text("utf-8")
    environment = jinja2.Environment(trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["toml"] = toml
    text = environment.from_string(template).render(
        catalogue=_paths(catalogue, folder),
        simulations=_paths(simulations, folder),
        keep=keep,
        score=score,
        samples=samples,
        contaminants=others,
        outliers=_OUTLIERS,
        photoz=bool(photoz),
        priors=_priors(samples, populations, others, curves=simulated is None),
        **populations,
    )
    text += "\n" + _BLINDING * blind + _ABOUT_VARIANTS
    for name, changes in usual_variants(tomllib.loads(text), rows.fits["z"]):
        text += f"\n# [[variants]]\n# name = {toml(name)}\n# set = {toml(changes)}\n"
    return Recommendation(text, assumptions)


def _usable(rows: Rows) -> Rows:
    return rows.take(rows.complete)


def _members(simulated: Rows, found: list[Found]) -> list[Mask]:
    left, members = np.ones(len(simulated), dtype=bool), []
    for one in found:
        members.append(left & matching(simulated.source, one.where))
        left &= ~members[-1]
    return members


def _magnitude_offset(rows: Rows, found: list[Found], simulated: Rows, members: list[Mask]) -> float:
    """The catalogue's magnitudes less the simulation's, where a run will surely shift the simulation by that."""
    ours = {**rows.fits, "sample": np.select([one.rows for one in found], range(len(found)), -1)}
    theirs = {**simulated.fits, "sample": np.select(members, range(len(members)), -1)}
    offset = MagnitudeOffset.measured(ours, theirs, np.ones(len(simulated)), Distances(70.0, 0.3, -1.0, 0.0))
    return offset.residuals.value if offset.too_large_to_reweight else 0.0


def _sample(found: Found, everything: Rows, simulated: Rows | None) -> _Sample:
    rows = everything.take(found.rows)
    z, m = rows.fits["z"], rows.fits["m"]
    own = cuts.sample_cuts(rows, everything, simulated)
    detection: dict[str, Any] = {"limit": round(float(np.quantile(m, 0.9)), 1), "width": 0.4}
    if simulated is None:
        detection = {"limit": round(float(np.quantile(m, 0.8)), 1), "width": 0.5}
        if len(rows) >= _WHOLE_CURVE:
            # That error rises with the fitted x1, so a cut that removes many objects selects on x1.
            if "x1_err" in own and np.mean(rows.fits["x1_err"] > _NEAR_THE_CUT * own["x1_err"][1]) > _OFTEN:
                detection["stretch"] = 0.0
            detection["fit"] = True
        own = {name: ends for name, ends in own.items() if name in cuts.USUAL}
    contaminated, keep = contaminants.looks_contaminated(rows), {}
    if simulated is not None and (column := contaminants.probability_column(rows)) is not None:
        keep = cuts.cuts_for_simulation(rows, simulated, {column: -1}) if len(simulated) else {}
        if contaminated and not keep and len(simulated) and is_ia(simulated.source).all():
            keep = {column: {"start": 0.5}}
    span = float(z.min()), float(z.max())
    return _Sample(found.name, found.where, len(rows), span, found.nearby, own, detection, contaminated, keep)


def _populations(rows: Rows, nearby: list[str], samples: int) -> dict[str, Any]:
    mass, x1, c = rows.column("host_mass"), rows.fits["x1"], rows.fits["c"]
    hosts = (mass > 0) & (mass <= 10), (mass > 10) & (mass < 20)
    by_host = min(side.sum() for side in hosts) >= _FEWEST_PER_HOST
    # Nearby supernovae are found in other ways, and often in targeted galaxies.
    shifts = dict.fromkeys(nearby if len(nearby) < samples else nearby[1:], 0.0)

    def varying(low: float, high: float, shifted: bool = False) -> Any:
        levels = {"low": low, "high": high} if by_host else {"value": round((low + high) / 2, 2)}
        return {**levels, "shifts": shifts} if shifted and shifts else levels.get("value", levels)

    def of_x1(estimate: Any, least: float) -> tuple[float, float]:
        low, high = (max(round(float(estimate(x1[side] if by_host else x1)), 1), least) for side in hosts)
        return low + 0.0, high + 0.0

    intrinsic = round(float(np.median(c)) - 0.06, 2)
    near = rows.fits["z"] <= np.median(rows.fits["z"])
    magnitude = np.median((rows.absolute + 0.15 * x1 - 3.1 * c)[near]) + (3.1 - 2.1) * intrinsic - 0.02
    return {
        "by_host": by_host,
        "shifted": list(shifts),
        "M": round(float(magnitude), 2),
        "x1": {
            "mean": varying(*of_x1(np.mean, -3), shifted=True),
            "sd": varying(*of_x1(lambda values: 0.9 * np.std(values), 0.3), shifted=True),
            "skew": varying(-0.3, -0.3, shifted=True),
        },
        "c": {"mean": intrinsic, "sd": 0.045},
        "dust": {
            "reddening": varying(0.1, 0.11, shifted=True),
            "R_V": varying(2.9, 2.1),
            "R_V_sd": varying(1.0, 0.9, shifted=True),
        },
    }


def _contaminants(
    samples: list[_Sample], simulated: Rows | None, members: list[Mask], magnitude: float
) -> dict[str, Any] | None:
    if simulated is None:
        usual = {"fraction": 0.2, "components": contaminants.CORE_COLLAPSE}
        return usual if any(one.contaminated for one in samples) else None
    other, used, total = ~is_ia(simulated.source), np.zeros(len(simulated), dtype=bool), 0
    for one, own in zip(samples, members, strict=True):
        for name, (low, high) in one.cuts.items():
            own = own & (simulated.fits[name] >= low) & (simulated.fits[name] <= high)
        if one.keep and all(map(simulated.source.has, one.keep)):
            own = own & matching(simulated.source, one.keep)
        one.doubtful = one.contaminated and not one.keep and not np.any(own & other)
        one.contaminated = bool(np.any(own & other))
        used, total = used | (own & other), total + int(own.sum()) * one.contaminated
    if not used.any():
        return None
    fraction = float(f"{min(used.sum() / total, 0.9):.2g}")
    return {
        "fraction": fraction,
        "components": contaminants.fitted_components(simulated.take(used), magnitude),
    }


def _priors(
    samples: list[_Sample], populations: dict[str, Any], others: dict[str, Any] | None, curves: bool
) -> dict[str, Any]:
    """Priors that are broad beside the spread of published values."""
    priors = {"beta": (2.1, 1.0), "sigma_int": (0.06, 0.1), "error_scale": (1.0, 0.3)}
    for name, prior in ("x1_skew", (-0.3, 2.0)), ("R_V", (2.5, 2.0)), ("R_V_sd", (1.0, 1.0)):
        priors |= dict.fromkeys([f"{name}_low", f"{name}_high"] if populations["by_host"] else [name], prior)
    for name, sd in ("x1_mean", 1.5), ("x1_sd", 1.0), ("x1_skew", 1.0), ("reddening", 1.0), ("R_V_sd", 0.5):
        priors |= {f"{sample}_{name}_shift": (0.0, sd) for sample in populations["shifted"]}
    priors |= {"outlier_log_fraction": (round(math.log(_OUTLIERS), 1), 1.5), "outlier_offset": (0.0, 0.3)}
    if others and curves:
        # Which kinds of core-collapse supernova get through, and how bright they are, differs between surveys.
        first, second = others["components"]
        priors |= {"cc1_weight": (first["weight"], 0.5)}
        priors |= {"cc1_offset": (first["offset"], 0.3), "cc2_offset": (second["offset"], 0.3)}
    for one in samples if curves else ():
        priors[f"{one.name}_limit"] = one.detection["limit"], 2.0
        if one.detection.get("fit"):
            priors |= {f"{one.name}_width": (0.5, 0.5), f"{one.name}_colour": (0.0, 2.0)}
        if "stretch" in one.detection:
            priors[f"{one.name}_stretch"] = 0.0, 0.2
    return {name: {"mean": mean, "sd": sd} for name, (mean, sd) in priors.items()}


def _summary(
    samples: list[_Sample], populations: dict[str, Any], others: dict[str, Any] | None, simulated: Rows | None
) -> list[str]:
    host = (
        "that depend on the host's mass"
        if populations["by_host"]
        else "alike in all hosts, as too few have masses"
    )
    lines = [
        f"Flat ΛCDM, with dust and a skewed x1 {host}.",
        "A few outliers among the Ia, whose share is fitted.",
        "Peculiar velocities of 250 km/s and lensing of 0.055 z, which the errors do not hold already.",
        "The selection is a curve in magnitude for each sample, fitted to the catalogue."
        if simulated is None
        else f"The selection is that of the {len(simulated):,} simulated fits, at the depth that they were made with.",
    ]
    for one in samples:
        kind = "with contaminants" if one.contaminated and others else "all Ia"
        made = toml(one.cuts | one.keep)
        span = "z = {:.3g} to {:.3g}".format(*one.redshifts)
        lines.append(f"Sample {one.name}: {one.objects:,} objects, {span}, {kind}; cuts {made}.")
        if one.doubtful:
            lines.append(
                f"WARNING: {one.name} seems to hold contaminants, but the simulation has none, so the fit may be "
                "biased. Add a file of them with --simulations, or cut on a classifier in the sample's `keep`."
            )
    return lines


def _paths(paths: Sequence[Path], folder: Path) -> str | list[str]:
    """Relative to the study where they lie beside or below it, so that the two can be moved together."""
    folder, written = folder.resolve(), []
    for path in map(Path.resolve, paths):
        if path.is_relative_to(folder):
            path = path.relative_to(folder)
        elif path.is_relative_to(folder.parent):
            path = ".." / path.relative_to(folder.parent)
        written.append(path.as_posix())
    return written[0] if len(written) == 1 else written


def toml(value: Any) -> str:
    """One inline value."""
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml(key) for key in value]
        pairs = [f"{key} = {toml(item)}" for key, item in zip(keys, value.values(), strict=True)]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
