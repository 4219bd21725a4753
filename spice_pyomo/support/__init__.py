"""Checks, wording, files, CSV, memory, progress, defaults and tolerances."""

from spice_pyomo.support.arrays import Array, Axes, DataFrame, Series
from spice_pyomo.support.checks import (
    LARGEST,
    element_number,
    instance_of,
    number_in,
    one_of,
    whole_number,
    without_gaps,
)
from spice_pyomo.support.memory import available_bytes, require_memory
from spice_pyomo.support.progress import announce, listening, report
from spice_pyomo.support.wording import (
    chance,
    count,
    folded,
    listing,
    name_buses,
    numbered,
    percent,
    printable,
    suggestion,
)
