"""Files that other tools write. Values are MATPOWER 8.1's, or pandapower's for its own files."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat
from truth import DATA, matpower_case, polar_flow

import spice_pyomo as sp
from spice_pyomo.network import columns as c

FAULTS = DATA / "faults"
PLAIN = (FAULTS / "text_in_extra_table.m").read_text().partition("mpc.gen_sourceid")[0]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    """Read a two-bus case that ends with the given statements."""

    def ending_with(statements=""):
        (tmp_path / "case.m").write_text(PLAIN + statements)
        return sp.read_case(tmp_path / "case.m")

    return ending_with


def lowest_voltage(network):
    return sp.power_flow(network).buses["vm_pu"].min()


@pytest.mark.parametrize(
    ("name", "vm"),
    [
        ("text_in_extra_table", 1.00313),
        ("ones_times_row2", 1.00442),
        ("self_loop", 1.01134),
        ("gencost_extra_row", 1.00313),
    ],
)
def test_power_flows(name, vm):
    network = sp.read_case(FAULTS / f"{name}.m")
    assert lowest_voltage(network) == pytest.approx(vm, abs=1e-5)
    study = sp.load_areas(network, 1, 1e-5)
    for result in (sp.spice(network, study).sample(5), sp.monte_carlo(network, study, 5)):
        assert np.min(result.vm_pu) == pytest.approx(vm, abs=1e-5)


def test_a_self_loop_is_a_shunt_to_an_optimiser(read):
    loop = read("mpc.branch(2, :) = [2 2 0.01 0.05 0.1 50 0 0 0 0 1 -30 30];")
    shunt = read("mpc.bus(2, 6) = 10;")
    assert sp.optimal_power_flow(loop).cost == pytest.approx(sp.optimal_power_flow(shunt).cost)


def test_branch_conductance_survives_every_copy(tmp_path):
    network = sp.read_case(FAULTS / "pandapower_solved.mat")
    network.save(tmp_path / "a.m")
    sp.spice(network, sp.load_areas(network, 1), engine="newton").save(tmp_path / "a.npz")
    for copy in (
        sp.read_case(tmp_path / "a.m"),
        sp.read_case(network.to_dict()),
        pickle.loads(pickle.dumps(network)),
        sp.load_expansion(tmp_path / "a.npz").network,
        dataclasses.replace(network, branch=network.branch[::-1]),
    ):
        assert sp.power_flow(copy).generators["pg_mw"].sum() == pytest.approx(0.103235, abs=1e-6)
    assert sp.read_case(tmp_path / "a.m").sha256 == network.sha256


def test_an_asymmetric_branch_has_pandapowers_admittances(read):
    fields = {"r_asym": 0.02, "x_asym": 0.03, "g": 0.04, "g_asym": 0.06, "b_asym": 0.08}
    # The first entry is that of an open branch, which pandapower leaves out of the table.
    extra = {f"branch_{key}": [9, value] for key, value in fields.items()}
    case = read("mpc.branch(1, 9) = 2;").to_dict() | extra
    grid = sp.read_case(case | {"internal": {"branch_is": [False, True]}}).grid
    there, back = 1 / (0.01 + 0.08j), 1 / (0.03 + 0.11j)
    expected = [(there + 0.02 + 0.01j) / 4, -there / 2, -back / 2, back + 0.05 + 0.05j]
    assert np.r_[grid.yff, grid.yft, grid.ytf, grid.ytt] == pytest.approx(expected)
    with pytest.raises(sp.InputError, match="2 numbers for 1 branches"):
        sp.read_case(case)


@pytest.mark.parametrize("limits", ["0 0", "0 0.9", "-1 0"])
def test_a_vmax_of_zero_is_no_limit(read, limits):
    with pytest.warns(sp.SpiceWarning, match="VMAX of 0 or less as no limit, at bus 2"):
        network = read(f"mpc.bus(2, 12:13) = [{limits}];")
    assert sp.optimal_power_flow(network).cost == pytest.approx(1004.5754, abs=1e-3)


def test_chance_constraints_without_voltage_limits():
    with pytest.warns(sp.SpiceWarning, match="VMAX of 0"):
        network = sp.read_case(FAULTS / "vmax_zero.m")
    result = sp.chance_constrained_opf(network, sp.load_areas(network, 1))
    assert result.cost == pytest.approx(1004.5754, abs=0.01)


@pytest.mark.parametrize("huge", ["1e30", "1.7976931348623157e308"])
@pytest.mark.parametrize("base", [0.1, 100])
def test_huge_limits_are_none(read, huge, base):
    grid = read(
        f"h = {huge}; mpc.baseMVA = {base}; mpc.gen(1, [4 5 9 10]) = [h -h h -h];"
        "mpc.bus(:, 12) = h; mpc.bus(:, 13) = -h; mpc.branch(1, [6 12 13]) = [h -h h];"
    ).grid
    assert np.isposinf(np.r_[grid.pmax, grid.qmax, grid.vmax, grid.rate, grid.angmax]).all()
    assert np.isneginf(np.r_[grid.pmin, grid.qmin, grid.vmin, grid.angmin]).all()


def test_unlimited_units_share_equally():
    network = sp.read_case(FAULTS / "capacity_dblmax.m")
    study = sp.load_areas(network, 1, 0.1, participation="capacity")
    samples = sp.monte_carlo(network, study, 4)
    expected = 0.2 + 0.5 * 0.05 * np.asarray(samples.inputs)[:, 0]
    assert np.asarray(samples.pg_mw)[:, 1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "statement",
    [
        "ijs = [1 2 1]; mpc.A = sparse(ijs(:, 1), ijs(:, 2), ijs(:, 3), 1, 6);",
        "mpc.A = [\n 'Beta' 2 2; % it's ]\n 'a;]=' 0 0\n]",
        "mpc.A = @(x) x';",
        "mpc.A{2} = 1;",
        "mpc.A(2).b = {1, 2};",
        "t = unknown(3); mpc.A.b = t + 1; mpc.A.b(2) = 1;",
        "mpc.A = [1 2; 3];",
        "mpc.A = 2i, mpc.A = mpc.A * 2;",
    ],
)
def test_an_unused_field_need_not_be_readable(read, statement):
    with pytest.warns(sp.SpiceWarning, match=r"not modelled here: A\.$"):
        network = read(statement + "\nmpc.bus(2, 3) = 7;")
    assert network.bus[1, c.PD] == 7


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.A = unknown(1); mpc.bus(2, 3) = mpc.A;",
        "t = unknown(1); u = t; mpc.bus(2, 3) = u(1);",
        "t = 1; t(2) = unknown(1); mpc.bus(2, 3) = t(1);",
        "t = unknown(1); if t, mpc.bus(2, 3) = 0; end",
        "pi = unknown(1); mpc.baseMVA = pi;",
        "mpc.bus(2, 3) = unknown(1); mpc.bus(1, 3) = 0;",
        "mpc.bus(2, 3) += 1;",
        "mpc .bus(2, 3) = unknown(1);",
        "mpc.('bus') = 1;",
        "mpc = unknown(mpc); mpc.A = 1;",
        "mpc.dcline = unknown(1);",
        "mpc.branch_g = unknown(1);",
        "mpc.version = unknown(1);",
        "mpc.A = evalc('mpc.bus(2, 3) = 0');",
        "mpc.A = [1 2\nmpc.bus(2, 3) = 0;\n]",
        "mpc.A = 1 mpc.bus(2, 3) = 0;",
        "mpc.A = 'open; mpc.bus(2, 3) = 0;",
    ],
)
def test_a_failure_that_can_reach_the_grid_is_refused(read, statement):
    with pytest.raises(sp.InputError, match=f"line {PLAIN.count(chr(10)) + 1}:"):
        read(statement)


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ("2 0 0 1 0; 2 0 0 1 0; 2 0 0 1 0", "3 rows for 1 generators"),
        ("3 0 0 2 20 0", "row 1: MODEL is 3"),
        ("2 0 0 3 20 0", "row 1: NCOST is 3"),
        ("2 0 0 NaN 20 0", "row 1: NCOST is nan"),
        ("2 0 0 2 Inf 0", "finite numbers"),
        ("1 0 0 0", "two or more points"),
        ("1 0 0 2 60 0 60 900", "rising output"),
    ],
)
def test_faulty_costs_stop_only_an_optimiser(read, costs, message):
    network = read(f"mpc.gencost = [{costs}];")
    assert lowest_voltage(network) == pytest.approx(1.00313, abs=1e-5)
    with pytest.raises(sp.InputError, match=message):
        sp.optimal_power_flow(network)


@pytest.mark.parametrize("costs", ["[2 0 0]", "[2 0 0 1 0; 2 0]", "'none'", "unknown(1)", "[2 $]"])
def test_unreadable_costs_are_left_out(read, costs):
    with pytest.warns(sp.SpiceWarning, match="left out gencost"):
        network = read(f"mpc.gencost = {costs};")
    with pytest.raises(sp.InputError, match="no generator costs"):
        sp.optimal_power_flow(network)


def test_a_repeated_cost_point_counts_once():
    network = sp.read_case(FAULTS / "pwl_repeated_point.m")
    assert sp.optimal_power_flow(network).cost == pytest.approx(753.43249, rel=1e-5)


def test_a_dangling_dc_line_is_left_out():
    with pytest.warns(sp.SpiceWarning, match="left out") as caught:
        network = sp.read_case(FAULTS / "dcline_dangling.m")
    assert "DC line 1" in str(caught[1].message)
    assert sp.optimal_power_flow(network).cost == pytest.approx(1004.5754, abs=1e-3)


@pytest.mark.parametrize("forecast", [[], [[2, 10 / 3, 0.1]]])
def test_saved_dc_lines_are_demand_to_other_tools(tmp_path, forecast):
    path = tmp_path / "dispatch.m"
    with pytest.warns(sp.SpiceWarning, match="1 DC line"):
        network = dataclasses.replace(sp.read_case(FAULTS / "dcline_saved.m"), forecast=forecast)
    dispatch = sp.optimal_power_flow(network).network
    dispatch.save(path)
    text = path.read_text()
    with pytest.warns(sp.SpiceWarning, match="1 DC line"):
        assert sp.read_case(path).sha256 == dispatch.sha256

    path.write_text(text + "mpc.dcline_status = 0; mpc.dcline_load = []; mpc.forecast = [];")
    seen = sp.read_case(path)  # as MATPOWER sees it
    assert not seen.dcline[:, c.DC_STATUS].any()
    assert abs(polar_flow(seen)) == pytest.approx(dispatch.bus[:, c.VM], abs=1e-7)

    path.write_text(text + "mpc.bus(2, 3) = mpc.bus(2, 3) + 2; mpc.dcline(1, 4) = 5;")
    with pytest.warns(sp.SpiceWarning, match="1 DC line"):
        assert sp.read_case(path).bus[:, c.PD] == pytest.approx([0, 52])


@pytest.mark.parametrize(("gen_width", "branch_width"), [(10, 15), (14, 17)])
def test_a_solved_version_1_struct(gen_width, branch_width):
    case = matpower_case("case9").to_dict()
    del case["version"]
    case["gen"] = np.hstack([case["gen"][:, :10], np.full((3, gen_width - 10), 7)])
    results = np.tile([20, 25, -20, -25, 0, 0], (9, 1))
    case["branch"] = np.hstack([case["branch"][:, :11], results])[:, :branch_width]
    assert sp.optimal_power_flow(sp.read_case(case)).cost == pytest.approx(5296.69, abs=0.01)


@pytest.mark.parametrize("field", ["zl", "H", "load3p", "svc", "mine"])
@pytest.mark.parametrize("value", [[[1, 2]], {"a": 1}, sparse.eye_array(2).tocsc()])
def test_unused_numbers_are_named(read, tmp_path, field, value):
    case = read().to_dict() | {field: value}
    savemat(tmp_path / "a.mat", {"mpc": case})
    for source in (case, tmp_path / "a.mat"):
        with pytest.warns(sp.SpiceWarning, match=rf"not modelled here: {field}\.$"):
            sp.read_case(source)


def test_labels_results_and_empty_fields_are_not(read):
    read("mpc.areas = [1 1]; mpc.f = 3; mpc.bus_id = [7 8]; mpc.by = {'me'}; mpc.storage = [];")


@pytest.mark.parametrize(
    ("statement", "notice"),
    [
        ("mpc.bus(2, 14:18) = [0.5 0 0 0 0];", "loads depend on voltage"),
        ("mpc.bus(2, 19) = 1;", "columns of bus after MATPOWER's 17"),
        ("mpc.gen(1, 27) = 1;", "columns of gen after MATPOWER's 25"),
        ("mpc.branch(1, 24) = 1;", "columns of branch after MATPOWER's 21"),
        ("mpc.branch(1, 26) = 0.1;", "columns 22 to 26 as pandapower's"),
    ],
)
def test_extra_columns_are_named(read, statement, notice):
    with pytest.warns(sp.SpiceWarning, match=notice):
        read(statement)
