"""Where the other public names live, which a risk study need not wait for."""

from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.studies.chance_constrained_opf import chance_constrained_opf
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow, optimal_power_flow_model
from spice_pyomo.studies.outages import outages
from spice_pyomo.studies.schedule import schedule
from spice_pyomo.studies.sweeps import sweep
