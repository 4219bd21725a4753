"""Local worker processes."""

import os
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import spice_pyomo as sp
from spice_pyomo.parallel import spread
from spice_pyomo.parallel.spread import Lost, Workers


@pytest.fixture(scope="module")
def study():
    network = sp.read_case("case24_ieee_rts")  # several units to a bus
    return network, sp.load_areas(network, 3, 0.05)


@pytest.mark.filterwarnings("ignore::spice_pyomo.SpiceWarning")
def test_a_sweep_is_the_same_to_the_bit_on_any_number_of_workers(study):
    options = {"branches": [3, 11], "generators": [9, 12], "loads": [0.9, 0.95], "samples": 300}
    one, two = (sp.sweep(*study, workers=n, seed=5, **options) for n in (1, 2))
    assert (one.status == "ok").sum() == 9
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_an_edited_model_travels_and_its_samples_are_the_same_to_the_bit(study):
    model = sp.power_flow_model(*study)
    model.spare = pyo.Var([1, 2], bounds=(0, None))
    model.spare_rule = pyo.Constraint([1, 2], rule=lambda m, g: m.spare[g] == 0.2 - m.pg[g])
    here, there = (sp.monte_carlo(*study, 9000, model=model, workers=n) for n in (None, 2))
    for name in ("vm_pu", "qg_mvar", "spare"):
        np.testing.assert_array_equal(here[name], there[name])

    model.guard = threading.Lock()
    with pytest.raises(sp.InputError, match=r"cannot be sent .* leave out workers"):
        sp.monte_carlo(*study, 100, model=model, workers=2)


def test_a_death_costs_no_other_task_and_warnings_come_home(tmp_path):
    def job(item):
        if item == "always" or (item == "once" and not (tmp_path / item).exists()):
            (tmp_path / item).touch()
            os._exit(1)
        warnings.warn(f"about {item}", RuntimeWarning, stacklevel=1)
        return item

    with pytest.warns() as caught, Workers.of(2, None) as team:
        results = list(team.run(job, ["once", "a", "always", "b"], ordered=True))
    assert isinstance(results.pop(2)[1], Lost)
    assert results == [(0, "once"), (1, "a"), (3, "b")]
    texts = {str(w.message) for w in caught if w.category is RuntimeWarning}
    assert texts == {"about once", "about a", "about b"}


def test_processes_start_only_for_work_that_repays_them(monkeypatch):
    def job(item):
        time.sleep(0.001)
        return os.getpid()

    monkeypatch.setattr(spread, "cores", lambda: 2)
    for seconds, here in ((1e9, [True] * 3), (0, [True, False, False])):
        monkeypatch.setattr(spread, "_WORTH_PROCESSES", seconds)
        with Workers.of(None, None) as team:
            assert [pid == os.getpid() for _, pid in team.run(job, range(3))] == here
