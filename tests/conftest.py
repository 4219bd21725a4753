import gc
import os

import pytest

import spice_pyomo as sp

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(200_000, 10, 10)  # as in the command: scanning Pyomo's objects for cycles is slow


@pytest.fixture(params=["ipopt", "newton"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def small_study():
    network = sp.read_case("case14_ieee")
    return network, sp.load_areas(network, 3, 0.05)


@pytest.fixture(scope="session")
def paper_study():
    network = sp.read_case("case1354_pegase")
    return network, sp.load_areas(network, 10, 0.03)
