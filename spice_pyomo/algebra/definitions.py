"""Finding the linear equations that only give a name to an expression."""

import numpy as np

from spice_pyomo.algebra.terms import Terms
from spice_pyomo.support import Array

# Past these, substituting a definition makes the system denser than keeping it does.
_LONGEST = 200
_DEEPEST = 6


def find_definitions(terms: Terms, defines: Array, eligible: Array) -> list[Array]:
    """The rows `x == linear expression` that can be substituted, in levels.

    A row uses no symbol that its own level or a later one defines. `defines` is each row's
    left-hand symbol, and `eligible` marks the symbols that may be substituted.
    """
    count = len(defines) + 1  # the objective may follow the constraints
    defines = np.append(defines, 0)
    own = terms.first == defines.take(terms.row)
    waiting = (
        eligible[defines]
        & (np.bincount(terms.row[terms.second > 0], minlength=count) == 0)
        & (np.bincount(terms.row[own], minlength=count) == 1)
        & (np.bincount(terms.row[eligible.take(terms.first)], minlength=count) <= _LONGEST)
    )
    rows = np.flatnonzero(waiting)
    waiting[:] = False
    waiting[rows[np.unique(defines[rows], return_index=True)[1]]] = True

    uses = terms.select(waiting.take(terms.row) & ~own)
    levels: list[Array] = []
    while len(levels) < _DEEPEST:
        pending = np.zeros(len(eligible), dtype=bool)
        pending[defines[waiting]] = True
        blocked = np.bincount(uses.row[pending.take(uses.first)], minlength=count) > 0
        ready = np.flatnonzero(waiting & ~blocked)
        if not len(ready):
            break
        levels.append(ready)
        waiting[ready] = False
    return levels
