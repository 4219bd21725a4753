"""IPOPT, block Newton and batched Newton on quadratic systems. Knows no grids."""

from spice_pyomo.solvers.batch import WAYS, BatchSolver
from spice_pyomo.solvers.block_newton import ProjectedEquations
from spice_pyomo.solvers.changes import Changes
from spice_pyomo.solvers.ipopt import INFEASIBLE, STOPPED, IpoptResult, first_solution
from spice_pyomo.solvers.kernels import compile_ahead, compiled_kernels
from spice_pyomo.solvers.least_squares import Restriction
from spice_pyomo.solvers.newton import Equations, Linearised
from spice_pyomo.solvers.programs import Multiplier
from spice_pyomo.solvers.pyomo_solver import IpoptSolver
from spice_pyomo.solvers.reduced import Reduced
from spice_pyomo.solvers.response import Response
