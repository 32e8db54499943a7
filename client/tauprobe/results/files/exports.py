"""A survey's distances for other tools: as text, as SACC and with an input for Cobaya. See docs/exports.md."""

import json
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from tauprobe.arrays import Floats
from tauprobe.inference.fitting.nodes import COSMOLOGY, NodeDistances
from tauprobe.models.survey.section import SurveySection
from tauprobe.report.contents import Row, rows_of

TABLE, COVARIANCE, SACC = "distances.txt", "distances_cov.txt", "distances.sacc"
_PARTS = ("statistical", "monte_carlo", "systematic")
_IN_COBAYA = {
    "Om": ("omegam", r"\Omega_\mathrm{m}", 0.06, 0.99, 0.01),
    "w0": ("w", "w_0", -3.0, 1.0, 0.05),
    "wa": ("wa", "w_a", -5.0, 3.0, 0.3),
}
"""Each parameter's name, label, range and usual error. Ωm stays above that of the baryons."""


def node_rows(distances: NodeDistances) -> Iterator[Row]:
    errors = {f"sigma_{part}": np.sqrt(np.diag(getattr(distances, part))) for part in _PARTS}
    return rows_of({"z": distances.z, "mu": distances.mu, "mu_fitted": distances.fitted, **errors})


def write_exports(
    draft: Path, folder: Path, distances: NodeDistances, section: SurveySection, result: Row
) -> None:
    """Into `draft`, whose files will be moved to `folder`."""
    has_sacc = find_spec("sacc") is not None
    header = [
        "Distance moduli at nodes in redshift, from tauprobe. They assume no cosmology, and hold no prior on one.",
        "Compare them with 5 log10(d_L / 10 pc) at each z, and marginalise a constant offset.",
        f"They are correlated: use {COVARIANCE}, of which mu_error is the root of the diagonal.",
        *(
            []
            if has_sacc
            else [f"For {SACC} as well, install tauprobe[sacc] and use `tauprobe replay --out`."]
        ),
        "z mu mu_error",
    ]
    table = np.column_stack([distances.z, distances.mu, np.sqrt(np.diag(distances.covariance))])
    _write_numbers(draft / TABLE, table, "\n".join(header))
    _write_numbers(
        draft / COVARIANCE, distances.covariance, f"The covariance of {TABLE}: {' + '.join(_PARTS)}"
    )
    for part in _PARTS:
        matrix, title = getattr(distances, part), f"The {part} part of {COVARIANCE}"
        _write_numbers(draft / f"distances_cov_{part}.txt", matrix, title)
    if has_sacc:
        _write_sacc(draft / SACC, distances)
    text = "\n".join(_cobaya_input(folder.absolute(), section, result)) + "\n"
    (draft / "cobaya.yaml").write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def _write_numbers(path: Path, numbers: Floats, header: str) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        np.savetxt(file, numbers, "%.15g", header=header)


def _write_sacc(path: Path, distances: NodeDistances) -> None:
    import sacc

    data = sacc.Sacc()
    data.add_tracer("misc", "supernovae")
    for z, mu in zip(distances.z.tolist(), distances.mu.tolist(), strict=True):
        data.add_data_point("supernova_distance_mu", ("supernovae",), mu, z=z)
    data.add_covariance(distances.covariance)
    data.save_fits(str(path))


def _cobaya_input(folder: Path, section: SurveySection, result: Row) -> Iterator[str]:
    """YAML, which takes JSON's strings. It samples what the study fitted, with the study's priors."""
    sampled = [name for name in COSMOLOGY if name in result["parameters"]] or ["Om"]
    yield from (
        "# The supernovae alone. Add other probes under `likelihood`; if this folder moves, change its two paths.",
        "#   pip install 'tauprobe[cobaya]'",
        "#   cobaya-run cobaya.yaml",
        "likelihood:",
        "  tauprobe.cobaya.Supernovae:",
        f"    path: {json.dumps(str(folder), ensure_ascii=False)}",
        "theory:",
        "  camb:",
        "    path: global",
        "    extra_args: {dark_energy_model: ppf}",
        "params:",
    )
    for name in COSMOLOGY:
        yield from _parameter(name, section, result["parameters"].get(name), name in sampled)
    yield from (
        "  # Supernovae alone say nothing of these.",
        f"  H0: {section.H0:.6f}",
        f"  ombh2: {0.045 * (section.H0 / 100) ** 2:.6f}",
        "  mnu: 0.06",
        "  omch2:",
        '    value: "lambda omegam, H0, ombh2, mnu: omegam * (H0 / 100)**2 - ombh2 - mnu / 93.14"',
        "    derived: false",
    )
    if "wa" in sampled or "w0" in sampled:
        yield from ("prior:", '  early_matter_domination: "lambda w, wa: 0 if w + wa < 0 else -np.inf"')
    yield from (
        "sampler:",
        "  mcmc:",
        "    Rminus1_stop: 0.01",
        "    max_tries: .inf",
        *_proposal(sampled, result),
    )
    yield f"output: {json.dumps(str(folder / 'chains' / 'supernovae'), ensure_ascii=False)}"


def _proposal(sampled: list[str], result: Row) -> Iterator[str]:
    """The fit's covariance, since a chain takes long to learn that of w0 and wa."""
    if len(sampled) == 1:
        yield "    learn_every: 600  # With one parameter, a short chain can pass the test of convergence by chance."
    if sampled[0] not in result["parameters"]:
        return
    covariance = result["covariance"]
    rows = [covariance["names"].index(name) for name in sampled]
    matrix = np.array([covariance[part] for part in _PARTS], dtype=float).sum(axis=0)[np.ix_(rows, rows)]
    if np.isfinite(matrix).all():
        yield f"    covmat_params: [{', '.join(_IN_COBAYA[name][0] for name in sampled)}]"
        yield "    covmat:"
        yield from (f"      - [{', '.join(f'{one:.8e}' for one in row)}]" for row in (matrix + matrix.T) / 2)


def _parameter(name: str, section: SurveySection, estimate: Row | None, sampled: bool) -> Iterator[str]:
    theirs, label, lowest, highest, usual = _IN_COBAYA[name]
    if not sampled:
        yield f"  {theirs}: {{value: {getattr(section, name):.6f}{', drop: true' if name == 'Om' else ''}}}"
        return
    value, error = (
        (estimate["value"], estimate["sigma_total"]) if estimate else (getattr(section, name), None)
    )
    step = min(error or usual, usual)
    yield f"  {theirs}:"
    if prior := section.priors.get(name):
        yield f"    prior: {{dist: norm, loc: {prior.mean:.8f}, scale: {prior.sd:.8f}}}  # the study's"
    else:
        yield f"    prior: {{min: {lowest}, max: {highest}}}"
    yield f"    ref: {{dist: norm, loc: {np.clip(value, lowest, highest):.6f}, scale: {step / 10:.8f}}}"
    yield f"    proposal: {step / 2:.8f}"
    yield f"    latex: {label}"
    if name == "Om":
        yield "    drop: true"
