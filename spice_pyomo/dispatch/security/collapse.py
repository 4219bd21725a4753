"""A direction for an outage that has no power flow.

With a part of what the lost elements carried still supplied at their buses, there is one. Near the
least part that serves, the voltages fall fastest where the grid is about to collapse. The dispatch
must then bring the whole outage, extrapolated from there, back to those voltages. Where units hold
every voltage, the flow that grows most serves instead.
"""

from dataclasses import replace

import numpy as np

from spice_pyomo.dispatch.choices import Choices
from spice_pyomo.dispatch.security.findings import Finding
from spice_pyomo.dispatch.security.slopes import Answer, Slopes, lost_powers, slopes_after
from spice_pyomo.network import Loss
from spice_pyomo.quantities import FLOWS
from spice_pyomo.scenarios.limited import Gauge, magnitudes
from spice_pyomo.support import tolerances

_PARTS = 1 - np.arange(1, 13) / 13


def towards_a_solution(gauge: Gauge, loss: Loss, *, shares: bool) -> tuple[Finding, Slopes] | None:
    """One failing limit, and its slopes, which with `shares` are in the units' factors too."""
    limits, terms = gauge.limits, lost_powers(loss)
    carried = np.zeros(len(loss.grid.bus), dtype=complex)
    values = np.array([gauge.power(name, position) for name, position, _, _ in terms])
    for (name, _, bus, sign), value in zip(terms, values, strict=True):
        carried[bus] += sign * value * (1 if name[0] == "p" else 1j)
    found = gauge.flows.last_solved([replace(loss, drawn=part * carried) for part in _PARTS])
    if found is None:
        return None
    last, flow = found
    for side, name, lost in ((0, "vm_pu", loss.buses), (1, FLOWS[0], loss.branches)):
        entries, sign = np.delete(limits.entries[name], lost), 2 * side - 1
        answer = Answer(shares, Choices(), np.zeros((len(entries), gauge.flows.inputs)))
        slopes = slopes_after(gauge, loss, flow, entries, answer)
        factors = [name == "participation" for name, _ in slopes.powers]
        slopes.slopes[:, factors] /= 1 - _PARTS[last]  # they will make up for the whole
        now = gauge.of(flow.layout, flow.state[:, None], entries)[:, 0]
        whole = now + _PARTS[last] * slopes.slopes[:, : len(terms)] @ values
        held, reach = (sign * magnitudes(limits, each, entries) for each in (now, whole))
        if (reach - held).max(initial=0) > tolerances.BINDING:
            worst = [int(np.argmax(reach - held))]
            bounds = np.minimum(gauge.bounds(loss)[side, entries[worst]], held[worst])
            key = side * len(limits.scale) + entries[worst]
            finding = Finding(key, bounds, whole[worst], reach[worst], reach[worst], solved=False)
            return finding, Slopes(slopes.powers, slopes.slopes[worst])
    return None
