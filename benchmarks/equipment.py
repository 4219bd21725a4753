"""Monte Carlo against pandapower's runpp at the same inputs, on grids with real equipment."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd

import spice_pyomo as sp
from benchmarks.common import arguments, show

EPSILON = 0.05


def with_voltage_dependent_loads() -> Any:
    net = examples.create_cigre_network_mv()
    for law, percent in (("z_p", 30), ("i_p", 45), ("z_q", 80), ("i_q", 10)):
        net.load[f"const_{law}_percent"] = float(percent)
    return net


def simbench_grid(code: str, dc_mw: float = 0.0) -> Any:
    import simbench

    net = simbench.get_simbench_net(code)
    net.dcline["p_mw"] = dc_mw * (-1.0) ** np.arange(len(net.dcline))
    return net


GRIDS: dict[str, Callable[[], Any]] = {
    "CIGRE MV": examples.create_cigre_network_mv,
    "CIGRE MV with plants": partial(examples.create_cigre_network_mv, with_der="all"),
    "CIGRE MV with voltage-dependent loads": with_voltage_dependent_loads,
    "Oberrhein": examples.mv_oberrhein,
}
SIMBENCH = {
    **{code: partial(simbench_grid, code) for code in ("1-HV-mixed--2-sw", "1-HV-urban--2-sw")},
    **{
        code: partial(simbench_grid, code) for code in ("1-EHV-mixed--1-no_sw", "1-EHV-mixed--2-sw")
    },
    "The last, with 300 MW on each DC line": partial(simbench_grid, "1-EHV-mixed--2-sw", 300),
}


def loadings(network: sp.Network, samples: sp.Samples) -> pd.DataFrame:
    """In percent of the limit, by the source's table and index, with a column per sample."""
    limits = samples.summary(quantities=["i_from_pu", "i_to_pu"], quantiles=())["upper"]
    ends = [100 * samples[name] / limits[name] for name in ("i_from_pu", "i_to_pu")]
    by_row = network.elements("branch").join(np.maximum(*ends).T, how="inner")
    return by_row.drop(columns="name").groupby(["table", "index"]).max()


def errors(net: Any, count: int, epsilon: float = EPSILON, **options: Any) -> tuple[float, float]:
    """The largest in a voltage and in a loading. The slacks balance, as in runpp."""
    network = sp.read_case(net)
    uncertainty = sp.load_areas(network, 3, epsilon, participation={1: 1})
    samples = sp.monte_carlo(network, uncertainty, count, **options)
    number = network.elements("bus").reset_index().set_index("index")["bus"]
    area = [f"area {uncertainty.areas.get(bus, 1)}" for bus in number[net.load["bus"]]]
    ours, volts, points = loadings(network, samples), [], []
    for i, xi in enumerate(samples.inputs):
        theirs = copy.deepcopy(net)
        theirs.load["scaling"] *= 1 + epsilon * xi[[*map(uncertainty.names.index, area)]]
        pp.runpp(theirs, numba=False, lightsim2grid=False, max_iteration=30)
        live = theirs.res_bus["vm_pu"].dropna()
        volts.append(np.abs(samples.vm_pu.loc[i, number[live.index]] - live.to_numpy()).max())
        for table in ("line", "trafo", "trafo3w"):
            true = theirs[f"res_{table}"]["loading_percent"].dropna()
            if len(true := true[true > 0]):
                share = net[table].get("max_loading_percent", 100 + 0 * true).fillna(100) / 100
                points.append(np.abs((ours[i][table] * share)[true.index] - true).to_numpy().max())
    return float(np.max(volts)), float(np.max(points))


def main() -> None:
    given = arguments(__doc__, ["runpp"])
    warnings.simplefilter("ignore")
    grids = list((GRIDS | SIMBENCH).items())[: 1 if given.quick else None]
    rows = []
    for name, make in grids:
        net = make()
        found = errors(net, 2 if given.quick else 10, 0.01 if name in SIMBENCH else EPSILON)
        facts = len(net.bus), len(net.ext_grid), len(net.dcline)
        rows.append([name, *facts, *(f"{error:.0e}" for error in found)])
    header = ["Grid", "Buses", "Slacks", "DC lines", "Voltage (p.u.)", "Loading (points)"]
    show("Largest errors against runpp", header, rows)


if __name__ == "__main__":
    main()
