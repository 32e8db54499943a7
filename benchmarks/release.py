"""The example studies give a release's numbers, from its cache, in no more of the processor's time.

TAUPROBE_RELEASE names a clone of the release in which `make install` was run. Its own study files are run by
both. Its results are kept in that clone, under out/, for the next comparison. The case `cpu` times both afresh.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from processes import Measured, measure
from verdicts import Verdicts, arguments

RELEASE = Path(os.environ.get("TAUPROBE_RELEASE", "../release")).resolve()
PYTHONS = RELEASE / ".venv/bin/python", sys.executable
KEPT = RELEASE / "out" / "comparison"
MOCK = '{ plugin = "random-efficiency" }'


def _served(folder: str, name: str, threshold: float = 0.5) -> str:
    return f'{{ models = "{KEPT / folder}", name = "{name}", threshold = {threshold} }}'


FUNNEL = _served("alerts", "alert-filter"), _served("broker", "broker", 0.2), _served("final", "demo-trees")
STUDIES = {
    "pure": (KEPT / "pure.toml", 10_000, []),
    "two populations": (KEPT / "two_population.toml", 20_000, []),
    "own model": (RELEASE / "examples/own_model/study.toml", 20_000, []),
    "compose mock": (RELEASE / "examples/compose/mock.toml", 20_000, [MOCK]),
    "compose trees": (RELEASE / "examples/compose/trees.toml", 20_000, FUNNEL[2:]),
    "compose funnel": (RELEASE / "examples/compose/funnel.toml", 20_000, FUNNEL),
    "DES slice": (RELEASE / "examples/des_slice/study.toml", 16_384, [_served("slice", "des-trees")]),
    "low-z dump": (RELEASE / "examples/lowz_dump.toml", None, []),
    "DES": (RELEASE / "examples/des.toml", 32_768, []),
    "Union3": (RELEASE / "examples/union3.toml", None, []),
    "LSST": (RELEASE / "examples/lsst/study.toml", 65_536, []),
    "comparison": (KEPT / "compare.toml", None, []),
}
"""Each study's file, the queries of its plain variant if it has one, and the stages that replace its own."""
ERRORS = "sigma", "sigma_total", "mc_error"


def prepare() -> None:
    for command in (
        ["-m", "tauprobe", "init", KEPT],
        [RELEASE / "containers/demo_models.py", KEPT],
        [RELEASE / "examples/des_slice/train.py", "--models", KEPT / "slice"],
    ):
        subprocess.run(["env", "PYTHONPATH=", PYTHONS[0], *command], check=True, capture_output=True)


def run(python: Path | str, case: str, plain: bool = False, cache: Path = KEPT / "cache.sqlite") -> Measured:
    study, queries, stages = STUDIES[case]
    settings = [f'integration={{ method = "plain", queries = {queries} }}'] if plain else []
    settings += [f"classifiers=[{', '.join(stages)}]"] if stages else []
    # A PYTHONPATH that leads to this code would make the release run it too.
    isolated = ["env", "PYTHONPATH="] if python == PYTHONS[0] else []
    command = *isolated, python, "-m", "tauprobe", "compare" if case == "comparison" else "run", study
    return measure(*command, "--json", f"--cache={cache}", *(f"--set={one}" for one in settings))


def released(case: str, plain: bool) -> dict:
    if not (file := KEPT / f"{case}{'-plain' * plain}.json").exists():
        file.write_text(run(PYTHONS[0], case, plain).output)
    return json.loads(file.read_text())


def estimates(result: dict) -> Iterator[tuple[str, dict]]:
    """Each fitted parameter; or, for a comparison, each candidate's biases of the parameter that it ranks by."""
    if "candidates" not in result:
        yield from result["parameters"].items()
        return
    for one in result["candidates"]:
        figures = one["parameters"][result["ranked_by"]]
        for key in "bias_if_ignored", "bias_if_pure", "bias_if_contaminants_differ":
            bias = {"value": figures[key], "mc_error": figures[f"{key}_mc_error"], "sigma": figures["sigma"]}
            yield f"{one['name']} {one['threshold']} {key}", bias


def numbers(table: Verdicts, case: str, plain: bool) -> None:
    then, now = released(case, plain), json.loads(run(sys.executable, case, plain).output)
    new, shifts, changes = dict(estimates(now)), {}, {}
    for name, old in estimates(then):
        if allowed := max(0.1 * (old["mc_error"] or 0), 0.01 * (old["sigma"] or 0)):
            shifts[name] = abs(new[name]["value"] - old["value"]) / allowed
        changes |= {f"{name} {key}": abs(new[name][key] / old[key] - 1) for key in ERRORS if old.get(key)}
    label, shifted, changed = (
        case + ", plain" * plain,
        max(shifts, key=shifts.get),
        max(changes, key=changes.get),
    )
    table.row(
        label,
        f"{table.within(f'{label}: {shifted}', shifts[shifted], high=1, form='.1e')} ({shifted})",
        f"{table.within(f'{label}: {changed}', changes[changed], high=0.02, form='.1e')} ({changed})",
        table.within(f"{label}: sent", now["queries"]["sent"], high=0, form="d"),
    )


def cpu(table: Verdicts, repeats: int) -> None:
    """The two take turns, so that a slow spell of the machine falls on both."""

    def seconds(python: Path | str, case: str) -> float:
        with TemporaryDirectory() as folder:
            return run(python, case, cache=Path(folder, "cache.sqlite")).cpu_seconds

    table.table("CPU seconds", "release", "now", "ratio")
    for case in "Union3", "DES", "comparison":
        rounds = [[seconds(python, case) for python in PYTHONS] for _ in range(repeats)]
        then, now = map(median, zip(*rounds, strict=True))
        table.row(case, f"{then:.1f}", f"{now:.1f}", table.within(f"{case}: CPU", now / then, high=1.1))


def main() -> None:
    options = arguments(__doc__, [*STUDIES, "cpu"])
    table = Verdicts(
        "study", "largest shift ÷ max(mc_error / 10, sigma / 100)", "largest change of an error", "sent"
    )
    if not KEPT.exists():
        prepare()
    for case in (case for case in options.cases if case in STUDIES):
        for plain in (False, True) if STUDIES[case][1] else (False,):
            numbers(table, case, plain)
    if "cpu" in options.cases:
        cpu(table, options.repeats or 3)
    table.exit()


if __name__ == "__main__":
    main()
