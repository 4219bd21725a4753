"""What the terminal, a notebook and the report say of a dispatch with outages."""

from dataclasses import replace

import numpy as np
import pytest
from test_report import HOSTILE, Page, dispatch_page

import spice_pyomo as sp
from spice_pyomo.views import outage_rows
from spice_pyomo.views.terminal import dispatch_text
from spice_pyomo.views.verdicts import held_out_text, verdict


@pytest.fixture(scope="module")
def result():
    """Branch 3 binds, and nothing makes up for generator 5."""
    network = sp.read_case("case5_pjm")
    outages = sp.outages(network, branches=[1, 3], generators=[5])
    outages = replace(
        outages, listed=(*outages.listed[:2], replace(outages.listed[2], name=HOSTILE))
    )
    with pytest.warns(sp.SpiceWarning, match="1 of 3 outages"):
        return sp.chance_constrained_opf(
            network, sp.load_areas(network, 2, 0.01), outages=outages, engine="newton"
        )


@pytest.fixture(scope="module")
def checked(result):
    return result.validate(300)


def test_the_report_opens_with_those_set_aside(result, checked, tmp_path):
    page = dispatch_page(tmp_path, replace(result, expansion=None), checked)
    verdicts = [text for text in page.texts if "set aside" in text]
    assert verdicts[0] == "3 outages: 2 secure, 1 set aside"
    assert verdicts[2].startswith("Every limit holds at its allowed risk in the intact grid and")
    assert verdicts[2].endswith("not secure against 1 outage set aside")
    assert "verdict good" not in (tmp_path / "r.html").read_text(encoding="utf-8")
    aside, binding, validated = (
        next(row for row in page.rows if row[:1] == [name] and len(row) == size)
        for name, size in ((HOSTILE, 5), ("branch 3 (1-5)", 3), ("branch 3 (1-5)", 8))
    )
    assert aside[3:] == [f"{result.outages['shortfall'][2]:.2f} MW", "100.00% of 72"]
    assert binding[1:] == ["branch 6 (4-5)", "S to <= 240.00 MVA"]
    assert (validated[4], validated[7]) == (f"{checked.outages['rate'][1]:.2%}", "yes")
    assert "script" not in page.tags


def test_every_view_has_the_count_and_both_costs(result, checked, tmp_path):
    text, bare = dispatch_text(result, checked, None, 10), replace(result, expansion=None)
    assert text.splitlines()[1] == "3 outages: 2 secure, 1 set aside"
    security = result.secure_cost - result.deterministic_cost
    assert security > 100 and result.cost - result.secure_cost > 1
    for shown in (text, Page(result._repr_html_()).text, dispatch_page(tmp_path, bare, None).text):
        words = " ".join(shown.replace(":", "").split())
        assert f"Security adds {security:,.2f} per hour" in words
        assert f"Uncertainty adds {result.cost - result.secure_cost:,.2f} per hour" in words
        assert "Set aside 1 outage" in words and "S to <= 240.00 MVA" in words
    solution = replace(result.solution, outages=result.outages)
    for shown in (solution, checked):
        page = Page(shown._repr_html_())
        assert "3 outages: 2 secure, 1 set aside" in page.texts and "script" not in page.tags
    for shown in (text, Page(checked._repr_html_()).text, held_out_text(checked)):
        assert "not secure against 1 outage set aside" in shown


def test_a_verdict_says_where_the_dispatch_fails(checked):
    intact = replace(checked, holds=False)
    after = replace(intact, outages=checked.outages.assign(holds=[False, True, False]))
    assert verdict(intact) == "UNSAFE in the intact grid"
    assert verdict(after) == "UNSAFE after 1 outage (branch 1 (1-2))"
    assert "Unsafe after 1 outage (branch 1 (1-2))" in Page(after._repr_html_()).text
    assert outage_rows.validation_section(after, 1).rows.cells[0][::7] == ["branch 1 (1-2)", "NO"]
    both = replace(after, intact_holds=False)
    assert verdict(both) == "UNSAFE in the intact grid and after 1 outage (branch 1 (1-2))"


def test_the_worst_of_those_set_aside_come_first(result):
    table = result.outages.iloc[[2, 2, 2, 2, 0]].reset_index(drop=True)
    table = table.assign(
        name=list("abcde"),
        status=["insecure", "insecure", "no_solution", "insecure", "secure"],
        worst_quantity=["pg_mw", "vm_pu", "", "pg_mw", "pg_mw"],
        shortfall=[5, 0.02, np.nan, 0, 0],
        lost_load_mw=[90, 0, 0, 0, 3.5],
    )
    section = outage_rows.sections(table, None, 3)[0]
    assert section.heading == "Set aside: 4 outages (3 shown)"
    assert [row[::3] for row in section.rows.cells] == [
        ["c", "no power flow"],
        ["d", "no power flow in too many samples"],
        ["b", "0.0200 p.u."],
    ]
    assert outage_rows.caveats(table)[1] == "Load is cut off by 1 secure outage, at most 3.50 MW."
