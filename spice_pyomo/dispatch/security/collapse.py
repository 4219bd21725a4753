"""A direction for an outage that has no power flow.

With a part of what the lost elements carried still supplied at their buses, there is one. Near the
least part that serves, the voltages fall fastest where the grid is about to collapse. The dispatch
must then bring the whole outage, extrapolated from there, back to those voltages.
"""

from dataclasses import replace

import numpy as np

from spice_pyomo.dispatch.security.findings import Finding
from spice_pyomo.dispatch.security.slopes import Slopes, lost_powers, slopes_after
from spice_pyomo.network import Loss
from spice_pyomo.scenarios.limited import Gauge

_PARTS = 1 - np.arange(1, 13) / 13


def towards_a_solution(gauge: Gauge, loss: Loss) -> tuple[Finding, Slopes] | None:
    """A failing lower limit on one voltage, and its slopes."""
    limits, terms = gauge.limits, lost_powers(loss)
    carried = np.zeros(len(loss.grid.bus), dtype=complex)
    values = np.array([gauge.power(name, position) for name, position, _, _ in terms])
    for (name, _, bus, sign), value in zip(terms, values, strict=True):
        carried[bus] += sign * value * (1 if name[0] == "p" else 1j)
    if (
        found := gauge.flows.last_solved([replace(loss, drawn=p * carried) for p in _PARTS])
    ) is None:
        return None
    (last, flow), voltages = found, np.delete(limits.entries["vm_pu"], loss.buses)
    now = gauge.of(flow.layout, flow.state[:, None], voltages).real[:, 0]
    slopes = slopes_after(gauge, loss, flow, voltages)
    whole = now + _PARTS[last] * slopes.slopes[:, : len(terms)].real @ values
    worst = [int(np.argmin(whole - now))]
    bounds, reach = np.minimum(gauge.bounds(loss)[0, voltages[worst]], -now[worst]), -whole[worst]
    finding = Finding(voltages[worst], bounds, whole[worst], reach, reach)
    return (finding, Slopes(slopes.powers, slopes.slopes[worst])) if finding.failing.any() else None
