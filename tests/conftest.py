import gc
import os

import pytest

import spice_pyomo as sp

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin on the other's core


def pytest_collection_finish():
    """Scanning the imported libraries for cycles, again and again, would take 5% of the run."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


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
