"""Load areas, sampling and participation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from spice_pyomo import InputError, SpiceWarning, read_case
from spice_pyomo.uncertainty import load_areas, participation_factors

CASE14, CASE30, CASE118 = (read_case(f"case{size}_ieee") for size in (14, 30, 118))
HALVES = {bus: "West" if bus < 6 else "East" for bus in range(1, 15)}
GEN_STATUS, PMAX, BRANCH_STATUS = 7, 8, 10


def edited(table, rows, column, value):
    table = table.copy()
    table[rows, column] = value
    return table


def test_each_load_follows_its_area_at_constant_power_factor():
    uncertainty, grid = load_areas(CASE118, 6, 0.05), CASE118.grid
    demand, xi = uncertainty.demand(grid), np.arange(1.0, 7)
    own = xi[[uncertainty.areas[bus] - 1 for bus in CASE118.bus[:, 0]]]
    np.testing.assert_allclose(demand.p @ xi * 100, 0.05 * CASE118.bus[:, 2] * own)
    np.testing.assert_allclose(demand.q @ xi * 100, 0.05 * CASE118.bus[:, 3] * own)
    assert not demand.p_forecast.any()
    assert uncertainty.names == tuple(f"area {k}" for k in range(1, 7))


def test_metis_areas_are_balanced_compact_and_repeatable():
    areas = load_areas(CASE118, areas=6).areas
    assert set(np.bincount(list(areas.values()))[1:]) <= {19, 20, 21}
    assert sum(areas[f] != areas[t] for f, t in CASE118.branch[:, :2]) < 35
    load_areas(CASE30, 4)
    assert load_areas(replace(CASE118, name="again"), 6).areas == areas


def test_every_count_up_to_the_number_of_loads_gives_that_many_inputs(capfd):
    for count in range(1, 22):
        slopes = load_areas(CASE30, count).demand(CASE30.grid).p.toarray()
        assert slopes.any(axis=0).tolist() == [True] * count
    assert capfd.readouterr().out == ""
    with pytest.raises(InputError, match="at most 21"):
        load_areas(CASE30, 22)


def test_inputs_are_ordered_by_label():
    mapping = {2: 10, 3: "9", 4: np.float64(2), 5: "b", 6: "a", 9: 10.0}
    names = load_areas(CASE14, mapping).names
    assert names == ("area 2", "area 9", "area 10", "area a", "area b")


def test_own_zones_and_an_area_without_load():
    bus = edited(edited(CASE14.bus, slice(8, None), 10, 7), 0, 10, 3)
    network = replace(CASE14, bus=bus)
    with pytest.warns(SpiceWarning, match="no load and get no input: 3"):
        assert load_areas(network, "Zone").names == ("area 1", "area 7")
    assert load_areas(network, "area").names == ("area 1",)


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("bus,area\n", "{bus},{area}\n", "utf-8"),
        ("", "{bus},{area}\n", "utf-8"),
        ("My areas\r\n\r\nAREA;Note;Bus\r\n", "{area};x;{bus}\r\n", "utf-16"),
    ],
)
def test_areas_from_csv(tmp_path, header, row, encoding):
    path = tmp_path / "areas.csv"
    text = header + "".join(row.format(bus=bus, area=area) for bus, area in HALVES.items())
    path.write_bytes(text.encode(encoding))
    assert load_areas(CASE14, path).areas == load_areas(CASE14, str(path)).areas == HALVES


def test_csv_labels_that_differ_only_in_case_are_one_area(tmp_path):
    path = tmp_path / "areas.csv"
    path.write_text("bus,area\n1,North\n" + "".join(f"{bus},NORTH \n" for bus in range(2, 15)))
    assert load_areas(CASE14, path).names == ("area North",)


def test_csv_that_omits_a_load_says_so(tmp_path):
    path = tmp_path / "areas.csv"
    path.write_text("bus,area\n2,\n" + "".join(f"{bus},1\n" for bus in range(3, 14)))
    with pytest.warns(SpiceWarning, match=r"stay fixed: 14\."):
        assert 2 not in load_areas(CASE14, path).areas


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": 0}, "at least 1"),
        ({"areas": 2.5}, "whole number"),
        ({"areas": "zones"}, "Did you mean 'zone'"),
        ({"areas": "absent.csv"}, "does not exist"),
        ({"areas": {2: 1, 99: 1}}, "does not have: 99"),
        ({"areas": {2: 1, "2": 3}}, "Bus 2 is in areas 1 and 3"),
        ({"areas": {1: 1}}, "None of the areas holds a load"),
        ({"areas": {2: None}}, "label"),
        ({"epsilon": -0.1}, "epsilon"),
        ({"epsilon": float("nan")}, "epsilon"),
        ({"participation": "equl"}, "Did you mean 'equal'"),
        ({"participation": {6: 1}}, "from 1 to 5"),
        ({"participation": {1: -1}}, "factor of generator 1"),
        ({"participation": {1: 0}}, "no generator a share"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        load_areas(CASE14, **{"areas": 2} | options)


@pytest.mark.parametrize("law", ["uniform", "gaussian", stats.beta(2, 5), stats.lognorm(0.3)])
def test_samples_are_standardised_independent_and_repeatable(law):
    uncertainty = load_areas(CASE14, 3, distribution=law)
    xi = uncertainty.sample(40_000, seed=3)
    np.testing.assert_allclose(xi.T @ xi / len(xi), np.eye(3), atol=0.04)
    np.testing.assert_allclose(xi.mean(axis=0), 0, atol=0.02)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(uncertainty)).sample(7, seed=3), xi[:7])
    assert (uncertainty.sample(7, seed=4) != xi[:7]).all()
    points = uncertainty.sobol_points(4000, 0)  # Random points would miss by about 0.016.
    np.testing.assert_allclose(points.mean(axis=0), 0, atol=0.002)
    np.testing.assert_allclose(points.T @ points / 4000, np.eye(3), atol=0.015)


@pytest.mark.parametrize(("count", "seed"), [(0, 0), (2.0, 0), (True, 0), (5, -1), (10**15, 0)])
def test_bad_counts_and_seeds(count, seed):
    with pytest.raises(InputError):
        load_areas(CASE14, 2).sample(count, seed=seed)


def test_it_follows_bus_numbers_into_a_changed_grid():
    uncertainty = load_areas(CASE14, HALVES)
    before = uncertainty.demand(CASE14.grid).p.toarray()
    reversed_buses = replace(CASE14, bus=CASE14.bus[::-1])
    np.testing.assert_array_equal(uncertainty.demand(reversed_buses.grid).p.toarray(), before[::-1])
    with pytest.raises(InputError, match=r"other buses.*15"):
        load_areas(CASE30, 2).demand(CASE14.grid)


def test_participation_rules():
    grid, pmax = CASE14.grid, CASE14.gen[:, PMAX]  # The last three are condensers.
    assert participation_factors(grid, "equal").tolist() == [0.5, 0.5, 0, 0, 0]
    np.testing.assert_allclose(participation_factors(grid, "capacity"), pmax / pmax.sum())
    unlimited = replace(CASE14, gen=edited(CASE14.gen, 0, PMAX, np.inf))
    assert participation_factors(unlimited.grid, "capacity").tolist() == [0.5, 0.5, 0, 0, 0]

    uncertainty = replace(load_areas(CASE14, 2), participation={2: 3, 4: 1})
    assert uncertainty.shares(grid).tolist() == [0, 0.75, 0, 0.25, 0]
    outage = replace(CASE14, gen=edited(CASE14.gen, 1, GEN_STATUS, 0))
    assert uncertainty.shares(outage.grid).tolist() == [0, 0, 1, 0]
    with pytest.raises(InputError, match="None of the participating"):
        load_areas(outage, 2, participation={2: 1})
    with pytest.raises(InputError, match="generator 9"):
        replace(uncertainty, participation={9: 1})


def test_an_island_without_a_share_falls_to_its_slack():
    # Opening the three transformers parts buses 6 to 14, with only condensers, from the rest.
    branch = edited(CASE14.branch, [7, 8, 9], BRANCH_STATUS, 0)
    network = replace(CASE14, bus=edited(CASE14.bus, 7, 1, 3), branch=branch)
    assert participation_factors(network.grid, "equal").tolist() == [0.5, 0.5, 0, 0, 1]
