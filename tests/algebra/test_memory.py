"""A model that is read with a memory gives what a fresh reading gives, whatever was edited."""

import numpy as np
import pyomo.environ as pyo
import pytest

from spice_pyomo.algebra import Memory, compile_model
from spice_pyomo.algebra.walker import Walker


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, i: 0.5 + i)
    m.x[3].fix()
    m.p = pyo.Param(mutable=True, initialize=2.0)
    m.named = pyo.Expression(expr=m.x[0] * m.x[1])
    m.c = pyo.ConstraintList()
    m.c.add(m.x[0] == m.p * m.x[1] * m.x[3] + 1)
    m.c.add(m.x[1] * m.x[2] <= m.p)
    m.c.add(m.named + m.x[2] == 3)
    m.c.add(pyo.sin(m.x[0]) + m.x[2] == 1)
    m.goal = pyo.Objective(expr=m.x[0] ** 2)
    return m


def described(compiled):
    """Each row's name, value, limits and defined variable, and the free variables."""
    values = compiled.bind().evaluate(compiled.values(), len(compiled.constraints) + 1)
    defined = [str(compiled.symbols[i]) for i in compiled.defines]
    rows = zip(map(str, compiled.constraints), *compiled.row_bounds(), defined, strict=True)
    return list(rows), np.round(values, 12).tolist(), sorted(map(str, compiled.symbols))


EDITS = {
    "nothing": lambda m: None,
    "added": lambda m: m.c.add(m.p * m.x[2] >= m.x[0]),
    "shared": lambda m: m.c.add(m.c[2].expr),
    "deleted": lambda m: m.c.__delitem__(1),
    "deactivated": lambda m: m.c[2].deactivate(),
    "rewritten": lambda m: m.c[2].set_value(m.x[1] == 4 * m.x[2]),
    "named": lambda m: m.named.set_value(7 * m.x[1]),
    "parameter": lambda m: m.p.set_value(5.0),
    "fixed": lambda m: m.x[1].fix(),
    "freed": lambda m: m.x[3].unfix(),
    "objective": lambda m: m.goal.set_value(m.x[1]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_read_as_in_a_fresh_model(edit):
    m, memory = model(), Memory()
    compile_model(m, memory=memory)
    EDITS[edit](m)
    for _ in range(2):
        assert described(compile_model(m, memory=memory)) == described(compile_model(m))


def test_only_the_edits_are_read_again(monkeypatch):
    m, memory, read = model(), Memory(), []
    compile_model(m, memory=memory)
    m.c.add(m.x[0] <= 1)
    monkeypatch.setattr(Walker, "add", lambda *a, add=Walker.add: read.append(a[1]) or add(*a))
    compile_model(m, memory=memory)
    assert 4 in read
    assert not {0, 1} & set(read)
