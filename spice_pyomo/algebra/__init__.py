"""A Pyomo model as arrays. Knows no grids and solves nothing."""

from spice_pyomo.algebra.compiled import Compiled
from spice_pyomo.algebra.compiler import Memory, compile_model
from spice_pyomo.algebra.content import sole_objective
from spice_pyomo.algebra.deferred import DeferredConstraint, EquationArrays, expression
from spice_pyomo.algebra.definitions import find_definitions
from spice_pyomo.algebra.functions import Functions
from spice_pyomo.algebra.lifting import starting_value, value_or_nan
from spice_pyomo.algebra.scales import CANCELLING, Scaled, scaled
from spice_pyomo.algebra.stack import Stack
from spice_pyomo.algebra.suffixes import suffix_entries, uncertain_inputs
from spice_pyomo.algebra.terms import (
    NO_TERMS,
    ParametricTerms,
    Terms,
    expand_ranges,
    join,
    join_parametric,
)
