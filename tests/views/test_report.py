"""The HTML reports and the notebook views."""

import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import spice_pyomo as sp
from spice_pyomo.views.report import write_dispatch_report, write_risk_report

HOSTILE = '<script>"$x^$&風\x01</script>'
RUN = {"command": f"spice-pyomo uq {HOSTILE}", "notices": [f"Note on {HOSTILE}"]}


class Page(HTMLParser):
    """A page's tags, texts, headings, table rows, and the text in each of its pictures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.headings, self.rows, self.pictures = [], [], [], [], []
        self.feed(html)
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        assert "href" not in dict(attrs)
        if tag == "tr":
            self.rows.append([])
        if "src" in dict(attrs):
            kind, data = dict(attrs)["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures.append(" ".join(ElementTree.XML(base64.b64decode(data)).itertext()))

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data)
            if self.tags[-1] == "td":
                self.rows[-1].append(data)
            if self.tags[-1] == "h2":
                self.headings.append(data)


@pytest.fixture(scope="module")
def study():
    network = replace(sp.read_case("case5_pjm"), name=HOSTILE)
    uncertainty = sp.load_areas(network, {2: "a", 3: "a", 4: "b"}, 0.01)
    return network, replace(uncertainty, names=(HOSTILE, "area b"))


@pytest.fixture(scope="module")
def result(study):
    return sp.chance_constrained_opf(*study, engine="newton")


def risk_page(folder, expansion, accuracy):
    tables = expansion.risk(1000, seed=4), expansion.summary(1000, seed=4)
    study, options = (expansion.network, expansion.uncertainty), {"samples": 1000, "seed": 4}
    write_risk_report(
        folder / "r.html",
        *study,
        expansion,
        expansion.sample(1000, seed=4),
        *tables,
        accuracy,
        options=expansion.options | options,
        dispatch="the OPF dispatch",
        **RUN,
    )
    return Page((folder / "r.html").read_text(encoding="utf-8"))


def dispatch_page(folder, result, checked):
    write_dispatch_report(folder / "r.html", result, checked, **RUN)
    return Page((folder / "r.html").read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("error")
def test_the_risk_report_states_the_tables_and_keeps_names_as_text(result, tmp_path):
    expansion = result.expansion
    page = risk_page(tmp_path, expansion, sp.check_expansion(expansion, 8))
    assert page.headings == [
        *("Limits at risk", "Drivers", "Voltages and flows"),
        *("Accuracy", "Notices", "Repeat this run"),
    ]
    worst = expansion.risk(1000, seed=4).iloc[0]
    risk = f"{worst['probability']:.2%}"
    assert 0 < page.text.index(f"is violated in {risk}") < page.text.index("Limits at")
    assert f"Most at risk is {worst['where']}" in page.text and "at the OPF dispatch" in page.text
    assert (page.rows[1][0], page.rows[1][4]) == (worst["where"], risk)
    assert "agrees with 8 true power flows" in page.text
    assert f"risk {risk}" in page.pictures[0]
    assert HOSTILE.replace("\x01", " ") in page.pictures[1]
    assert "script" not in page.tags
    assert {f"Risk in {HOSTILE}", RUN["command"], *RUN["notices"]} <= set(page.texts)
    for fact in (expansion.network.sha256, "seed=4", f"spice-pyomo {sp.__version__}"):
        assert fact in page.text


def test_doubt_replaces_the_verdict(result, tmp_path):
    accuracy = replace(sp.check_expansion(result.expansion, 8), doubts=(f"{HOSTILE} is off",))
    page = risk_page(tmp_path, result.expansion, accuracy)
    assert page.texts[page.texts.index("Do not trust this expansion") + 1] == f"{HOSTILE} is off."
    assert "agrees" not in page.text
    assert "script" not in page.tags


def test_limits_that_the_dispatch_breaks_come_first(tmp_path):
    network = sp.read_case("case14_ieee")
    expansion = sp.spice(network, sp.load_areas(network, "area", 0.01), engine="newton")
    page = risk_page(tmp_path, expansion, None)
    assert "3 limits violated in every sample" in page.texts
    assert "not checked" in page.text
    assert [row[4] for row in page.rows[1:4]] == ["100.00%"] * 3


def test_the_dispatch_report_states_cost_and_validation(result, tmp_path):
    checked = result.validate(500)
    page = dispatch_page(tmp_path, result, checked)
    worst = checked.limits.iloc[0]
    assert "Every limit holds at its allowed risk, within sampling error" in page.texts
    assert page.rows[0] == ["Cost", f"{result.cost:,.2f} per hour"]
    assert (page.rows[6][0], page.rows[6][3]) == (worst["where"], f"{worst['rate']:.2%}")
    assert len(page.pictures) == 5
    assert "script" not in page.tags


def test_an_unsafe_dispatch_without_an_expansion(result, tmp_path):
    checked = replace(result.validate(100), holds=False)
    page = dispatch_page(tmp_path, replace(result, expansion=None), checked)
    assert "Unsafe: a limit fails more often than allowed" in page.texts
    assert page.headings == [
        "Limits at risk",
        "Decisions and prices",
        "Rounds",
        "Notices",
        "Repeat this run",
    ]


def test_an_unvalidated_dispatch_leaves_out_ignored_limits(study, tmp_path):
    result = sp.chance_constrained_opf(*study, engine="newton", ignore_flow_limits=[6])
    assert "branch 6 (4-5)" in set(result.expansion.risk(100).head(3)["where"])
    page = dispatch_page(tmp_path, result, None)
    assert "This dispatch has not been validated" in page.texts
    assert "Limits at risk" in page.headings
    assert "branch 6 (4-5)" not in page.text


def test_notebook_views(study, result):
    checked, accuracy = result.validate(200), sp.check_expansion(result.expansion, 8)
    views = [
        (result.solution, f"{result.cost:,.2f} per hour"),
        (result.expansion, f"{HOSTILE}, area b"),
        (sp.monte_carlo(*study, 20, keep_samples=False), "20 samples"),
        (result, f"{result.expected_cost:,.2f} per hour"),
        (checked, f"{checked.limits['rate'][0]:.2%}"),
        (accuracy, f"{accuracy.errors.loc['vm_pu', 'rms']:.1e}"),
    ]
    for shown, expected in views:
        page = Page(shown._repr_html_())
        assert expected in page.texts
        assert "script" not in page.tags
