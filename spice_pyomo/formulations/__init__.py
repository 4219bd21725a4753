"""Every equation of the grid, as Pyomo components. Solves nothing."""

from spice_pyomo.formulations.branches import add_adjustable_branches
from spice_pyomo.formulations.choices import (
    add_dc_flows,
    add_plants,
    add_stores,
    choice_sizes,
    choice_variables,
)
from spice_pyomo.formulations.components import (
    EQUATIONS,
    VARIABLES,
    compile_grid_model,
    limit_sizes,
)
from spice_pyomo.formulations.costs import cost_curves, curve_cost, dc_cost_curves
from spice_pyomo.formulations.demand import demand_edits, follow_demand, with_edited_loads
from spice_pyomo.formulations.description import describe, description
from spice_pyomo.formulations.edits import (
    as_variables,
    decisions,
    factor_marks,
    has_limits_or_objective,
    own_decisions,
    set_point_names,
)
from spice_pyomo.formulations.flows import FLOW_VARIABLES, add_branch_limits, angle_limits
from spice_pyomo.formulations.injections import add_injections
from spice_pyomo.formulations.links import add_ramp, link_model
from spice_pyomo.formulations.operating_point import OperatingPoint, write_values
from spice_pyomo.formulations.optimal_power_flow import (
    add_elastic_limits,
    add_optimal_power_flow,
    free_participation,
    hold_power_factors,
    movable_shares,
    release_sharing,
)
from spice_pyomo.formulations.outages import OUTAGES, OutageValues, add_outages
from spice_pyomo.formulations.power_flow import add_power_flow, build_power_flow
from spice_pyomo.formulations.regulation import OFFSETS
from spice_pyomo.formulations.remainder import add_remainder
from spice_pyomo.formulations.response import Cone, Imbalance, ResponseBlock
from spice_pyomo.formulations.security import (
    add_row,
    declare_security,
    power_variable,
    remove_row,
    set_penalty,
)
from spice_pyomo.formulations.sharing import (
    reactive_shares,
    regulating,
    sharing_values,
    slack_buses,
    split_depends_on_output,
)
from spice_pyomo.formulations.switches import (
    DECLARE,
    SWITCHES,
    add_switches,
    follows_share,
    regulators,
)
