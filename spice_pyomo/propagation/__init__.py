"""From a solved power flow to its samples, its expansion, and the error between them."""

from spice_pyomo.propagation.accuracy import accuracy_against, reduction_doubts
from spice_pyomo.propagation.expansion import expand
from spice_pyomo.propagation.rare import rare_risks
from spice_pyomo.propagation.samples import (
    Share,
    chosen_inputs,
    require_room,
    run_samples,
    run_whole_samples,
    warn_if_unsolved,
    warn_of_controls,
    with_remainder,
)
