"""Each package imports only those above it."""

import ast

import pytest
from truth import ROOT

ORDER = [
    *("errors", "_version", "support", "parallel", "chaos", "algebra", "projection", "solvers"),
    *("network", "uncertainty", "formulations", "engines", "results", "studies", "views", "cli"),
]
MAY_LOOK_UP = {"validate", "_repr_html_"}


def imported(node):
    """The packages that a syntax tree imports, except inside the methods that may look upward."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif getattr(node, "name", None) not in MAY_LOOK_UP:
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_every_package_has_its_place():
    folders = {path.parent.name for path in (ROOT / "spice_pyomo").glob("*/__init__.py")}
    assert folders == set(ORDER[2:])


@pytest.mark.parametrize("package", ORDER[2:-1])
def test_imports_go_one_way(package):
    allowed = {f"spice_pyomo.{name}" for name in ORDER[: ORDER.index(package) + 1]}
    upward = [
        (path.name, name)
        for path in (ROOT / "spice_pyomo" / package).rglob("*.py")
        for name in imported(ast.parse(path.read_text(encoding="utf-8")))
        if name.startswith("spice_pyomo") and ".".join(name.split(".")[:2]) not in allowed
    ]
    assert upward == []
