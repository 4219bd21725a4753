"""Grids follow MATPOWER's conventions, and faults are named."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from spice_pyomo import read_case
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import columns as c

DATA = Path(__file__).parents[1] / "data"
QUIRKS = DATA / "cases" / "quirks8.m"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def case():
    return read_case(QUIRKS).to_dict()


@pytest.mark.parametrize("name", ["quirks8", "case9", "case14", "case33bw", "case118", "case300"])
def test_matpowers_solution_balances(name):
    grid = read_case(QUIRKS if name == "quirks8" else name).grid
    reference = json.loads((DATA / "reference" / f"{name}.json").read_text())
    buses, units, branches = (
        {key: np.array(values) for key, values in reference[table].items()}
        for table in ("buses", "generators", "branches")
    )
    assert grid.bus.tolist() == buses["index"].tolist()
    held = grid.kind != c.PQ
    assert grid.v_set[held] == pytest.approx(buses["vm_pu"][held], abs=1e-9)

    v = buses["vm_pu"] * np.exp(1j * np.radians(buses["va_deg"]))
    injected = -(grid.pd + 1j * grid.qd)
    at = grid.gen_bus[np.searchsorted(grid.gen, units["index"])]
    np.add.at(injected, at, (units["pg_mw"] + 1j * units["qg_mvar"]) / grid.base_mva)
    assert v * (grid.ybus @ v).conj() == pytest.approx(injected, abs=1e-5)

    vf, vt, rows = v[grid.from_bus], v[grid.to_bus], np.searchsorted(grid.branch, branches["index"])
    for end, flow in (
        ("from", vf * (grid.yff * vf + grid.yft * vt).conj()),
        ("to", vt * (grid.ytf * vf + grid.ytt * vt).conj()),
    ):
        expected = branches[f"p_{end}_mw"] + 1j * branches[f"q_{end}_mvar"]
        assert flow[rows] == pytest.approx(expected / grid.base_mva, abs=1e-5)


def test_what_is_in_service(case):
    grid = read_case(case).grid
    assert grid.kind.tolist() == [3, 2, 1, 1, 1, 1, 1]
    assert grid.gen.tolist() == [1, 2, 3, 5]
    assert grid.branch.tolist() == [1, 2, 3, 4, 5, 6, 7, 9, 11, 12]
    assert grid.positions([8, 10]).tolist() == [6, 0]
    with pytest.raises(InputError, match="out of service: buses 7, 99"):
        grid.positions([10, 99, 7])


def test_limits_and_set_points(case):
    case["branch"][:5, c.ANGMIN :] = [(-360, 360), (0, 0), (0, 30), (-30, 400), (-400, 0)]
    case["gen"][2, c.VG] = 1.03
    case["bus"][3, c.VM] = 0
    grid = read_case(case).grid
    assert np.degrees(grid.angmin[:5]) == pytest.approx([-np.inf, -np.inf, 0, -30, -np.inf])
    assert np.degrees(grid.angmax[:5]) == pytest.approx([np.inf, np.inf, 30, np.inf, 0])
    assert grid.rate[:2].tolist() == [np.inf, 1]
    assert grid.v_set[:4].tolist() == [1.04, 1.03, 1, 1]


def test_a_slack_without_a_generator_moves_with_one_notice(case):
    case["gen"][0, c.GEN_STATUS] = 0
    with pytest.warns(SpiceWarning, match="took bus 20 as slack") as caught:
        network = read_case(case)
    assert len(caught) == 1
    assert read_case(dataclasses.replace(network)).grid.kind[:2].tolist() == [1, 3]


def test_each_island_gets_a_slack(case):
    case["branch"][[4, 5, 6], c.BR_STATUS] = 0
    with pytest.warns(SpiceWarning, match="took bus 4 as slack"):
        grid = read_case(case).grid
    assert grid.island.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert grid.bus[grid.kind == c.REF].tolist() == [10, 4]


def test_several_slacks_stay(case):
    case["bus"][1, c.BUS_TYPE] = c.REF
    assert read_case(case).grid.kind[:2].tolist() == [3, 3]


def test_islands_without_a_generator(case):
    case["branch"][[8, 11], c.BR_STATUS] = 0
    with pytest.raises(InputError, match="island of buses 6, 8 has load"):
        read_case(case)
    case["bus"][[5, 7], c.PD : c.QD + 1] = 0
    with pytest.warns(SpiceWarning, match="left out buses 6, 8"):
        grid = read_case(case).grid
    assert grid.bus.tolist() == [10, 20, 35, 4, 500]
    assert grid.branch.tolist() == [1, 2, 3, 4, 5, 6, 7]


def test_dc_lines_are_fixed_injections(case):
    limits = [1, 1, 0, 99, -9, 9, -9, 9]
    case["dcline"] = [[10, 8, on, 50, 0, 2, -3, *limits, 1, 0.02] for on in (1, 0)]
    with pytest.warns(SpiceWarning, match="1 DC line"):
        grid = read_case(case).grid
    assert grid.p_fixed == pytest.approx([-0.5, 0, 0, 0, 0, 0, 0.48])
    assert grid.q_fixed == pytest.approx([0.02, 0, 0, 0, 0, 0, -0.03])


def test_all_faults_come_at_once(case):
    case["baseMVA"] = 0
    case["bus"][1, c.PD] = np.nan
    case["bus"][2, c.BUS_TYPE] = 5
    case["bus"][7, c.BUS_I] = 4
    case["gen"][1, c.GEN_BUS] = 99
    case["gen"][0, c.VG] = 0
    case["branch"][0, [c.BR_R, c.BR_X]] = 0
    case["branch"][:, c.TAP] = -1
    with pytest.raises(InputError) as error:
        read_case(case)
    for fault in (
        "baseMVA is 0",
        "bus 20: PD is nan",
        "bus 35: BUS_TYPE is 5",
        "bus row 8: BUS_I is 4",
        "generator 2: GEN_BUS is 99",
        "generator 1: VG is 0",
        "branch 1: BR_X is 0",
        "branch 11: T_BUS is 8",
        "TAP in 5 more rows",
    ):
        assert fault in str(error.value)


def test_rows_out_of_service_may_hold_anything(case):
    case["bus"][6, c.PD] = case["gen"][3, c.PG] = np.nan
    case["branch"][7, [c.BR_R, c.BR_X]] = 0
    assert (read_case(case).grid.ybus != read_case(QUIRKS).grid.ybus).nnz == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gen": None}, "gen is missing"),
        ({"gen": []}, "gen is empty"),
        ({"gen": [[1, 2], [3]]}, "gen must hold real numbers"),
        ({"bus": np.ones((3, 9))}, "bus is 3 by 9.*13 columns"),
        ({"baseMVA": [1, 2]}, "baseMVA must be one number"),
        ({"baseMVA": 1e-320}, "baseMVA is .*must be positive"),
        ({"bus_name": ["a"]}, "1 names for 8 buses"),
        ({"version": "3"}, "version is 3"),
        ({"forecast": [[99, 1, 0]]}, "forecast row 1: FORECAST_BUS is 99"),
    ],
)
def test_malformed_tables(case, change, message):
    with pytest.raises(InputError, match=message):
        read_case(case | change)


def test_networks_are_read_only_copies(case):
    network = read_case(case)
    case["bus"][1, c.PD] = 0
    for copy in (network, pickle.loads(pickle.dumps(network))):
        assert copy.bus[1, c.PD] == pytest.approx(22)
        with pytest.raises(ValueError, match="read-only"):
            copy.bus[1, c.PD] = 0


def test_replace_checks_and_rebuilds(case):
    network = read_case(case)
    case["gen"][1, c.PG] = 35
    changed = dataclasses.replace(network, gen=case["gen"])
    assert (network.grid.pg[1], changed.grid.pg[1]) == (0.3, 0.35)
    assert changed.sha256 != network.sha256 == dataclasses.replace(network, name="x").sha256
    case["gen"][:, c.GEN_STATUS] = 0
    with pytest.raises(InputError, match="no generator is in service"):
        dataclasses.replace(network, gen=case["gen"])
