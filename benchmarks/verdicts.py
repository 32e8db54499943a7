"""Prints a benchmark's table as Markdown, row by row, and remembers what it missed."""

import argparse
import math
import sys


class Verdicts:
    def __init__(self, *header: str) -> None:
        self.missed: list[str] = []
        if header:
            self.table(*header)

    def table(self, *header: str) -> None:
        print()
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells: object) -> None:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)

    def within(
        self, what: str, value: float, low: float = -math.inf, high: float = math.inf, form: str = ".2f"
    ) -> str:
        """The value as a cell, marked if it is outside [low, high]."""
        if low <= value <= high:
            return f"{value:{form}}"
        self.missed.append(f"{what} = {value:{form}}, wanted within [{low:g}, {high:g}]")
        return f"**{value:{form}}**"

    def exit(self) -> None:
        print("", *(f"MISSED: {miss}" for miss in self.missed), sep="\n")
        sys.exit(1 if self.missed else 0)


def arguments(description: str, cases: list[str], quick: str = "") -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(cases)}".replace("%", "%%")
    )
    parser.add_argument("--repeats", type=int, help="in place of each case's own number")
    if quick:
        parser.add_argument("--quick", action="store_true", help=quick)
    parsed = parser.parse_args()
    if unknown := set(parsed.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    parsed.cases = parsed.cases or cases
    return parsed
