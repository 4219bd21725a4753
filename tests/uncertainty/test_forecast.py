"""A study replaces the plants' output and the loads' mean error separately, and only once."""

import dataclasses
import pickle

import numpy as np
import pytest
from truth import DATA, polar_flow

import spice_pyomo as sp

LOAD = 40 + 30j
NETWORK = sp.read_case(
    {
        "baseMVA": 100,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9],
            [2, 1, LOAD.real, LOAD.imag, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9],
        ],
        "gen": [[1, 0, 0, 100, -100, 1.02, 100, 1, 200, 0]],
        "branch": [[1, 2, 0.01, 0.08, 0.02, 0, 0, 0, 0, 0, 1]],
        "gencost": [[2, 0, 0, 2, 20, 0]],
    }
)


def study(wind=None, error=None, network=NETWORK, bus=2, **plant):
    tables = {}
    if wind is not None:
        tables["wind"] = [{"bus": bus, "forecast_mw": wind, "std_mw": 1, **plant}]
    if error is not None:
        normal = {"name": "norm", "loc": error, "scale": 1}
        tables["loads"] = [{"bus": bus, "unit": "mw", "distribution": normal}]
    return sp.read_uncertainty(network, tables)


def dispatched(uncertainty, network=NETWORK):
    return sp.optimal_power_flow(network, uncertainty).network


def net_load(network, uncertainty, bus=2):
    model = sp.power_flow_model(network, uncertainty)
    return network.base_mva * complex(model.p_load[bus].value, model.q_load[bus].value)


@pytest.mark.parametrize(
    ("first", "second", "wind", "error"),
    [
        ((30, None), (0, None), 0, 0),
        ((30, None), (None, 4), 30, 4),
        ((30, 4), (30, 4), 30, 4),
        ((30, 4), (10, None), 10, 4),
        ((30, 4), (None, -8), 30, -8),
        ((30, 4), (None, 0), 30, 0),
        ((None, 4), (30, None), 30, 4),
        ((None, -4), (None, 0), 0, 0),
    ],
)
def test_each_part_is_the_latest_that_was_given(first, second, wind, error):
    expected = LOAD * (1 + error / LOAD.real) - wind
    network, later = dispatched(study(*first)), study(*second)
    for _ in range(3):
        assert net_load(network, later) == pytest.approx(expected)
        network = dispatched(later, network)
        assert net_load(network, None) == pytest.approx(expected)
        assert (network.forecast_bias is None) == (error == 0)
    netted = NETWORK.bus.copy()
    netted[1, 2:4] = expected.real, expected.imag
    truth = polar_flow(dataclasses.replace(NETWORK, bus=netted, gen=network.gen))
    assert network.bus[:, 7] == pytest.approx(abs(truth), abs=1e-6)


def test_a_plant_with_the_loads_power_factor_stays_a_plant():
    network = dispatched(study(20, power_factor=0.8, name="Wind Park"))
    assert net_load(network, study(error=4)) == pytest.approx(1.1 * LOAD - (20 + 15j))


def test_a_load_s_mean_error_is_not_cut_off_as_generation():
    network = sp.read_case("case14_ieee")
    branch = network.branch.copy()
    branch[16, 10] = 0  # so that bus 14 hangs on branch 20 alone
    network = dataclasses.replace(network, branch=branch)
    outages = sp.outages(network, branches=[20])
    optimum = sp.optimal_power_flow(network, study(5, 2, network, 14), outages=outages)
    assert "and 5.0 MW of generation" in optimum.outages.reason[0]


def test_the_record_is_saved(tmp_path):
    network = dispatched(study(30, 4))
    np.testing.assert_allclose(network.forecast, [[2, 26, -3]])
    network.save(tmp_path / "a.m")
    sp.spice(network, study(30, 4), engine="newton").save(tmp_path / "a.npz")
    for copy in (
        sp.read_case(tmp_path / "a.m"),
        sp.read_case(network.to_dict()),
        pickle.loads(pickle.dumps(network)),
        sp.load_expansion(tmp_path / "a.npz").network,
    ):
        np.testing.assert_allclose(copy.forecast_bias, [[2, -4, -3]])
        assert copy.sha256 == network.sha256


def test_the_record_lapses_with_its_forecast():
    network = dataclasses.replace(dispatched(study(30, 4)), forecast=[])
    assert net_load(network, study(error=0)) == pytest.approx(LOAD)


@pytest.mark.parametrize(("error", "load_mw"), [(2, 42), (5, 45), (-1, 39), (0, 42)])
def test_a_released_mean_error_gives_the_numbers_that_it_gave(error, load_mw):
    network = sp.read_case(DATA / "saved" / "dispatch-v1.m")
    later = study(error=error, network=network, bus=4)
    for case in (network, dispatched(later, network)):
        assert net_load(case, later, bus=4) == pytest.approx((40 + 15j) * load_mw / 40)
