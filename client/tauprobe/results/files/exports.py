"""A survey's distances for other tools: as text, as SACC and with an input for Cobaya. See docs/exports.md."""

import json
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.nodes import COSMOLOGY, NodeDistances
from tauprobe.models.survey.section import SurveySection
from tauprobe.report.contents import Row, rows_of
from tauprobe.report.verdict import BLINDED

TABLE, COVARIANCE, SACC = "distances.txt", "distances_cov.txt", "distances.sacc"
_PARTS = ("statistical", "monte_carlo", "systematic")


class _InCobaya(NamedTuple):
    """A cosmological parameter as cobaya.yaml samples it. The range is that of the survey's own fit."""

    name: str
    label: str
    lowest: float
    highest: float
    usual_error: float


_IN_COBAYA = {
    "Om": _InCobaya("omegam", r"\Omega_\mathrm{m}", 0.001, 1.0, 0.01),
    "w0": _InCobaya("w", "w_0", -5.0, 1.0, 0.05),
    "wa": _InCobaya("wa", "w_a", -15.0, 5.0, 0.3),
}
_ADVICE = """\
# An MCMC of the supernovae alone. If this folder moves, change `path` and `output`.
#   pip install '.[cobaya]'    (in tauprobe's clone)
#   cobaya-run cobaya.yaml
# To add BAO: put their likelihood, such as bao.desi_dr2, under `likelihood`. Nothing else needs to change.
# To add the CMB: do the same, and uncomment the lines that are marked "for the CMB".
# To free a fixed parameter: replace its line by the one that is marked "to free it".
# Give each combination its own `output`."""
_OTHER_PARAMETERS = """\
  # Supernovae say nothing of H0 and ombh2. BAO and the CMB depend on both, so neither may be fixed.
  H0:
    prior: {min: 40, max: 100}
    ref: {dist: norm, loc: 68, scale: 0.5}
    proposal: 2
    latex: H_0
  ombh2:
    prior: {dist: norm, loc: 0.02218, scale: 0.00055}  # Big Bang nucleosynthesis, as DESI uses it
    ref: {dist: norm, loc: 0.0223, scale: 0.0001}
    proposal: 0.0003
    latex: \\Omega_\\mathrm{b} h^2
  mnu: 0.06
  # This is negative where omegam is less than the baryons' share. Distances depend only on the sum.
  omch2:
    value: "lambda omegam, H0, ombh2, mnu: omegam * (H0 / 100)**2 - ombh2 - mnu / 93.14"
    derived: false
  # logA: {prior: {min: 1.61, max: 3.91}, ref: 3.05, proposal: 0.001, drop: true}  # for the CMB
  # As: {value: "lambda logA: 1e-10 * np.exp(logA)"}  # for the CMB
  # ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965, proposal: 0.002}  # for the CMB
  # tau: {prior: {min: 0.01, max: 0.8}, ref: 0.055, proposal: 0.003}  # for the CMB
prior:
  # CAMB needs this. It cuts off any part of the posterior where w + wa > 0.
  early_matter_domination: "lambda w, wa: 0 if w + wa < 0 else -np.inf"
  # cold_dark_matter: "lambda omch2: 0 if omch2 > 0 else -np.inf"  # for the CMB"""


def node_rows(distances: NodeDistances) -> Iterator[Row]:
    errors = {f"sigma_{part}": np.sqrt(np.diag(getattr(distances, part))) for part in _PARTS}
    return rows_of({"z": distances.z, "mu": distances.mu, "mu_fitted": distances.fitted, **errors})


def write_exports(
    draft: Path, folder: Path, distances: NodeDistances, section: SurveySection, result: Row
) -> None:
    """Write the files into `draft`. They will be moved to `folder`, which is the path that cobaya.yaml names."""
    has_sacc = find_spec("sacc") is not None
    marks = [BLINDED] * result["blinded"]
    header = [
        *marks,
        "Distance moduli at nodes in redshift, from tauprobe. They assume no cosmology, and hold no prior on one.",
        "Compare them with 5 log10(d_L / 10 pc) at each z, and marginalise a constant offset.",
        f"They are correlated: use {COVARIANCE}, of which mu_error is the root of the diagonal.",
        "The covariance leaves out the allowance for the model, which is sigma_model in result.json.",
        *(
            []
            if result["diagnostics"]["reliable"]
            else ["NOT RELIABLE: see diagnostics.reasons in result.json."]
        ),
        *(
            []
            if has_sacc
            else [
                f"For {SACC} too, run `pip install '.[sacc]'` in tauprobe's clone, then `tauprobe replay --out`."
            ]
        ),
        "z mu mu_error",
    ]
    table = np.column_stack([distances.z, distances.mu, np.sqrt(np.diag(distances.covariance))])
    _write_numbers(draft / TABLE, table, "\n".join(header))
    _write_numbers(
        draft / COVARIANCE,
        distances.covariance,
        "\n".join([*marks, f"The covariance of {TABLE}: {' + '.join(_PARTS)}"]),
    )
    for part in _PARTS:
        matrix, title = getattr(distances, part), f"The {part} part of {COVARIANCE}"
        _write_numbers(draft / f"distances_cov_{part}.txt", matrix, "\n".join([*marks, title]))
    if has_sacc:
        _write_sacc(draft / SACC, distances, result["blinded"])
    lines = *(f"# {mark}" for mark in marks), *_cobaya_input(folder.absolute(), section, result)
    text = "\n".join(lines) + "\n"
    (draft / "cobaya.yaml").write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def _write_numbers(path: Path, numbers: Floats, header: str) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        np.savetxt(file, numbers, "%.15g", header=header)


def _write_sacc(path: Path, distances: NodeDistances, blinded: bool) -> None:
    import sacc

    data = sacc.Sacc()
    if blinded:
        data.metadata["blinded"] = BLINDED
    data.add_tracer("misc", "supernovae")
    for z, mu in zip(distances.z.tolist(), distances.mu.tolist(), strict=True):
        data.add_data_point("supernova_distance_mu", ("supernovae",), mu, z=z)
    data.add_covariance(distances.covariance)
    data.save_fits(str(path))


def _cobaya_input(folder: Path, section: SurveySection, result: Row) -> Iterator[str]:
    """The lines of cobaya.yaml, which samples the cosmological parameters that the study fitted, with its priors."""
    sampled = [name for name in COSMOLOGY if name in result["parameters"]] or ["Om"]
    yield from (
        _ADVICE,
        "likelihood:",
        "  tauprobe.cobaya.Supernovae:",
        f"    path: {_quoted(folder)}",
        "theory:",
        "  camb:",
        "    path: global",
        "    extra_args: {dark_energy_model: ppf}",
        "params:",
    )
    for name in COSMOLOGY:
        if name in sampled:
            yield from _sampled_parameter(name, section, result["parameters"].get(name))
        else:
            yield from _fixed_parameter(name, getattr(section, name))
    yield from (
        _OTHER_PARAMETERS,
        "sampler:",
        "  mcmc:",
        "    Rminus1_stop: 0.01",
        "    max_tries: .inf",
        *_proposal(sampled, result),
        f"output: {_quoted(folder / 'chains' / 'supernovae')}",
    )


def _quoted(path: Path) -> str:
    """YAML reads JSON's strings."""
    return json.dumps(str(path), ensure_ascii=False)


def _proposal(sampled: list[str], result: Row) -> Iterator[str]:
    """The fit's covariance as the chain's first proposal, since a chain takes long to learn that of w0 and wa."""
    if sampled[0] not in result["parameters"]:
        return
    covariance = result["covariance"]
    rows = [covariance["names"].index(name) for name in sampled]
    matrix = np.array([covariance[part] for part in _PARTS], dtype=float).sum(axis=0)[np.ix_(rows, rows)]
    if np.isfinite(matrix).all():
        yield f"    covmat_params: [{', '.join(_IN_COBAYA[name].name for name in sampled)}]"
        yield "    covmat:"
        yield from (f"      - [{', '.join(f'{one:.8e}' for one in row)}]" for row in (matrix + matrix.T) / 2)


def _fixed_parameter(name: str, value: float) -> Iterator[str]:
    theirs = _IN_COBAYA[name]
    # CAMB does not take omegam, which only serves to compute omch2.
    drop = ", drop: true" if name == "Om" else ""
    yield f"  {theirs.name}: {{value: {value:.6f}{drop}}}"
    yield (
        f"  # {theirs.name}: {{prior: {_flat_prior(theirs)}, ref: {value:.6f}, proposal: {theirs.usual_error / 2}, "
        f"latex: '{theirs.label}'{drop}}}  # to free it"
    )


def _sampled_parameter(name: str, section: SurveySection, estimate: Row | None) -> Iterator[str]:
    theirs = _IN_COBAYA[name]
    value, error = (
        (estimate["value"], estimate["sigma_total"]) if estimate else (getattr(section, name), None)
    )
    step = min(error or theirs.usual_error, theirs.usual_error)
    yield f"  {theirs.name}:"
    if prior := section.priors.get(name):
        yield f"    # The study's prior. If it stands for a probe that you add, replace it by {_flat_prior(theirs)}."
        yield f"    prior: {{dist: norm, loc: {prior.mean:.8f}, scale: {prior.sd:.8f}}}"
    else:
        if estimate and min(value - theirs.lowest, theirs.highest - value) <= 3 * (error or 0):
            yield "    # The fit is within 3 sigma of an end of this range, which cuts off the supernovae's posterior."
        yield f"    prior: {_flat_prior(theirs)}"
    yield f"    ref: {{dist: norm, loc: {value:.6f}, scale: {step / 10:.8f}}}"
    yield f"    proposal: {step / 2:.8f}"
    yield f"    latex: {theirs.label}"
    if name == "Om":
        yield "    drop: true"


def _flat_prior(parameter: _InCobaya) -> str:
    return f"{{min: {parameter.lowest:g}, max: {parameter.highest:g}}}"
