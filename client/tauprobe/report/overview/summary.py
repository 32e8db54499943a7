"""The sentences of a run's terminal summary, and how they and its warnings are made to fit one screen."""

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from tauprobe.report.checks import chi_square, simulated_fits
from tauprobe.report.numbers import about, percent, round_to_error, two_digits, with_error
from tauprobe.report.overview import model
from tauprobe.report.prose import counted, file_names, with_symbols
from tauprobe.report.systematics import largest_groups
from tauprobe.report.table_queries import rows_queried
from tauprobe.report.variants import main_parameters
from tauprobe.report.verdict import blinding, error_parts, skewed_interval, verdict

SCREEN = 30
"""The most lines that a run prints without --full, with its warnings and the line that says where it was written."""
_MOST_LINES = 24
"""Of those, the summary's own."""
_MOST_IN_FULL, _MOST_REASONS, _MOST_ROWS, _MOST_GROUPS = 3, 2, 6, 3


class Line(NamedTuple):
    text: str
    style: str | None = None


def opening(result: dict[str, Any], width: int, full: bool) -> list[Line]:
    """The verdict, the model and the answer."""
    reasons, flags = result["diagnostics"]["reasons"], result["diagnostics"]["flags"]
    most = len(reasons) if full or len(reasons) <= _MOST_REASONS + 1 else _MOST_REASONS
    lines = [
        *([Line(state, "bold yellow")] if (state := blinding(result)) else []),
        Line(verdict(result), "bold red" if reasons else "bold green"),
        *(Line(f"  - {_first_sentence(reason)}") for reason in reasons[:most]),
        *[Line(f"  - And {len(reasons) - most} more.")] * (len(reasons) > most),
        *[Line(f"Not an ordinary maximum: {', '.join(flags).replace('_', ' ')}.")] * bool(flags),
        Line(""),
        Line(". ".join(filter(None, [model.title(result), model.assumptions(result)])), "bold"),
        *_answer(result, width),
        Line(""),
    ]
    return lines if full else [part for line in lines for part in _wrapped(line, width)]


def one_screen(result: dict[str, Any], width: int) -> list[Line]:
    """The opening, and then as many details as there is room for."""
    lines = opening(result, width, full=False)
    for text in details(result, full=False):
        if len(lines) + len(more := _wrapped(Line(text), width)) < _MOST_LINES:
            lines += more
    nuisances = sum(map(len, model.nuisance_groups(result).values()))
    rest = f"the {counted(nuisances, 'nuisance parameter')} and all details" if nuisances else "all details"
    return [*lines, Line(f"Add --full for {rest}.", "dim")]


def details(result: dict[str, Any], full: bool) -> Iterator[str]:
    """What follows the answer, with the most important first."""
    data, integration, queries = result["data"], result["integration"], result["queries"]
    # Each number of rows is given with the step that first left so many.
    changes = {count: step for step, count in reversed(data["rows"].items())}
    steps = ", ".join(f"{count:,} {step}" for count, step in reversed(changes.items()))
    source = data["source"] if full else file_names(data["source"])
    columns = f", fitted in {', '.join(data['columns'])}" if len(data["columns"]) <= 6 else ""
    yield f"Data: {data['objects']:,} objects ({source}{f'; {steps}' * (len(changes) > 1)}){columns}"
    if share := model.contamination(result):
        yield f"Contamination: {share} of the selected sample (about {model.contaminants(result)})"
    if not result["diagnostics"]["corrected"]:
        yield "The study has no selection, so nothing was corrected."
    if fit := result["diagnostics"]["goodness_of_fit"]:
        yield f"Goodness of fit: {chi_square(fit)}"
    if result["variants"] and not full:
        yield _variants(result)
    if result["systematics"] and not full:
        yield _systematics(result)
    reached = {None: "", True: "; target reached", False: "; target NOT reached"}
    yield f"Method: {integration['method']}, {integration['draws']:,} draws{reached[integration['target_reached']]}"
    if not full and queries["stages"]:
        yield query_count(queries, "Queries")
        yield from about_stages(queries)
    own = integration["simulations"] or {}
    if fitted := own.get("fitted"):
        yield f"Simulated fits: {simulated_fits(fitted, integration['draws'])}"
    if own.get("flagged") is not None:
        counts = f"{own['flagged']:,} of {own['generated']:,}"
        yield f"Simulations: {counts} generated were selected ({percent(own['fraction'])})"
    yield from filter(None, [rows_queried(integration), model.selected_fraction(result)])
    name, equivalent = next(iter(integration["plain_equivalent"].items()))
    purpose = f"this error on {name}"
    if integration["plain_for_target"]:
        purpose, equivalent = "this target", integration["plain_for_target"]
    if full and integration["method"] in ("sobol", "adaptive") and equivalent is not None:
        yield f"The plain method would need about {about(equivalent)} draws for {purpose}."


def query_count(queries: dict[str, Any], title: str) -> str:
    return (
        f"{title}: {queries['requested']:,} = {queries['sent']:,} sent + {queries['cached']:,} from the cache"
        + "".join(f"; {queries[key]:,} {key}" for key in ("checks", "retried") if queries[key])
        + ("" if queries["cost"] is None else f"; cost {queries['cost']:,.2f}")
    )


def about_stages(queries: dict[str, Any]) -> Iterator[str]:
    for stage in queries["stages"]:
        if stage["threshold"] != 0.5:
            yield f"'{stage['name']}' selects scores at or above the threshold {stage['threshold']:g}."
        if stage["sees_true_type"]:
            yield f"'{stage['name']}' is told each draw's true_type, as no real classifier is."


def fitted_messages(
    warnings: list[str], notes: list[str], room: int, width: int
) -> tuple[list[str], list[str], str]:
    """The warnings and notes that fit in `room` lines, and a line on what was left out, if anything was.

    Notes are left out first. Then warnings are cut to their first sentence, the last ones first, and then left out.
    """

    def height(texts: list[str]) -> int:
        return sum(math.ceil(len(f"warning: {text}") / width) for text in texts)

    if height([*warnings, *notes]) <= room:
        return warnings, notes, ""
    shown = list(warnings)
    for place in reversed(range(len(shown))):
        if height(shown) >= room:
            shown[place] = textwrap.shorten(_first_sentence(shown[place]), 2 * width - 9, placeholder=" …")
    while shown and height(shown) >= room:
        shown.pop()
    missing = {"more warning": len(warnings) - len(shown), "note": len(notes)}
    parts = [counted(count, noun) for noun, count in missing.items() if count]
    parts += ["these warnings in full"] * (shown != warnings[: len(shown)])
    return shown, [], f"Add --full for {', '.join(parts)}."


def _answer(result: dict[str, Any], width: int) -> list[Line]:
    names, lines = model.main_names(result), []
    values = [
        f"{name} = {with_error(one['value'], one['error'] or one['sigma'])}"
        for name in names
        for one in [result["parameters"][name]]
    ]
    if len(names) > _MOST_IN_FULL:
        return [Line(row) for row in _in_columns(values, width)]
    for name, value in zip(names, values, strict=True):
        naive, parts = result["uncorrected"][name], error_parts(result, name)
        if result["diagnostics"]["corrected"] and naive["value"] is not None:
            sigma = naive["sigma"] or result["parameters"][name]["sigma"]
            parts += f"; uncorrected {round_to_error(naive['value'], sigma)}"
        if interval := skewed_interval(result, name):
            value += f"; 68% of the posterior is from {interval}"
        lines += [Line(value, "bold"), Line(f"  {parts}")]
    return lines


def _in_columns(cells: list[str], width: int) -> list[str]:
    size = max(map(len, cells)) + 3
    across = max((width + 3) // size, 1)
    if len(cells) > (most := across * _MOST_ROWS):
        cells = [*cells[: most - 1], f"and {len(cells) - most + 1} more"]
    rows = (cells[start : start + across] for start in range(0, len(cells), across))
    return ["".join(cell.ljust(size) for cell in row).rstrip() for row in rows]


def _variants(result: dict[str, Any]) -> str:
    variants = result["variants"]
    failed = sum(bool(one["failure"]) for one in variants)
    withheld = sum(one["withheld"] for one in variants)
    unreliable = sum(not one["reliable"] for one in variants) - failed - withheld
    counts = {"failed": failed, "withheld": withheld, "not reliable": unreliable}
    text = f"Variants: {len(variants)} run" + "".join(
        f", {count} {how}" for how, count in counts.items() if count
    )
    shifts = [
        (abs(one["shift"]) / one["shift_error"], name, one["shift"], one["shift_error"], variant["name"])
        for variant in variants
        for name in main_parameters(result)
        if (one := variant["parameters"].get(name)) and one["shift_error"]
    ]
    if not shifts:
        return text
    _, name, shift, error, variant = max(shifts)
    size = "+" * (shift > 0) + with_error(shift, error)
    return f"{text}; the most significant shift is {size} in {name}, for '{variant}'"


def _systematics(result: dict[str, Any]) -> str:
    name = model.main_names(result)[0]
    groups = [f"{group} {two_digits(one['alone'][name])}" for group, one in largest_groups(result, name)]
    return f"Largest systematics of {name}: {', '.join(groups[:_MOST_GROUPS])}"


def _first_sentence(message: str) -> str:
    return re.split(r"(?<=\.) ", message, maxsplit=1)[0].rstrip(".") + "."


def _wrapped(line: Line, width: int) -> list[Line]:
    """On at most two lines."""
    indent = " " * (4 if line.text.startswith(" ") else 2)
    parts = textwrap.wrap(
        with_symbols(line.text),
        width,
        subsequent_indent=indent,
        max_lines=2,
        placeholder=" …",
        break_on_hyphens=False,
    )
    return [Line(part, line.style) for part in parts or [""]]
