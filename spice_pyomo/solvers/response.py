"""The first-order response of a square system to some symbols that are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spice_pyomo.parallel.threads import in_parallel
from spice_pyomo.solvers.programs import Program, solve_program, workspace
from spice_pyomo.support import Array

_COLUMNS = 80  # at a time; no power of two, whose rows would fight over the cache
_JOB = 13 * _COLUMNS


@dataclass(frozen=True, eq=False)
class Response:
    """When the given symbols move by u, the unknowns move by x, with jacobian x + forcing u = 0."""

    jacobian: sparse.csr_array
    forcing: sparse.csr_array

    def __reduce__(self) -> tuple[Any, ...]:
        return Response, (self.jacobian, self.forcing)  # a program holds addresses

    @cached_property
    def _solve(self) -> Program:
        rows = 1 + np.arange(self.jacobian.shape[0])
        lu = splu(sparse.csc_array(self.jacobian), relax=1, panel_size=1)
        return solve_program(lu, len(rows) + rows, rows)

    def __call__(self, shifts: Array) -> Array:
        """x above u, for a column of u per sample."""
        size, count = self.jacobian.shape[0], shifts.shape[1]
        moved = np.empty((size + len(shifts), count))
        moved[size:] = shifts
        rows = np.flatnonzero(np.diff(self.forcing.indptr))
        forcing, solve = -self.forcing[rows], self._solve

        def work(start: int) -> None:
            table = workspace(1 + 2 * size, min(_COLUMNS, count))
            for first in range(start, min(start + _JOB, count), _COLUMNS):
                part = moved[:, first : first + _COLUMNS]
                table[1 + size + rows, : part.shape[1]] = forcing @ part[size:]
                solve.run(table)
                part[:size] = table[1 : 1 + size, : part.shape[1]]

        in_parallel(work, range(0, count, _JOB))
        return moved
