"""Importing this module registers two Pyomo plugins, which work on any continuous model.

TransformationFactory("spice.galerkin") projects a model on a polynomial chaos basis, and
SolverFactory("spice.ipopt") solves one with the bundled IPOPT. See docs/plugins.md.
"""

import spice_pyomo.support.imports  # noqa: F401

# isort: split
from pyomo.core import TransformationFactory
from pyomo.opt import SolverFactory

from spice_pyomo.projection import GalerkinTransformation
from spice_pyomo.solvers import IpoptSolver

__all__: list[str] = []

TransformationFactory.register("spice.galerkin", doc="Galerkin projection on polynomial chaos")(
    GalerkinTransformation
)
SolverFactory.register("spice.ipopt", doc="IPOPT through cyipopt")(IpoptSolver)
