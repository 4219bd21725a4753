"""What a dispatch was found with that a case file cannot hold."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spice_pyomo.engines.models import Physics
from spice_pyomo.formulations import own_decisions, regulating
from spice_pyomo.network import BRANCH_PARAMETERS, Grid
from spice_pyomo.support import Array, listing


def relied_on(physics: Physics, grid: Grid, set_points: dict[str, Array]) -> tuple[str, ...]:
    """As the ends of the sentence "Study it with ..."."""
    flags = (name for name, on in physics.flags.items() if on)
    options = [f"{name}=True (--{name.replace('_', '-')})" for name in flags]
    if physics.model is not None:
        chosen = "".join(f", and {text}" for text in _decisions(physics.model, set_points))
        options.append(f"model=, for the edited equations and limits{chosen}")
    elif physics.limits is not None and (grid.capability.load_q_per_p[regulating(grid)]).any():
        options.append("model=result.model, in which dispatchable loads hold no voltage")
    return tuple(options)


def _decisions(model: Any, set_points: dict[str, Array]) -> Iterator[str]:
    for name in dict.fromkeys(v.parent_component().name for v in own_decisions(model)):
        if name not in BRANCH_PARAMETERS:  # which the branch table holds
            yield f"{name} = {listing(map('{:.6g}'.format, np.ravel(set_points[name])))}"
