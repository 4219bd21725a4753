"""What is uncertain in a grid, and which generators respond: areas, sources and study files."""

from spice_pyomo.uncertainty.areas.load_areas import load_areas
from spice_pyomo.uncertainty.dependence.joint import Records
from spice_pyomo.uncertainty.dependence.records import warn_if_few
from spice_pyomo.uncertainty.forecast import forecast, plants_output, with_forecast
from spice_pyomo.uncertainty.injections import Injections, injections
from spice_pyomo.uncertainty.inputs import Inputs, checked_inputs
from spice_pyomo.uncertainty.model import Uncertainty, require_study
from spice_pyomo.uncertainty.naming import Directory
from spice_pyomo.uncertainty.participation import (
    UNSTATED,
    checked_participation,
    participation_factors,
)
from spice_pyomo.uncertainty.stores import Store
from spice_pyomo.uncertainty.study_file.read import read_uncertainty
from spice_pyomo.uncertainty.study_file.section import within
from spice_pyomo.uncertainty.study_file.stores import read_stores
from spice_pyomo.uncertainty.tails import Tails
