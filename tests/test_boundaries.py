"""Which part may import which. docs/architecture.md gives the reasons."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__"): path
    for top in ("client", "service", "classifiers")
    for path in (ROOT / top).rglob("*.py")
    if path.parent.name != "examples"  # files that `init` copies, and that the package never imports
}
SHARED = ("arrays", "errors", "fields", "memo", "messages", "row_filter", "section")
INTERFACE = ("models.model", "models.protocols")
BELOW_WORKFLOWS = ("config", "inference", "models", "querying", "report", "sampling", "tables")
MAY_IMPORT = {
    "models": (),
    "tables": (),
    "querying": (),
    "sampling": INTERFACE,
    "inference": (*INTERFACE, "sampling"),
    "lightcurves": (*INTERFACE, "querying.columns", "querying.keys", "tables"),
    "report": ("tables",),
    "config": ("inference", "lightcurves.section", "models", "querying", "tables"),
    "inputs": ("config", "inference", "models", "tables"),
    "results": BELOW_WORKFLOWS,
    "workflows": (*BELOW_WORKFLOWS, "inputs", "lightcurves", "results"),
    "cobaya": (),
    "compat": ("models.model", "results.log_likelihood"),
}
OUTSIDE_WORLD = ("httpx", "sqlalchemy", "sqlite3", "fastapi", "rich", "typer", "matplotlib", "subprocess")


def within(name, packages):
    return any(name == package or name.startswith(f"{package}.") for package in packages)


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text("utf-8")))


def imports(module):
    """Wherever they stand: at the top, in a function or under TYPE_CHECKING."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in MODULES else node.module


def forbidden(package, allowed):
    modules = [module for module in MODULES if within(module, [package])]
    assert modules
    return [
        (module, name)
        for module in modules
        for name in imports(module)
        if name in MODULES and not within(name, [package, *allowed])
    ]


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {name for name in imports(module) if name in MODULES} - {module} for module in MODULES}
    assert circle(graph) == []
    assert circle({**graph, "tauprobe.arrays": {"tauprobe.workflows.run"}})


def test_every_part_has_a_rule_and_the_rules_have_no_circle():
    parts = {module.split(".")[1] for module in MODULES if module.startswith("tauprobe.")}
    assert parts == {*MAY_IMPORT, *SHARED, "cli", "__main__"}
    assert circle({part: {name.split(".")[0] for name in names} for part, names in MAY_IMPORT.items()}) == []


@pytest.mark.parametrize(("part", "allowed"), [*MAY_IMPORT.items(), *((part, ()) for part in SHARED)])
def test_a_part_imports_only_what_lies_below_it(part, allowed):
    assert forbidden(f"tauprobe.{part}", [f"tauprobe.{name}" for name in (*SHARED, *allowed)]) == []


def test_no_folder_holds_more_than_18_modules():
    sizes = Counter(path.parent for path in MODULES.values())
    assert {folder.name: size for folder, size in sizes.items() if size > 18} == {}


def test_the_commands_leave_the_numerics_to_the_library():
    numerics = ["tauprobe.inference", "tauprobe.models", "tauprobe.sampling"]
    assert [found for found in forbidden("tauprobe.cli", ()) if within(found[1], numerics)] == []


def test_the_service_and_the_plugins_do_not_import_the_client():
    assert forbidden("tauprobe_service", ()) == []
    assert forbidden("tauprobe_classifiers", ["tauprobe_service"]) == []


@pytest.mark.parametrize(("one", "other"), [("http", "cache"), ("cache", "http")])
def test_http_and_the_cache_do_not_know_each_other(one, other):
    found = forbidden(f"tauprobe.querying.{one}", ())
    assert [pair for pair in found if within(pair[1], [f"tauprobe.querying.{other}"])] == []


@pytest.mark.parametrize("part", ["models", "sampling", "inference"])
def test_the_numerics_do_no_input_or_output(part):
    for module in (module for module in MODULES if within(module, [f"tauprobe.{part}"])):
        assert [name for name in imports(module) if within(name, OUTSIDE_WORLD)] == [], module
        called = {
            n.func.id for n in nodes(module) if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
        }
        assert not called & {"print", "open"}, module
