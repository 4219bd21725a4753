"""Grid data: case readers, checks and admittances."""

from spice_pyomo.network.asked import with_current_ratings, with_dc_control
from spice_pyomo.network.emergency import emergency_ratings, emergency_voltages
from spice_pyomo.network.grid import Grid
from spice_pyomo.network.loss import Loss
from spice_pyomo.network.network import Network
from spice_pyomo.network.plausibility import (
    implausibility,
    past_stability,
    series_angle_limits,
    series_angles,
    suspicion,
    voltage_floor,
)
from spice_pyomo.network.ramps import ramp_rates
from spice_pyomo.network.readers.read import convert
from spice_pyomo.network.stops import Stops
from spice_pyomo.network.tables import EQUIPMENT, TABLES, rows_of
