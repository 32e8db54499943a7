"""The main table of the report as a LaTeX table, which needs no packages."""

import re

from tauprobe.report.contents import Contents
from tauprobe.report.overview.estimates import main_table
from tauprobe.report.overview.model import assumptions, title
from tauprobe.report.verdict import BLINDED, verdict

_SYMBOLS = {
    "Om": r"\Omega_\mathrm{m}",
    "w0": "w_0",
    "wa": "w_a",
    "p0": "p_0",
    "M": "M",
    "alpha": r"\alpha",
    "beta": r"\beta",
    "mu": r"\mu",
    "sigma_int": r"\sigma_\mathrm{int}",
}
_IN_TEXT = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {character: f"${character}$" for character in "<>|"}
    | {"[": "{[}", "*": "{*}", "–": "--", "±": r"$\pm$", "σ": r"$\sigma$", "Λ": r"$\Lambda$"}
)
_NUMBERS = re.compile(r"[-+]?\d[-+\d.e ±]*")


def latex_table(contents: Contents) -> str:
    result, table = contents.result, main_table(contents)
    sentences = (
        BLINDED * result["blinded"],
        verdict(result) * (not result["diagnostics"]["reliable"]),
        f"{title(result)}.",
        assumptions(result),
        "The error on each value is the sum in quadrature of the parts beside it.",
        "The uncorrected fit ignores all selection, and σ is the statistical error." * contents.corrected,
    )
    caption = re.sub(
        r"\b(Om|w0|wa)\b", lambda found: _name(found[0]), _text(" ".join(filter(None, sentences)))
    )
    rows = [[_name(name), *map(_cell, cells)] for name, *cells in table.rows]
    lines = [
        r"\begin{table*}",
        r"\centering\small",
        rf"\caption{{{caption.replace('w0waCDM', '$w_0w_a$CDM').replace(' wCDM', ' $w$CDM')}}}",
        r"\label{tab:parameters}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\hline",
        " & ".join(map(_text, table.header)) + r" \\",
        r"\hline",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _text(words: str) -> str:
    return words.translate(_IN_TEXT)


def _name(parameter: str) -> str:
    if distance := re.fullmatch(r"mu_(\d+)", parameter):
        return rf"$\mu_{{{distance[1]}}}$"
    return f"${_SYMBOLS[parameter]}$" if parameter in _SYMBOLS else _text(parameter)


def _cell(cell: str) -> str:
    if " to " in cell:
        return " to ".join(map(_cell, cell.split(" to ")))
    if not _NUMBERS.fullmatch(cell):
        return _text(cell)
    powers = re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", cell)
    return "$" + powers.replace("±", r"\pm") + "$"
