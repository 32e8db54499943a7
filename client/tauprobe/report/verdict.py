"""The verdict, and the parts of the error to quote, in the words that the summary and the report share."""

import math
from typing import Any

from tauprobe.report.numbers import round_to_error, two_digits

BLINDED = "BLINDED: the cosmology, M and all distances are shifted by hidden offsets."


def blinding(result: dict[str, Any]) -> str | None:
    """What to say of a study that has [blinding]."""
    if result["blinded"]:
        return f"{BLINDED} Errors and checks are true."
    record = result["provenance"].get("blinding")
    return record and f"Unblinded at {record['unblinded']}: these are the true values."


def verdict(result: dict[str, Any]) -> str:
    if result["diagnostics"]["reliable"]:
        return "Reliable: no check suggests that the answer is off by more than its error."
    return "NOT RELIABLE: the answer may be off by more than its error allows."


def systematic_error(result: dict[str, Any], name: str) -> float | None:
    """What all the study's systematics together add to a parameter's error, in quadrature."""
    k = result["covariance"]["names"].index(name)
    variance = result["covariance"]["systematic"][k][k]
    return None if variance is None else max(variance, 0) ** 0.5


def error_parts(result: dict[str, Any], name: str) -> str:
    one = result["parameters"][name]
    if one["sigma"] is None:
        return "The fit gives no error"
    parts = {"statistical": one["sigma"], "Monte Carlo": one["mc_error"]}
    parts |= {"systematic": systematic_error(result, name)} if result["systematics"] else {}
    return ", ".join(
        f"{part} {two_digits(size)}" for part, size in (parts | {"model": one["sigma_model"]}).items()
    )


def skewed_interval(result: dict[str, Any], name: str) -> str | None:
    """The ends of the posterior's central 68%, if they are not those of a Gaussian with the fit's errors."""
    one = result["parameters"][name]
    if None in (interval := one["interval"]):
        return None
    half = math.hypot(one["sigma_total"], one["mc_error"] or 0)
    if all(
        abs(end - one["value"] - side * half) < 0.1 * half
        for end, side in zip(interval, (-1, 1), strict=True)
    ):
        return None
    return " to ".join(round_to_error(end, half) for end in interval)
