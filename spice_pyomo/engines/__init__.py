"""A grid's model compiled and solved. Each folder has one job, and imports only those before it:
model, power_flow, saturation, sampling, expansion.
"""

from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.expansion.stages import NO_SPARSITY, solve_stages
from spice_pyomo.engines.model.building import (
    flow_system,
    own_system,
    power_flow_model,
    standard_model,
)
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.model.starts import idle_voltages
from spice_pyomo.engines.model.state_map import StateMap
from spice_pyomo.engines.model.switches import Reserve, Switches
from spice_pyomo.engines.model.system import FlowModel, FlowSystem
from spice_pyomo.engines.nominal import make_engine, require_plausible, solve_nominal, solve_system
from spice_pyomo.engines.power_flow.engine import Engine, NewtonEngine, Nominal
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.engines.saturation.generator_limits import planned_stops
from spice_pyomo.engines.saturation.limit_response import LimitResponse
