"""One file's redshifts, SALT parameters and their covariance, whether it gives the brightness as m or as x0.

In a table of simulated fits, a value that would be refused in a catalogue is NaN.
"""

import math

import numpy as np

from tauprobe.arrays import Columns, Floats, Mask
from tauprobe.messages import Note, Reason
from tauprobe.models.protocols import Source
from tauprobe.models.survey.cosmology import LARGEST_REDSHIFT
from tauprobe.models.survey.noise import COVARIANCES, ERRORS, NEGLIGIBLE_ERROR
from tauprobe.models.survey.tables.table_columns import SPELLINGS

X0_ZERO_POINT = 10.635
"""SNANA's mB is this, less 2.5 log10(x0)."""

_MAGNITUDES_PER_E_FOLD = 2.5 / math.log(10)
_IN_X0 = {"cov_m_x1": "cov_x1_x0", "cov_m_c": "cov_c_x0"}
_TINY_CORRELATION = 0.01
"""Real fits have about 0.3 between m and x1, and 0.7 between m and c."""
_NOTABLE_SHARE = 0.02


def read_salt_fits(source: Source) -> Columns:
    has_errors = not source.generated and _has_errors(source)
    m = "x0" if not source.has("m") and source.has("x0") else "m"
    m_err = "x0_err" if not source.has("m_err") and source.has("x0_err") and source.has("x0") else "m_err"
    source.require(["z", m, "x1", "c", *([m_err, "x1_err", "c_err"] if has_errors else [])])
    z = _numbers(source, "z")
    outside = (z <= 0) | (z > LARGEST_REDSHIFT)
    z = _without(source, z, outside, f"the redshift is not between 0 and {LARGEST_REDSHIFT:g}")
    fits = {
        "z": z,
        "z_hel": _heliocentric(source, z),
        "x1": _numbers(source, "x1"),
        "c": _numbers(source, "c"),
    }
    fits["m"] = _numbers(source, "m") if m == "m" else _magnitude_from_x0(source)
    if not has_errors:
        if not source.generated:
            source.note(
                Reason(
                    f"{source.label} lacks mBERR, x1ERR or cERR, so its values are taken to have no errors."
                )
            )
        fits |= {name: np.full(len(z), NEGLIGIBLE_ERROR) for name in ERRORS}
        return fits | {name: np.zeros(len(z)) for name in COVARIANCES}
    fits |= {name: _positive(source, m_err if name == "m_err" else name) for name in ERRORS}
    if m_err == "x0_err" or _given_in_x0(source, "m_err", fits["m_err"]):
        fits["m_err"] = _MAGNITUDES_PER_E_FOLD * fits["m_err"] / _positive(source, "x0")
    return fits | {name: _covariance(source, name, fits) for name in COVARIANCES}


def _has_errors(source: Source) -> bool:
    """One or two errors without the rest are a fault, unless they are only recognised by other tools' names."""
    found = [name for name in ERRORS if source.has(name)]
    foreign = {other.casefold() for name in ERRORS for other in SPELLINGS[name]}
    enough = len(found) == 3 or (found == ["x1_err", "c_err"] and source.has("x0_err"))
    return enough or any(source.written(name).casefold() not in foreign for name in found)


def _numbers(source: Source, name: str) -> Floats:
    return source.numbers(name, allow_missing=source.simulated)


def _without(source: Source, values: Floats, bad: Mask, cause: str) -> Floats:
    if not source.simulated:
        source.refuse(bad, cause)
    return np.where(bad, np.nan, values)


def _positive(source: Source, name: str) -> Floats:
    values, cause = _numbers(source, name), f"{name} is not positive"
    if len(values) > 1 and not values.any():
        cause = f"{source.written(name)} is 0 in every row. The model needs the light-curve fits with their errors"
    elif not source.present(name).all():
        cause += f". {source.leave_out(name)}"
    return _without(source, values, values <= 0, cause)


def _heliocentric(source: Source, z: Floats) -> Floats:
    if not source.has("z_hel"):
        if source.has("ztfname") and source.written("z").casefold() == "redshift":
            source.note(
                Reason(
                    f"{source.label}: ZTF publishes heliocentric redshifts, and `redshift` was used as it stands, "
                    "which can move a distance at z = 0.03 by 0.09 mag. Add a column zHD in the frame of the CMB."
                )
            )
        return z
    if not (source.present("z_hel") & (source.numbers("z_hel", allow_missing=True) != 0)).any():
        source.note(
            Note(f"{source.label}: no row has a value of {source.written('z_hel')}, so z is used for it.")
        )
        return z
    z_hel = _numbers(source, "z_hel")
    impossible = (z_hel < -0.01) | (z_hel > LARGEST_REDSHIFT) | ((z_hel == 0) & (z > 0.01))
    z_hel = _without(source, z_hel, impossible, f"{source.written('z_hel')} is not a possible redshift")
    if (far := np.abs(z_hel - z) > 0.02 * (1 + z)).any():
        source.note(
            f"{source.places(far)}: {source.written('z_hel')} and {source.written('z')} differ by more than any "
            "motion of ours or the host's explains. Check both."
        )
    return z_hel


def _magnitude_from_x0(source: Source) -> Floats:
    x0 = _positive(source, "x0")
    for decimals in range(4, 10):
        scaled = x0[x0 > 0] * 10.0**decimals
        if len(scaled) >= 10 and np.allclose(scaled, np.round(scaled), rtol=1e-9, atol=0):
            if np.mean(scaled < 20) > _NOTABLE_SHARE:
                source.note(
                    Reason(
                        f"{source.label}: x0 is rounded to {decimals} decimals, which moves the faintest magnitudes by "
                        f"up to {0.5 * _MAGNITUDES_PER_E_FOLD / scaled.min():.2f}. Use a table with more digits."
                    )
                )
            break
    return X0_ZERO_POINT - 2.5 * np.log10(x0)


def _given_in_x0(source: Source, name: str, relative: Floats) -> bool:
    """Whether an error or a covariance of m is really that of x0, which is far smaller."""
    sizes, written = np.abs(relative[np.isfinite(relative) & (relative != 0)]), source.written(name)
    if not len(sizes) or np.median(sizes) > (1e-3 if name == "m_err" else _TINY_CORRELATION):
        return False
    if "x0" in written.casefold() and source.has("x0"):
        source.note(
            Note(f"{source.label}: {written!r} is given as {name}, but is in units of x0. It was converted.")
        )
        return True
    if len(sizes) >= 10 and (name == "cov_m_c" or "x0" in written.casefold()):
        source.note(
            Reason(
                f"{source.label}: {written!r} is far too small for {name}, and may be in units of x0. If so, name it "
                f"as {_IN_X0.get(name, 'x0_err')} in `columns`, beside x0."
            )
        )
    return False


def _covariance(source: Source, name: str, fits: Columns) -> Floats:
    names = [name, _IN_X0[name]] if name in _IN_X0 else [name]
    column = next((one for one in names if source.has(one) and source.present(one).any()), None)
    if column is None:
        source.note(
            Reason(
                f"{source.label} has no values of {' or '.join(names)}, so it is taken as zero. Real fits have strong "
                "correlations, and leaving them out biases the fit. Add the column, with zeros if it is really zero."
            )
        )
        return np.zeros(len(source))
    cause = f"{source.written(column)} is a placeholder. {source.leave_out(column)}"
    values = _without(source, _numbers(source, column), ~source.present(column), cause)
    first, second = (fits[ERRORS[k]] for k in COVARIANCES[name])
    if column == name and not (name in _IN_X0 and _given_in_x0(source, name, values / (first * second))):
        if name == "cov_m_c" and np.mean(values == 0) > 0.5 and _varies(source, "cov_x1_c"):
            source.note(_rounded(source, column, values, "the covariance of m and c is"))
        return values
    if np.mean(values == 0) > _NOTABLE_SHARE and name == "cov_m_c":
        source.note(_rounded(source, column, values, "the x0 covariances were"))
    elif np.mean(values == 0) > _NOTABLE_SHARE and _varies(source, "cov_c_x0"):
        source.note(_rounded(source, column, values, "it was"))
    x0 = _numbers(source, "x0")
    # Where the covariance was rounded to zero, x0 often was too, and is not needed.
    x0 = _without(source, np.where(values == 0, 1.0, x0), (x0 <= 0) & (values != 0), "x0 is not positive")
    zero_point = np.where(values == 0, np.nan, fits["m"] + 2.5 * np.log10(x0))
    if np.isfinite(zero_point).any() and (odd := np.abs(zero_point - np.nanmedian(zero_point)) > 1).any():
        source.note(
            f"{source.places(odd)}: x0 does not match the magnitude, so the covariances of m are wrong."
        )
    return np.asarray(-_MAGNITUDES_PER_E_FOLD * values / x0)


def _varies(source: Source, name: str) -> bool:
    return source.has(name) and np.mean(source.numbers(name, allow_missing=True) == 0) <= _NOTABLE_SHARE


def _rounded(source: Source, column: str, values: Floats, what: str) -> str:
    return Reason(
        f"{source.label}: {source.written(column)} is exactly 0 in {np.sum(values == 0):,} of {len(values):,} "
        f"rows, so {what} probably rounded to zero. That biases alpha, beta and sigma_int. Use a table with "
        "more digits, or one that gives cov_m_x1 and cov_m_c."
    )
