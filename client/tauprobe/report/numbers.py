"""Formats numbers for reading. None, for a value that the fit does not give, becomes a dash."""

import math


def round_to_error(value: float | None, error: float | None) -> str:
    """`value` to the second significant digit of `error`."""
    if value is None:
        return "–"
    digits = 5 if not error else min(max(1 - math.floor(math.log10(error)), 0), 10)
    return f"{round(value, digits) + 0.0:.{digits}f}"


def two_digits(value: float | None) -> str:
    """Two significant digits."""
    if value is not None and 0 < abs(value) < 1e-6:
        return f"{value:.1e}"
    return round_to_error(value, value and abs(value)) if value != 0 else "0"


def with_error(value: float | None, error: float | None) -> str:
    return round_to_error(value, error) + ("" if error is None else f" ± {two_digits(error)}")


def about(count: float | None) -> str:
    """A large count, to two significant digits."""
    return "–" if count is None else f"{float(f'{count:.2g}'):,.0f}"


def percent(fraction: float | None) -> str:
    return (
        "–" if fraction is None else f"{two_digits(100 * fraction)}%" if fraction < 0.1 else f"{fraction:.1%}"
    )


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{two_digits(seconds / size)} {unit}"
    return f"{two_digits(seconds)} s" if seconds >= 0.01 else "< 0.01 s"
