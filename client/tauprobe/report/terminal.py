"""The summaries that the commands print, made from the same dicts as `--json`."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tauprobe.report.checks import chi_square, simulated_fits
from tauprobe.report.numbers import about, duration, percent, round_to_error, two_digits, with_error
from tauprobe.report.systematics import summary_tables
from tauprobe.report.table_queries import rows_queried
from tauprobe.report.variants import shift_tables
from tauprobe.report.verdict import BLINDED, blinding, error_parts, verdict

_MOST_HEADLINES = 3


def show_result(result: dict[str, Any]) -> None:
    console, data, integration = open_console(), result["data"], result["integration"]
    if state := blinding(result):
        console.print(state, style="bold yellow")
    _show_verdict(console, result)
    steps = ", ".join(f"{count:,} {step}" for step, count in data["rows"].items())
    rows = f"; {steps}" if len(data["rows"]) > 1 else ""
    columns = f", fitted in {', '.join(data['columns'])}" if len(data["columns"]) <= 6 else ""
    console.print(f"Data: {data['objects']:,} objects ({data['source']}{rows}){columns}")
    corrected = result["diagnostics"]["corrected"]
    _show_parameters(result)
    if result["systematics"] is not None:
        for table in summary_tables(result):
            console.print(table_of(table.header, table.rows))
    for table in shift_tables(result):
        console.print(table_of(table.header, table.rows))
    if problems := result["diagnostics"]["flags"]:
        console.print(f"Not an ordinary maximum: {', '.join(problems).replace('_', ' ')}.")
    sbar = result["selection"]["sbar"]
    value, error = round_to_error(sbar["value"], sbar["mc_error"]), two_digits(sbar["mc_error"])
    if fit := result["diagnostics"]["goodness_of_fit"]:
        console.print(f"Goodness of fit of the binned residuals: {chi_square(fit)}")
    if fitted := (integration["simulations"] or {}).get("fitted"):
        console.print(f"Simulated fits: {simulated_fits(fitted, integration['draws'])}")
    elif corrected:
        console.print(f"Selected fraction at the fiducial parameters: {value} ± {error}")
    else:
        console.print("The study has no selection, so nothing was corrected.")
    reached = {None: "", True: "; target reached", False: "; target NOT reached"}[
        integration["target_reached"]
    ]
    console.print(f"Method: {integration['method']}, {integration['draws']:,} draws{reached}")
    if (own := integration["simulations"]) and own["flagged"] is not None:
        console.print(
            f"Simulations: {own['flagged']:,} of {own['generated']:,} generated were selected "
            f"({percent(own['fraction'])})"
        )
    if queried := rows_queried(integration):
        console.print(queried)
    name, equivalent = next(iter(integration["plain_equivalent"].items()))
    purpose = f"this error on {name}"
    if integration["plain_for_target"]:
        purpose, equivalent = "this target", integration["plain_for_target"]
    if integration["method"] in ("sobol", "adaptive") and equivalent is not None:
        console.print(f"The plain method would need about {about(equivalent)} draws for {purpose}.")
    show_queries(console, result["queries"])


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
        console.print(Text.assemble(("note: ", "dim"), note))
    for warning in warnings:
        console.print(Text.assemble(("warning: ", "yellow"), warning))


def _show_verdict(console: Console, result: dict[str, Any]) -> None:
    """The verdict, and then each main parameter with the error to quote and the parts of that error."""
    reasons = result["diagnostics"]["reasons"]
    console.print(verdict(result), style="bold red" if reasons else "bold green")
    for reason in reasons:
        console.print(f"  - {reason.split('. ')[0].rstrip('.')}.")
    console.print()
    names = list(result["diagnostics"]["prior_shifts"])
    for name in names if len(names) <= _MOST_HEADLINES else ():
        one = result["parameters"][name]
        console.print(f"{name} = {with_error(one['value'], one['error'])}", style="bold")
        console.print(f"  {error_parts(result, name)}\n")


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
            table.add_row(Text(" " * (place > 0) + first), *map(Text, cells), style=bold)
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
    console.print(
        f"{title}: {queries['requested']:,} = {queries['sent']:,} sent + {queries['cached']:,} from the cache"
        + "".join(f"; {queries[key]:,} {key}" for key in ("checks", "retried") if queries[key])
        + ("" if queries["cost"] is None else f"; cost {queries['cost']:,.2f}")
    )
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
    for stage in queries["stages"]:
        if stage["threshold"] != 0.5:
            console.print(
                f"'{stage['name']}' selects scores at or above the threshold {stage['threshold']:g}."
            )
        if stage["sees_true_type"]:
            console.print(f"'{stage['name']}' is told each draw's true_type, which no real classifier knows.")


def open_console(stderr: bool = False) -> Console:
    # Names come from users, so nothing is read as markup.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def table_of(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, title in enumerate(header):
        table.add_column(Text(title), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table
