"""Where the public names live."""

from spice_pyomo import plugins as plugins  # first: it sets the order of the slow imports

# isort: split
from spice_pyomo.network import Network, read_case
from spice_pyomo.results.accuracy import Accuracy
from spice_pyomo.results.dispatch import Validation
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.samples import Samples
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.storage import load_expansion
from spice_pyomo.studies.accuracy import check_expansion
from spice_pyomo.studies.chance_constrained import ChanceResult, chance_constrained_opf
from spice_pyomo.studies.monte_carlo import monte_carlo
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow
from spice_pyomo.studies.power_flow import power_flow
from spice_pyomo.studies.spice import spice
from spice_pyomo.studies.sweeps import sweep
from spice_pyomo.studies.system import power_flow_model
from spice_pyomo.uncertainty import Uncertainty, load_areas, read_uncertainty
