"""The times of a table's rows: which columns hold them, and which instants they stand for."""

from spice_pyomo.support.times.columns import Cells, time_columns
from spice_pyomo.support.times.instants import DAY, HOUR, Times, written
from spice_pyomo.support.times.periods import period_hours, row_times
from spice_pyomo.support.times.read import read_times
from spice_pyomo.support.times.zones import on_one_line, time_zone
