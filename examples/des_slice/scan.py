"""Fit study.toml at a range of magnitude limits, and tabulate and plot how the distance moves."""

import argparse
import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from survey import MU, nearby

import tauprobe

STUDY = Path(__file__).with_name("study.toml")
LIMITS = [24.2, 24.1, 24.0, 23.9, 23.8, 23.7, 23.6, 23.5, 23.4, 23.3]
CREDIT = (
    "Data: DES Collaboration 2024; Vincenzi et al. 2024; Sanchez et al. 2024; Popovic et al. 2026.\n"
    "Training set: Möller & de Boissière 2020."
)
TITLES = {"slice": "DES, 0.60 ≤ zHD < 0.62", "control": "Control: DES at 0.1 ≤ zHD < 0.4, moved to z = 0.61"}

Rows = list[dict[str, Any]]


def scan(sample: str, limits: list[float], overrides: dict[str, Any], cache: Path) -> Rows:
    """`drift` is the change in the corrected value since the faintest limit."""
    rows: Rows = []
    for m_lim in sorted(set(limits), reverse=True):
        result = tauprobe.run(STUDY, cache, overrides={**overrides, "model.m_lim": m_lim})
        for warning in result.warnings:
            print(f"warning ({sample}, limit {m_lim:g}): {warning}", file=sys.stderr)
        mu, uncorrected = result.parameters["mu"], result.uncorrected["mu"]
        if not rows:
            deepest = mu
        rows.append(
            {
                "sample": sample,
                "m_lim": m_lim,
                "detected": result.data["rows"]["detected"],
                "selected": result.data["objects"],
                "uncorrected": uncorrected.value,
                "uncorrected_sigma": uncorrected.sigma,
                "corrected": mu.value,
                "sigma": mu.sigma,
                "mc_error": mu.mc_error,
                "drift": mu.value - deepest.value,
                # The samples are nested and the deepest fit is efficient, so the variances subtract.
                "drift_sigma": max(mu.sigma**2 - deepest.sigma**2, 0) ** 0.5,
            }
        )
    return rows


def show(title: str, rows: Rows) -> None:
    print(f"{title}\nlimit  detected  selected  uncorrected     corrected       mc_error  drift")
    line = (
        "{m_lim:5.2f}  {detected:8}  {selected:8}  {uncorrected:.3f} ± {uncorrected_sigma:.3f}  "
        "{corrected:.3f} ± {sigma:.3f}  {mc_error:8.4f}  {drift:+.3f} ± {drift_sigma:.3f}"
    )
    print(*(line.format(**row) for row in rows), "", sep="\n")


def plot(scans: dict[str, Rows]) -> Figure:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    for axes, (sample, rows) in zip(figure.subplots(1, 2, sharey=True), scans.items(), strict=True):
        column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        limit, start, spread = column["m_lim"], column["corrected"][0], column["drift_sigma"]
        axes.fill_between(limit, start - spread, start + spread, alpha=0.15, label="expected drift, 1σ")
        axes.axhline(MU, color="k", ls=":", label="flat ΛCDM, Ωm = 0.33")
        for name, error, style in (
            ("corrected", "sigma", "C0o"),
            ("uncorrected", "uncorrected_sigma", "C1s"),
        ):
            axes.errorbar(limit, column[name], column[error], fmt=style, ms=5, capsize=2, label=name)
        axes.set_title(TITLES[sample], fontsize="medium")
        axes.set_xlabel("limit in mB")
        axes.invert_xaxis()
    figure.axes[0].set_ylabel("distance modulus μ (mag)")
    figure.axes[0].legend(loc="lower left")
    figure.supxlabel(CREDIT, fontsize="x-small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/des-slice"), help="default: %(default)s")
    parser.add_argument("--models", type=Path, default=STUDY.with_name("models"), help="as for train.py")
    parser.add_argument("--limits", type=float, nargs="+", default=LIMITS, help="default: 24.2 to 23.3")
    arguments = parser.parse_args()
    if not arguments.models.is_dir():
        parser.error(f"there is no folder {arguments.models}; run train.py first")
    out, overrides = arguments.out, {"classifiers.0.models": str(arguments.models.resolve())}
    try:
        out.mkdir(parents=True, exist_ok=True)
        samples: dict[str, dict[str, Any]] = {
            "slice": overrides,
            "control": {**overrides, "data.file": nearby()},
        }
        scans = {}
        for sample, changes in samples.items():
            scans[sample] = scan(sample, arguments.limits, changes, out / "cache.sqlite")
            show(TITLES[sample], scans[sample])
    except (tauprobe.TauprobeError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    with (out / "limits.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(scans["slice"][0]))
        writer.writeheader()
        writer.writerows(row for rows in scans.values() for row in rows)
    plot(scans).savefig(out / "limits.png", dpi=100)
    print(f"{CREDIT}\nWrote limits.csv and limits.png to {out}.")


if __name__ == "__main__":
    main()
