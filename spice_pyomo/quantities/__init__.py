"""What results report of a grid, and how it follows from a table of states."""

from spice_pyomo.quantities.branches import BRANCH_PARAMETERS, OWN_FLOWS, BranchEnds, EndFlows
from spice_pyomo.quantities.layout import LOSSES, Block, Extra, Layout, Where, slices
from spice_pyomo.quantities.polynomials import PolynomialLayout
from spice_pyomo.quantities.table import (
    ANGLE,
    BALANCING,
    CURRENTS,
    ENDS,
    FLOWS,
    LIMIT_KINDS,
    QUANTITIES,
    RATED,
    REPORTED,
    SIDES,
    STATE,
    labels,
    quantity,
)
