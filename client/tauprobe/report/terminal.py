"""The summaries that the commands print, made from the same dicts as `--json`."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tauprobe.report.numbers import about, duration, percent, round_to_error, two_digits
from tauprobe.report.overview import summary
from tauprobe.report.prose import with_symbols
from tauprobe.report.systematics import summary_tables
from tauprobe.report.variants import shift_tables
from tauprobe.report.verdict import BLINDED

_NARROWEST, _WIDEST = 80, 100


def show_result(result: dict[str, Any], full: bool = False) -> None:
    """One screen; or with `full`, every parameter, systematic, variant and stage."""
    console, width = open_console(), _screen_width()
    for line in summary.opening(result, width, full) if full else summary.one_screen(result, width):
        console.print(line.text, style=line.style)
    if not full:
        return
    _show_parameters(result)
    for table in *(summary_tables(result) if result["systematics"] else ()), *shift_tables(result):
        console.print(table_of(table.header, table.rows))
    for text in summary.details(result, full):
        console.print(text)
    show_queries(console, result["queries"])


def show_brief_warnings(result: dict[str, Any]) -> None:
    """As much of the warnings and notes as fits on the screen beneath the summary."""
    width = _screen_width()
    room = summary.SCREEN - len(summary.one_screen(result, width)) - 1
    warnings, notes, rest = summary.fitted_messages(result["warnings"], result["notes"], room, width)
    show_warnings(warnings, notes)
    if rest:
        open_console(stderr=True).print(rest, style="yellow")


def show_sweep(sweep: dict[str, Any]) -> None:
    console, name = open_console(), next(iter(sweep["points"][0]["parameters"]))
    if sweep["blinded"]:
        console.print(BLINDED, style="bold yellow")
    header = "method", "queries", "repeats", f"mean {name}", f"s.d.({name})", "mean mc_error", "s.d.(σ)/σ"
    rows = []
    for point in sweep["points"]:
        one = point["parameters"][name]
        figures = (
            round_to_error(one["mean"], one["sd"]),
            two_digits(one["sd"]),
            two_digits(one["mc_error"]),
            percent(one["sd_sigma_over_sigma"]),
        )
        rows.append((point["method"], f"{point['queries']:,}", str(point["repeats"]), *figures))
    console.print(table_of(header, rows))
    show_queries(console, sweep["queries"])


def show_forecast(forecast: dict[str, Any]) -> None:
    console = open_console()
    rows = [
        (
            method,
            about(one["queries"]),
            " to ".join(dict.fromkeys(about(one[end]) for end in ("queries_low", "queries_high"))),
            duration(one["hours"] and 3600 * one["hours"]),
            two_digits(one["cost"]),
        )
        for method, one in forecast["methods"].items()
    ]
    columns = 4 if forecast["queries"]["cost"] is None else 5
    console.print(
        table_of(
            ("method", "queries needed", "90% range", "classifier time", "cost")[:columns],
            (row[:columns] for row in rows),
        )
    )
    show_queries(console, forecast["queries"], "Queries for this forecast")


def show_warnings(warnings: Iterable[str], notes: Iterable[str]) -> None:
    console = open_console(stderr=True)
    for note in notes:
        console.print(Text.assemble(("note: ", "dim"), with_symbols(note)))
    for warning in warnings:
        console.print(Text.assemble(("warning: ", "yellow"), with_symbols(warning)))


def _screen_width() -> int:
    return min(max(open_console().width, _NARROWEST), _WIDEST)


def _show_parameters(result: dict[str, Any]) -> None:
    """The cosmology first, and the nuisance parameters in groups beneath it."""
    corrected, groups = result["diagnostics"]["corrected"], result["parameter_groups"]
    header = (
        "",
        "corrected" if corrected else "value",
        "error",
        "of which\nstatistical",
        "Monte\nCarlo",
        "uncorrected",
    )
    table = table_of(header[: 5 + corrected], [])
    table.collapse_padding = len(groups) > 1
    for place, (heading, names) in enumerate(groups.items()):
        if place:
            table.add_row()
            table.add_row(Text(heading.capitalize(), style="italic"))
        for name in names:
            first, *cells = _parameter_row(name, result)[: 5 + corrected]
            bold = "bold" if len(groups) > 1 and not place else None
            table.add_row(Text(" " * (place > 0) + with_symbols(first)), *map(Text, cells), style=bold)
    console = open_console()
    # A long name is better wrapped by the terminal than broken inside its cell.
    console.width = max(console.width, 66 + max(map(len, result["parameters"])))
    console.print(table)


def _parameter_row(name: str, result: dict[str, Any]) -> tuple[str, ...]:
    one, naive = result["parameters"][name], result["uncorrected"][name]
    uncorrected = round_to_error(naive["value"], naive["sigma"] or one["sigma"])
    if naive["sigma"] is not None:
        uncorrected += f" ± {two_digits(naive['sigma'])}"
    return (
        name,
        round_to_error(one["value"], one["error"] or one["sigma"]),
        two_digits(one["error"]),
        two_digits(one["sigma"]),
        two_digits(one["mc_error"]),
        uncorrected,
    )


def show_queries(console: Console, queries: dict[str, Any], title: str = "Queries") -> None:
    console.print(summary.query_count(queries, title))
    if queries.get("variants") and queries["requested"]:
        console.print(f"The variants account for {queries['variants']['sent']:,} of those sent.")
    if len(queries["stages"]) > 1:
        rows = [
            (
                stage["name"],
                *(f"{stage[key]:,}" for key in ("requested", "sent", "passed")),
                duration(stage["seconds"]),
            )
            for stage in queries["stages"]
        ]
        console.print(table_of(("stage", "asked", "sent", "passed", "time"), rows))
    for text in summary.about_stages(queries):
        console.print(text)


class _Console(Console):
    """Prints Ωm for Om in plain text. Tables and styled text see to that themselves."""

    def print(self, *objects: Any, **options: Any) -> None:
        super().print(*(with_symbols(one) if isinstance(one, str) else one for one in objects), **options)


def open_console(stderr: bool = False) -> Console:
    # Names come from users, so nothing is read as markup.
    return _Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def table_of(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, title in enumerate(header):
        table.add_column(Text(with_symbols(title)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(with_symbols(cell)) for cell in row))
    return table
