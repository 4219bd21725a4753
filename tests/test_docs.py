"""Every `python` and `sh` block of the manual runs, in order, in an empty folder."""

import inspect
import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib import pyplot
from truth import ROOT

import spice_pyomo as sp
from docs.examples import run_examples
from spice_pyomo.cli import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("^```(python|sh)$", text(p), re.MULTILINE)],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    run_examples(page)
    pyplot.close("all")
    assert [p.name for p in Path().glob("*.png") if f"(images/{p.name})" not in text(page)] == []


def test_the_notebook_runs_under_a_kernel_and_shows_tables_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(ROOT / "docs/first-study.ipynb", 4), timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert {"text/html", "image/png"} <= {kind for o in outputs for kind in o.get("data", ())}
    assert [o.text for o in outputs if "Warning" in o.get("text", "")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name_and_option():
    reference = text(ROOT / "docs/reference.md")
    options = {
        flag for command in commands.commands.values() for p in command.params for flag in p.opts
    }
    names = [*sp.__all__, *options - {"case"}]
    assert [name for name in names if not re.search(rf"`{name}[` ]|`{name}\(", reference)] == []
    functions = [name for name in sp.__all__ if inspect.isfunction(getattr(sp, name))]
    assert [name for name in functions if f"\n| `{name}(" not in reference] == []
    assert [name for name in commands.commands if f"\n| `{name}` |" not in reference] == []


def test_the_equations_page_lists_every_component(small_study):
    from spice_pyomo.formulations.optimal_power_flow import add_optimal_power_flow

    model = sp.power_flow_model(*small_study)
    add_optimal_power_flow(model, small_study[0], small_study[0].grid)
    page = text(ROOT / "docs/equations.md")
    assert [name for name in model.component_map() if not re.search(rf"`{name}[`\[]", page)] == []


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", text(ROOT / "docs/architecture.md"))
    roots = ROOT, ROOT / "spice_pyomo"
    assert paths and [p for p in paths if not any((root / p).exists() for root in roots)] == []
