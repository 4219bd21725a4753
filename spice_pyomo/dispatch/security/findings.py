"""What is known of the outages at a dispatch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spice_pyomo.quantities import SIDES
from spice_pyomo.results import Limits, Round
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.support import Array, tolerances

_nothing = partial(np.zeros, 0, dtype=int)


@dataclass(frozen=True, eq=False)
class Finding:
    """Of one outage's nearest limits. Their `keys` are positions in a flattened (2, entries) array.

    The `reach` must be within the `bounds`, and a row leads from the `nominal` value to the `aim`.
    All but the nominal values are signed so that larger is worse. `cause` says why there is no
    power flow, at the nominal point or in too many samples. `edges` has, for each limit that fails,
    the mean inputs of the samples at its aim.
    """

    keys: Array = field(default_factory=_nothing)
    bounds: Array = field(default_factory=_nothing)
    nominal: Array = field(default_factory=_nothing)
    reach: Array = field(default_factory=_nothing)
    aim: Array = field(default_factory=_nothing)
    cause: str = ""
    solved: bool = True
    edges: Mapping[int, Array] = field(default_factory=dict)

    @property
    def excess(self) -> Array:
        return self.reach - self.bounds

    @property
    def failing(self) -> Array:
        return self.excess > tolerances.LIMIT

    @property
    def status(self) -> str:
        fails = self.cause or self.failing.any()
        return "no_solution" if not self.solved else "insecure" if fails else "secure"


@dataclass(frozen=True, eq=False)
class Findings:
    """By the outage's position in its list. `limits` are those after an outage."""

    outages: Outages
    limits: Limits
    of: Mapping[int, Finding]
    aside: frozenset[int]

    @property
    def failing(self) -> dict[int, Finding]:
        """Those that further rows may mend."""
        return {i: f for i, f in self.of.items() if i not in self.aside and f.failing.any()}

    @property
    def settled(self) -> bool:
        return not self.failing

    def noted(self, record: Round) -> Round:
        for i, finding in self.failing.items():
            side, entry = divmod(finding.keys[finding.excess.argmax()], len(self.limits.scale))
            excess = float(finding.excess.max() * self.limits.per_unit[entry])
            if excess > record.excess_pu:
                name = self.outages.listed[i].name
                worst = f"{SIDES[side]} {self.limits.describe(entry)}, without {name}"
                record = replace(record, excess_pu=excess, worst=worst)
        return record
