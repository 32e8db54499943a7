"""Text that a spreadsheet would run or rewrite, and the leading apostrophe that keeps it text."""

import re

_AT_RISK = re.compile(
    r"""'*(?:
        \s*[=+@-].* | [\t\r].*                                  # a formula
      | 0\d+ | \d{12,}                                          # zeros or digits would be lost
      | (?=.*\d)(?=.*\D)[\d.,:/%\s-]+ | [\d.]+e[+-]?\d+         # a number, date or time
      | (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s-]?\d{1,4}
    )""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def guard(text: str) -> str:
    return f"'{text}" if _AT_RISK.fullmatch(text) else text


def unguard(cell: str) -> str:
    """The inverse of `guard`. It also opens ="007", which other exporters write to the same end."""
    if cell.startswith("'") and _AT_RISK.fullmatch(cell, 1):
        return cell[1:]
    formula = _TEXT_FORMULA.fullmatch(cell)
    return formula[1] if formula else cell
