"""Grid data: case readers, checks and admittances."""

from spice_pyomo.network.branches import BRANCH_PARAMETERS, OWN_FLOWS, BranchEnds, EndFlows
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.layout import LOSSES, Block, Extra, Flows, Layout, Where, slices
from spice_pyomo.network.network import Network
from spice_pyomo.network.plausibility import (
    implausibility,
    past_stability,
    series_angle_limits,
    series_angles,
    suspicion,
    voltage_floor,
)
from spice_pyomo.network.quantities import (
    ANGLE,
    BALANCING,
    ENDS,
    FLOWS,
    LIMIT_KINDS,
    QUANTITIES,
    REPORTED,
    SIDES,
    STATE,
    labels,
    quantity,
)
from spice_pyomo.network.readers.read import convert
from spice_pyomo.network.stops import Stops
from spice_pyomo.network.tables import TABLES
from spice_pyomo.network.topology import adjacent_branches
