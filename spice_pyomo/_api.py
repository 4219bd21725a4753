"""Where the public names live."""

from spice_pyomo import plugins as plugins  # first: it sets the order of the slow imports

# isort: split
from spice_pyomo.engines.model.building import power_flow_model
from spice_pyomo.network import Network
from spice_pyomo.results import (
    Accuracy,
    ChanceResult,
    Expansion,
    RiskAssessment,
    Samples,
    Schedule,
    Solution,
    Validation,
    load_expansion,
)
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.studies.assess_risk import assess_risk
from spice_pyomo.studies.chance_constrained_opf import chance_constrained_opf
from spice_pyomo.studies.check_expansion import check_expansion
from spice_pyomo.studies.monte_carlo import monte_carlo
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow, optimal_power_flow_model
from spice_pyomo.studies.outages import outages
from spice_pyomo.studies.power_flow import power_flow
from spice_pyomo.studies.read_case import read_case
from spice_pyomo.studies.schedule import schedule
from spice_pyomo.studies.spice import spice
from spice_pyomo.studies.sweeps import sweep
from spice_pyomo.uncertainty import Uncertainty, load_areas, read_uncertainty
