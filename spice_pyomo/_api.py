"""Where the public names live that a risk study needs."""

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
from spice_pyomo.studies.assess_risk import assess_risk
from spice_pyomo.studies.check_expansion import check_expansion
from spice_pyomo.studies.monte_carlo import monte_carlo
from spice_pyomo.studies.power_flow import power_flow
from spice_pyomo.studies.read_case import read_case
from spice_pyomo.studies.spice import spice
from spice_pyomo.uncertainty import Uncertainty, load_areas, read_uncertainty
