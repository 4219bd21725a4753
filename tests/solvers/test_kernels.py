"""The compiled kernels against their NumPy twins, and whole studies where nothing compiles."""

import subprocess
import sys
from functools import cache
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.algebra.terms import Terms
from spice_pyomo.chaos import ProductTensor
from spice_pyomo.engines.model.building import CACHE
from spice_pyomo.solvers import kernels, numpy_kernels
from spice_pyomo.solvers.programs import GalerkinProducts, Program, workspace


def random_table(random, rows, columns):
    table = workspace(rows, columns)
    table[:] = random.uniform(-1, 1, table.shape)
    return table


@pytest.mark.parametrize("seed", range(40))
def test_steps_agree_however_they_overwrite_each_other(seed):
    random = np.random.default_rng(seed)
    rows, steps, count = random.integers([1, 1, 0], [30, 25, 60])
    targets = random.integers(rows, size=steps)
    row = np.sort(random.integers(steps, size=count))
    first, second = random.integers(rows, size=(2, count))
    second *= random.random(count) < 0.4
    terms = Terms(row, first, second, random.uniform(-0.5, 0.5, count))
    table = random_table(random, rows, random.integers(1, 50))
    twin, literal = table.copy(), table.copy()
    Program(targets, terms.select(random.permutation(count))).run(table)
    numpy_kernels.steps(targets, terms)(twin)
    for i, target in enumerate(targets):
        t = terms.select(row == i)
        factor = np.where(t.second[:, None] > 0, literal[t.second], 1)
        literal[target] = t.coefficient @ (literal[t.first] * factor)
    np.testing.assert_allclose(twin, literal, atol=1e-12)
    np.testing.assert_allclose(table, twin, atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_products_agree_for_any_tensor_and_type_of_coefficient(seed, monkeypatch):
    monkeypatch.setattr(numpy_kernels, "_BLOCK", 200)
    random = np.random.default_rng(seed)
    count, entries = random.integers(70, size=2)
    sizes = random.integers(1, 40, size=3)  # as in a sparse basis, k need not reach a or b
    k, a, b = random.integers(sizes, size=(entries, 3)).T
    tensor = ProductTensor(np.sort(k), a, b, random.normal(size=entries))
    row, first, second = random.integers([6, 10, 10], size=(count, 3)).T
    kind = (np.float64, np.float32, np.int64)[seed % 3]
    terms = Terms(row, first, second, random.normal(0, 3, count).astype(kind))
    targets, table = 10 + random.permutation(6), random_table(random, 16, sizes.max())
    twin = table.copy()
    GalerkinProducts(targets, terms, tensor).run(table)
    numpy_kernels.products(targets, terms, tensor)(twin)
    np.testing.assert_allclose(table, twin, atol=1e-11)


@pytest.mark.parametrize("wrong", [-1, 2**32, 0.5])
@pytest.mark.parametrize("place", range(7))
def test_an_index_out_of_range_reaches_no_kernel(place, wrong):
    indices = [np.array([wrong if i == place else 0]) for i in range(7)]
    targets, terms = indices[0], Terms(*indices[1:4], np.ones(1))
    with pytest.raises(ValueError, match="indices"):
        GalerkinProducts(targets, terms, ProductTensor(*indices[4:], np.ones(1)))
    if place < 4:
        with pytest.raises(ValueError, match="indices"):
            Program(targets, terms)


def test_a_table_must_be_writable_and_as_wide_as_the_factors():
    zero, one = np.zeros(1, dtype=int), np.ones(1, dtype=int)
    terms, table = Terms(zero, zero, zero, one), workspace(2, 16)
    with pytest.raises(ValueError, match="not a workspace"):
        GalerkinProducts(one, terms, ProductTensor(zero, 16 * one, zero, one)).run(table)
    table.flags.writeable = False
    with pytest.raises(ValueError, match="not a workspace"):
        Program(one, terms).run(table)


def studies(case):
    CACHE.clear()  # its programs keep the kernels that they had
    network = sp.read_case(case)
    uncertainty = sp.load_areas(network, 3, 0.02)
    return [
        sp.sweep(network, uncertainty, branches=[2], samples=100, workers=1),
        sp.spice(network, uncertainty, engine="newton").summary(),
        sp.monte_carlo(network, uncertainty, 300).summary(),
    ]


@pytest.mark.parametrize(
    ("case", "obstacle"),
    [("case118_ieee", "import"), ("case14_ieee", "compile"), ("case14_ieee", "execute")],
)
def test_whole_studies_run_on_numpy_with_one_warning(monkeypatch, case, obstacle):
    llvm = pytest.importorskip("llvmlite.binding")
    expected = studies(case)
    for name in ("_compile", "_compile_or_warn"):
        monkeypatch.setattr(kernels, name, cache(getattr(kernels, name).__wrapped__))
    if obstacle == "import":
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    elif obstacle == "compile":
        monkeypatch.setattr(kernels, "_source", lambda: "not assembly")
    else:
        monkeypatch.setattr(llvm, "check_jit_execution", Mock(side_effect=PermissionError))
    with pytest.warns(sp.SpiceWarning, match="NumPy .* slower") as caught:
        tables = studies(case)
    CACHE.clear()
    assert len(caught) == 1
    for ours, theirs in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_a_process_that_may_not_make_memory_executable_still_studies():
    script = """
import ctypes, sys
import spice_pyomo as sp
network = sp.read_case("case14_ieee")
if ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))):  # PR_SET_MDWE, on itself
    sys.exit(77)
sp.spice(network, sp.load_areas(network, 2, 0.02), engine="newton")
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("slower") == 1
