"""Each package imports only those above it, and no modules import each other in a circle."""

import ast
from graphlib import TopologicalSorter

import pytest
from truth import ROOT

PACKAGE = ROOT / "spice_pyomo"
ORDER = [
    *("errors", "_version", "legacy", "support", "parallel", "chaos", "algebra", "projection"),
    *("solvers", "network", "quantities", "uncertainty", "formulations", "engines", "results"),
    *("propagation", "scenarios", "dispatch", "studies", "views", "cli"),
]
ENGINES = ["model", "power_flow", "saturation", "nominal", "sampling", "expansion"]
MAY_LOOK_UP = {"validate", "save", "_repr_html_"}


def imported(node):
    """The packages that a syntax tree imports, except inside the methods that may look upward."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif getattr(node, "name", None) not in MAY_LOOK_UP:
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): list(
        imported(ast.parse(path.read_text(encoding="utf-8")))
    )
    for path in PACKAGE.glob("*/**/*.py")
}


def test_every_package_has_its_place_and_its_row_in_the_manual():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    rows = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("\n| `")
    assert folders == set(ORDER[3:])
    assert [name for row in rows if (name := row.partition("`")[0]) in folders] == ORDER[3:]


@pytest.mark.parametrize(
    ("root", "order"), [("spice_pyomo", ORDER[:-1]), ("spice_pyomo.engines", ENGINES)]
)
def test_imports_go_one_way(root, order):
    def part(name):
        return name.removeprefix(f"{root}.").partition(".")[0]

    upward = [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if part(module) in order and name.startswith(root)
        if part(name) not in order[: order.index(part(module)) + 1]
    ]
    assert upward == []


def test_no_package_imports_a_private_name_of_another():
    foreign = [
        name
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith("spice_pyomo.") and name.split(".")[1] != module.split(".")[1]
        if name.rpartition(".")[2].startswith("_")
    ]
    assert foreign == []


def test_no_circles():
    def module(name):
        return name if name in IMPORTS else name.rpartition(".")[0]

    graph = {own: set(map(module, names)) for own, names in IMPORTS.items()}
    assert set(TopologicalSorter(graph).static_order()) >= IMPORTS.keys()  # or CycleError
