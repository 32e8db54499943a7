"""How many errors, planted one at a time in the arithmetic, the quick tests notice (mutation testing).

Lines of arithmetic in models/, inference/ and inputs/ are drawn uniformly. Each gets a wrong sign, a wrong factor or a
dropped term, in a temporary copy of the tree. A first run of the tests, with no error, records which test files execute
each of those lines. Only those files are then run against the line's error, until one test fails.
"""

import argparse
import ast
import os
import random
import re
import shutil
import signal
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

from verdicts import Verdicts

ROOT = Path(__file__).parents[1]
SOURCE = Path("client", "tauprobe")
PACKAGES = ("models", "inference", "inputs")
UNRELATED = ("classifiers", "containers", "install", "service", "tables", "querying/cache", "querying/http")
"""Folders of tests that execute none of those packages."""
FACTORS = (0.5, 0.9, 2.0)
GOAL = 0.9

SUMS = (ast.Add, ast.Sub)
OPERATORS = (*SUMS, ast.Mult, ast.Div, ast.Pow, ast.MatMult)
COLLECTIONS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.ListComp, ast.SetComp, ast.DictComp, ast.JoinedStr)
PROBE = """
import os

seen = set()


def record(number, value):
    entry = f"{number} {os.environ.get('PYTEST_CURRENT_TEST', '').partition('::')[0]}\\n"
    if entry not in seen:
        seen.add(entry)
        with open(__file__ + ".log", "a") as log:
            log.write(entry)
    return value
"""

Operation = ast.BinOp | ast.UnaryOp | ast.AugAssign


@dataclass(frozen=True)
class Mutation:
    file: Path
    line: int
    operation: int
    """Its position among the file's `operations`."""
    kind: str
    original: str
    replacement: str


def operations(node: ast.AST) -> Iterator[Operation]:
    """The arithmetic under a node, leaving out messages, indices, counts of items and sums of collections."""
    if isinstance(node, ast.JoinedStr | ast.Raise | ast.Assert) or is_call(node, "range", "slice"):
        return
    if isinstance(node, Operation) and is_arithmetic(node):
        yield node
    for child in [node.value] if isinstance(node, ast.Subscript) else ast.iter_child_nodes(node):
        yield from operations(child)


def is_call(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in names


def is_arithmetic(node: Operation) -> bool:
    if isinstance(node, ast.UnaryOp):
        literal = isinstance(node.operand, ast.Constant) or ast.unparse(node.operand).endswith(".inf")
        return isinstance(node.op, ast.USub) and not literal and not is_count(node.operand)
    operands = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.target, node.value)
    return isinstance(node.op, OPERATORS) and not any(map(is_collection, operands)) and not is_count(node)


def is_collection(node: ast.AST) -> bool:
    """Text counts as a collection. The syntax does not give a variable's type, so this judges by some names too."""
    if isinstance(node, ast.BinOp):
        return is_collection(node.left) or is_collection(node.right)
    if isinstance(node, ast.IfExp):
        return is_collection(node.body) or is_collection(node.orelse)
    return (
        isinstance(node, COLLECTIONS)
        or (isinstance(node, ast.Constant) and isinstance(node.value, str))
        or (isinstance(node, ast.Name) and node.id in ("notes", "warnings", "flags", "text", "lines"))
        or is_call(node, "set", "list", "tuple", "keys", "join", "Counter")
    )


def is_count(node: ast.AST) -> bool:
    """Sums and whole quotients of lengths and integers, which size arrays."""
    if isinstance(node, ast.BinOp):
        whole = isinstance(node.op, (*SUMS, ast.Mult)) and is_count(node.left) and is_count(node.right)
        return whole or isinstance(node.op, ast.FloorDiv)
    return is_call(node, "len", "length") or (isinstance(node, ast.Constant) and isinstance(node.value, int))


def errors(node: Operation) -> dict[str, list[str]]:
    """The source of each wrong version of an operation, by the kind of error."""
    is_sum = isinstance(node.op, SUMS)
    opposite = "-" if isinstance(node.op, ast.Add) else "+"
    if isinstance(node, ast.AugAssign):
        statement = ast.unparse(ast.AugAssign(node.target, node.op, ast.Name("{}")))
        value = ast.unparse(node.value)
        return {
            "sign": [statement.format(f"-({value})")],
            "factor": [statement.format(f"{factor} * ({value})") for factor in FACTORS],
            **({"dropped term": ["pass"]} if is_sum else {}),
        }
    if isinstance(node, ast.BinOp) and is_sum:
        left, right = (f"({ast.unparse(side)})" for side in (node.left, node.right))
        same = "+" if opposite == "-" else "-"
        return {
            "sign": [f"{left} {opposite} {right}"],
            "factor": [f"{left} {same} {factor} * {right}" for factor in FACTORS],
            "dropped term": [left, right if same == "+" else f"-{right}"],
        }
    whole = ast.unparse(node)
    negated = ast.unparse(node.operand) if isinstance(node, ast.UnaryOp) else f"-({whole})"
    return {"sign": [negated], "factor": [f"{factor} * ({whole})" for factor in FACTORS]}


def lines_of_arithmetic() -> dict[tuple[Path, int], list[tuple[int, Operation]]]:
    """By file and line: the operations that start there, each with its position in the file."""
    lines = defaultdict(list)
    for path in sorted(path for package in PACKAGES for path in (ROOT / SOURCE / package).rglob("*.py")):
        for position, node in enumerate(operations(ast.parse(path.read_text("utf-8")))):
            lines[path.relative_to(ROOT), node.lineno].append((position, node))
    return lines


def draw(seed: int, count: int) -> list[Mutation]:
    """Different lines, then a kind of error that the line allows, then one error of that kind: each uniformly."""
    rng, lines, mutations = random.Random(seed), lines_of_arithmetic(), []
    for file, line in rng.sample(sorted(lines), count):
        by_kind = defaultdict(list)
        for position, node in lines[file, line]:
            for kind, sources in errors(node).items():
                by_kind[kind] += [
                    Mutation(file, line, position, kind, ast.unparse(node), ast.unparse(ast.parse(source)))
                    for source in sources
                ]
        mutations.append(rng.choice(by_kind[rng.choice(sorted(by_kind))]))
    return mutations


def planted(mutation: Mutation, node: Operation) -> ast.AST:
    statement = ast.parse(mutation.replacement).body[0]
    return statement.value if isinstance(statement, ast.Expr) else statement


def probed(number: int, node: Operation) -> ast.AST:
    """The same operation, which also records the test file that executes it."""
    if isinstance(node, ast.AugAssign):
        return ast.AugAssign(node.target, node.op, probed(number, node.value))
    function = ast.parse("__import__('mutation_probe').record", mode="eval").body
    return ast.Call(function, [ast.Constant(number), node], [])


class Replacer(ast.NodeTransformer):
    def __init__(self, changes: dict[ast.AST, Callable]) -> None:
        self.changes = changes

    def visit(self, node: ast.AST) -> ast.AST:
        self.generic_visit(node)
        return self.changes[node](node) if node in self.changes else node


@contextmanager
def edited(tree: Path, changes: dict[Mutation, Callable]) -> Iterator[None]:
    """The copy of the tree, with each mutation's operation replaced by what its function makes of it."""
    originals = {one.file: (tree / one.file).read_text("utf-8") for one in changes}
    for file, source in originals.items():
        nodes = list(operations(module := ast.parse(source)))
        replacer = Replacer({nodes[one.operation]: how for one, how in changes.items() if one.file == file})
        (tree / file).write_text(ast.unparse(replacer.visit(module)), "utf-8")
    try:
        yield
    finally:
        for file, source in originals.items():
            (tree / file).write_text(source, "utf-8")


@contextmanager
def copied_tree() -> Iterator[Path]:
    with TemporaryDirectory(prefix="tauprobe-mutations-") as folder:
        ignored = shutil.ignore_patterns(".*", "__pycache__", "out", "dist")
        yield shutil.copytree(ROOT, Path(folder, "tree"), ignore=ignored)


def run_tests(tree: Path, arguments: list[str], seconds: float | None = None) -> tuple[int | None, str]:
    """pytest's exit status, or None after a timeout, and its output."""
    paths = os.pathsep.join(str(tree / part) for part in ("client", "service", "classifiers"))
    command = [sys.executable, "-m", "pytest", "-q", "-x", "--tb=line", f"--basetemp={tree.parent / 'tmp'}"]
    with (
        (log := tree.parent / "pytest.log").open("w") as output,
        subprocess.Popen(
            [*command, *arguments],
            cwd=tree,
            env={**os.environ, "PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "COLUMNS": "400"},
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as process,
    ):
        try:
            status = process.wait(seconds)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            # The tests' own servers are in the same process group.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return status, log.read_text()


def related_tests(tree: Path, mutations: dict[int, Mutation]) -> dict[int, dict[str, float]]:
    """For each mutation, the test files that execute its line, with the seconds that each takes."""
    probe, report = tree / "client" / "mutation_probe.py", tree.parent / "report.xml"
    probe.write_text(PROBE)
    (log := probe.with_suffix(".py.log")).touch()
    arguments = [f"--junitxml={report}", "-o", "junit_family=xunit1"]
    with edited(tree, {one: partial(probed, number) for number, one in mutations.items()}):
        status, output = run_tests(tree, [*arguments, *(f"--ignore=tests/{folder}" for folder in UNRELATED)])
    if status != 0:
        sys.exit(f"{output}\nThe tests must pass before any error is planted.")
    seconds, related = Counter(), {number: {} for number in mutations}
    for case in ElementTree.parse(report).iter("testcase"):
        seconds[case.get("file")] += float(case.get("time"))
    for entry in log.read_text().splitlines():
        number, _, file = entry.partition(" ")
        # A line that runs on import, before any test, may matter to every test.
        related[int(number)] |= {file: seconds[file]} if file else seconds
    return related


def first_failure(tree: Path, mutation: Mutation, tests: dict[str, float]) -> str | None:
    """The test that notices the error, "timeout", or None. Its package's tests run first, the quickest first."""
    if not tests:
        return None
    package = mutation.file.relative_to(SOURCE).parts[0]
    order = sorted(tests, key=lambda file: (Path(file).parts[1] not in (package, "stored"), tests[file]))
    with edited(tree, {mutation: partial(planted, mutation)}):
        status, output = run_tests(tree, order, 60 + 3 * sum(tests.values()))
    if not status:
        return "timeout" if status is None else None
    failure = re.search(r"^(?:FAILED|ERROR) tests/([^\s\[]+)", output, re.MULTILINE)
    if failure is None:
        sys.exit(f"{output}\npytest ended with status {status}, but no test failed.")
    return failure[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", type=int, metavar="CASE", help="the numbers of some of the errors"
    )
    parser.add_argument("--repeats", type=int, default=40, help="how many errors to draw")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    drawn = dict(enumerate(draw(options.seed, options.repeats), start=1))
    if unknown := set(options.cases) - set(drawn):
        parser.error(f"no such case: {', '.join(map(str, unknown))}")
    mutations, noticed = {number: drawn[number] for number in options.cases or drawn}, 0
    table = Verdicts("case", "line", "error", "original", "planted", "test files", "noticed by")
    with copied_tree() as tree:
        related = related_tests(tree, mutations)
        for number, one in mutations.items():
            failure = first_failure(tree, one, related[number])
            noticed += failure is not None
            place = f"{one.file.relative_to(SOURCE).as_posix()}:{one.line}"
            sources = (f"`{source}`".replace("|", r"\|") for source in (one.original, one.replacement))
            table.row(number, place, one.kind, *sources, len(related[number]), failure or "**survived**")
    table.table("seed", "lines of arithmetic", "errors", "noticed")
    count = table.within("errors noticed", noticed, low=GOAL * len(mutations), form="d")
    table.row(options.seed, f"{len(lines_of_arithmetic()):,}", len(mutations), count)
    table.exit()


if __name__ == "__main__":
    main()
