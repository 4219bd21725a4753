"""The objects that studies return, and their storage. Solves nothing."""

from spice_pyomo.results.accuracy import Accuracy, compare, exact
from spice_pyomo.results.chance import ChanceResult, Round, Validation
from spice_pyomo.results.controls import CONTROL_SAMPLES, warn_if_controls_would_act
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.limits import INWARD, Limits, Shortfall
from spice_pyomo.results.risk import RareRisk, RiskAssessment, with_rare_risks
from spice_pyomo.results.samples import Samples, saturation_of
from spice_pyomo.results.schedule import Schedule, ScheduleValidation
from spice_pyomo.results.solution import BINDING_COLUMNS, NEAR_COLLAPSE, Solution
from spice_pyomo.results.states import Reader, States, chunk_size
from spice_pyomo.results.statistics import (
    JACKKNIFE_GROUPS,
    MEASURES,
    Measure,
    interval,
    largest,
    mean_at,
    quantile,
    standard_error,
    violations,
    with_unsolved,
)
from spice_pyomo.results.storage.expansion_file import load_expansion
from spice_pyomo.results.storage.origin import origin
from spice_pyomo.results.tables import (
    frame,
    labelled,
    risk_table,
    table_of,
    with_bus_names,
    with_columns,
)
from spice_pyomo.results.tally import (
    EMPTY,
    LEAST,
    MEAN,
    MOST,
    PASSED,
    Tallier,
    Tally,
    passing_limits,
    tally_rows,
)
